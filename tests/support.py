"""Seeded data and comparisons for the tests."""

import contextlib
import functools
import runpy
import socket
from pathlib import Path
from types import SimpleNamespace

import skimage.data
import torch

import torch_nlm as nlm

ROOT = Path(__file__).resolve().parent.parent
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-9}

native_build = SimpleNamespace(**runpy.run_path(str(ROOT / "tools/native_build.py")))


# One of each kind, with small windows.
DENOISERS = {
    "NLM": lambda: nlm.NLM(5, 7),
    "NLM-LJS-patch": lambda: nlm.NLM(3, 7, center=nlm.LJSCenterWeight(9), aggregation="patch"),
    "PCANLM": lambda: nlm.PCANLM(3, 7, 5, center="stein"),
    "PCANLM-auto": lambda: nlm.PCANLM(5, 7, center=nlm.JSCenterWeight()),
    "PND": lambda: nlm.PCANLM.pnd(5),
    "CornerNLM": lambda: nlm.CornerNLM(3, 7),
    "SVDNLM": lambda: nlm.SVDNLM(3, 256),
    "SureLET": lambda: nlm.SureLET([nlm.NLM(3, 7), nlm.PCANLM(3, 5, 4), nlm.PCANLM(3, 7, 4)]),
    "SureSearch": lambda: nlm.SureSearch([nlm.NLM(3, 7, strength=s) for s in (0.3, 1.0, 4.0)]),
    "GroupWiener": lambda: nlm.GroupWiener(
        nlm.NLM(3, 7), patch_size=4, search_size=11, group_size=16
    ),
    "fast": lambda: nlm.Denoise("fast"),
    "balanced": lambda: nlm.Denoise("balanced"),
    "best": lambda: nlm.Denoise("best"),
}


def rand(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@functools.cache
def _sample(name):
    pixels = torch.tensor(getattr(skimage.data, name)()) / 255
    return pixels[None] if pixels.ndim == 2 else pixels.permute(2, 0, 1)


def photo(name="camera", size=96, top=100, left=200):
    """A (C, size, size) crop of one of scikit-image's samples, from 0 to 1."""
    return _sample(name)[:, top : top + size, left : left + size].clone()


def noisy(clean, sigma, seed=0):
    return clean + sigma * randn(*clean.shape, seed=seed).to(clean)


def with_camera_noise(clean, seed=0):
    """It grows with brightness, differs by channel, is shared by neighbours, and is clipped."""
    channels, height, width = clean.shape
    grain = 2 * torch.nn.functional.avg_pool2d(
        randn(channels, height + 1, width + 1, seed=seed), 2, 1
    )
    gains = torch.tensor([0.004, 0.002, 0.006])[:channels, None, None]
    return (clean + (gains * clean + 4e-4).sqrt() * grain).clamp(0, 1)


def psnr(actual, clean):
    return float(-10 * torch.log10((actual.detach().cpu().double() - clean.cpu()).square().mean()))


def assert_close(actual, expected, tolerance):
    actual, expected = (t.detach().cpu().double() for t in (actual, expected))
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=0)


def phantom(side):
    """Nested ellipsoids on black, (side, side, side), from 0 to 1."""
    z, y, x = torch.meshgrid(*[torch.linspace(-1, 1, side)] * 3, indexing="ij")
    outer, inner = x**2 + y**2 + z**2 < 0.8, 2 * (x - 0.2) ** 2 + y**2 + 3 * z**2 < 0.3
    return outer * (0.5 + 0.1 * y) + 0.35 * inner


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def tf32_products():
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
