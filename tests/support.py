"""Seeded data and comparisons for the tests."""

import functools
import runpy
from pathlib import Path
from types import SimpleNamespace

import skimage.data
import torch

ROOT = Path(__file__).resolve().parent.parent
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-9}

native_build = SimpleNamespace(**runpy.run_path(str(ROOT / "tools/native_build.py")))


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


def psnr(actual, clean):
    return float(-10 * torch.log10((actual.detach().cpu().double() - clean.cpu()).square().mean()))


def assert_close(actual, expected, tolerance):
    actual, expected = (t.detach().cpu().double() for t in (actual, expected))
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=0)
