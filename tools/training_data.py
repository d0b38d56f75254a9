"""The clean pictures and volumes that defaults are fitted on, from 0 to 255."""

from pathlib import Path

import numpy as np
import skimage.data
import torch
from PIL import Image
from torch.nn.functional import avg_pool2d, interpolate

SIDE, LARGE_SIDE = 160, 256
SAMPLES = ("astronaut", "coffee", "chelsea", "rocket", "immunohistochemistry", "stereo_motorcycle")


def _middle(x, side=SIDE):
    top, left = ((n - side) // 2 for n in x.shape[-2:])
    return x[..., top : top + side, left : left + side]


def _sample(name):
    pixels = getattr(skimage.data, name)()
    pixels = torch.tensor(pixels[0] if isinstance(pixels, tuple) else pixels).float()
    return pixels[None] if pixels.ndim == 2 else pixels.permute(2, 0, 1)


def colour():
    """The middles of scikit-image's colour samples, at full and at half size."""
    full = [_sample(name) for name in SAMPLES]
    halves = [avg_pool2d(x, 2) for x in full if min(x.shape[1:]) >= 2 * SIDE]
    return torch.stack([_middle(x) for x in full + halves])


def grey(folder, every=1):
    """The pictures in `folder`, then scikit-image's samples in grey."""
    paths = sorted(Path(folder).glob("*.png"))[::every]
    if not paths:
        raise SystemExit(f"no PNG files in {folder}")
    pictures = [
        torch.tensor(np.array(Image.open(path).convert("L")))[None].float() for path in paths
    ]
    pictures += [_sample("camera"), avg_pool2d(_sample("camera"), 2), _sample("brick")]
    return torch.cat(
        [torch.stack([_middle(x) for x in pictures]), colour()[::every].mean(1, keepdim=True)]
    )


def large(folder, channels, every=40):
    """With room for wide searches: scikit-image's samples, and some of the JPEGs in `folder`."""
    paths = sorted(Path(folder).glob("*.jpg"))[::every]
    if not paths:
        raise SystemExit(f"no JPEG files in {folder}")
    pictures = [torch.tensor(np.array(Image.open(path))).permute(2, 0, 1).float() for path in paths]
    pictures += [*map(_sample, SAMPLES), avg_pool2d(_sample("astronaut"), 2)]
    if channels == 1:
        pictures = [x.mean(0, keepdim=True) for x in pictures]
        pictures += [avg_pool2d(_sample("camera"), 2), _sample("brick"), _sample("coins")]
    return torch.stack([_middle(x, LARGE_SIDE) for x in pictures])


def volumes(count=4, side=40):
    """Folded tissue of three levels with a smooth texture, at several scales."""
    generator = torch.Generator().manual_seed(0)

    def field(cells):
        coarse = torch.randn(1, 1, cells, cells, cells, generator=generator)
        return interpolate(coarse, size=(side,) * 3, mode="trilinear")

    made = []
    for i in range(count):
        folds = field(4 + 2 * i) + 0.3 * field(10 + 2 * i)
        levels = 70 * torch.sigmoid(20 * (folds + 0.3)) + 60 * torch.sigmoid(20 * (folds - 0.4))
        made.append(50 + levels + 6 * field(16))
    return torch.cat(made)


def with_noise(clean, sigma):
    generator = torch.Generator().manual_seed(round(sigma))
    return clean + sigma * torch.randn(clean.shape, generator=generator)
