"""The inputs and the calls that are timed. The pictures are scikit-image's samples."""

import functools

import skimage.data
import torch

import torch_nlm as nlm

from .measuring import IS_DRY_RUN

SIGMA, H = 25 / 255, 0.14
PHOTOGRAPHS = ("astronaut", "coffee", "chelsea", "rocket")
ONE, CROPS, HD, BATCH = "512x512", "256 of 32x32", "1080p", "16 of 1080p"
# The number of RGB pictures, their height and their width.
SIZES = {BATCH: (16, 1080, 1920), ONE: (1, 512, 512), CROPS: (256, 32, 32), HD: (1, 1080, 1920)}
if IS_DRY_RUN:
    SIZES = {BATCH: (2, 40, 64), ONE: (1, 48, 48), CROPS: (4, 32, 32), HD: (1, 40, 64)}
FRAMES = 3 if IS_DRY_RUN else 16


def photograph(name):
    """Return a picture as (C, H, W), from 0 to 1."""
    pixels = torch.tensor(getattr(skimage.data, name)()) / 255
    return pixels[None] if pixels.ndim == 2 else pixels.permute(2, 0, 1).contiguous()


def with_noise(clean, sigma=SIGMA):
    torch.manual_seed(0)
    return clean + sigma * torch.randn_like(clean)


def _views(count, height, width, step, device):
    """Return views of a wall of photographs, each `step` pixels to the right of the last."""
    parts = [photograph(name)[:, :300, :450] for name in PHOTOGRAPHS]
    tile = torch.cat([torch.cat(parts[:2], 2), torch.cat(parts[2:], 2)], 1).to(device)
    wall = tile.repeat(1, 2, (width + count * step) // tile.shape[2] + 1)
    return torch.stack([wall[:, -height:, i * step : i * step + width] for i in range(count)])


@functools.cache
def pictures(size):
    return with_noise(_views(*SIZES[size], step=37, device="cuda"))


def clean_clip(size, frames=FRAMES, device="cuda"):
    """Return (T, 3, H, W) frames of a camera that pans."""
    return _views(frames, *SIZES[size][1:], step=2, device=device)


def _backward(module, x):
    x = x.detach().requires_grad_()
    return lambda: torch.autograd.grad(module(x).square().sum(), x)


def call_of(name, size):
    """Return a function of no arguments. `name` is like "NLM", "fitted fast" or "video"."""
    if name == "video":
        return functools.partial(nlm.denoise_video, with_noise(clean_clip(size)))
    x, words = pictures(size), name.split()
    module = nlm.NLM(7, 21, h=H) if words[0] == "NLM" else nlm.Denoise(words[1])
    if words[0] == "fitted":
        module.fit(x if size == CROPS else x[:1])
    return _backward(module, x) if words[-1] == "backward" else functools.partial(module, x)
