"""Small plotting helpers for notebooks. They need the ``plot`` extra."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .core.inputs import nominal_range

try:
    from matplotlib import pyplot
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError('torch_nlm.plot needs matplotlib: pip install ".[plot]"') from error

__all__ = ["compare", "method_noise", "principal_patches", "psnr"]


def psnr(x: Tensor, clean: Tensor, data_range: float | None = None) -> float:
    """In dB. The range defaults to 1, or to an integer type's range."""
    peak = data_range or nominal_range(clean.dtype)
    error = (x.detach().cpu().double() - clean.detach().cpu().double()).square().mean()
    return float(10 * torch.log10(peak**2 / error))


def _panels(images: Mapping[str, Tensor], columns: int, size: float) -> Figure:
    """Each image from 0 to 1: the first of a batch, and its first channel unless it has three."""
    columns = min(columns, len(images))
    rows = math.ceil(len(images) / columns)
    figure, grid = pyplot.subplots(
        rows,
        columns,
        figsize=(size * columns, (size + 0.3) * rows),
        squeeze=False,
        layout="constrained",
    )
    axes: Any
    for axes in grid.flat:
        axes.set_axis_off()
    for axes, (title, image) in zip(grid.flat, images.items(), strict=False):
        planes = image.detach().cpu().float()[(None,) * (4 - image.ndim)][0].clamp(0, 1)
        pixels = planes.permute(1, 2, 0) if len(planes) == 3 else planes[0]
        axes.imshow(pixels, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set_title(title, fontsize=10)
    return figure


def compare(
    images: Mapping[str, Tensor],
    clean: Tensor | None = None,
    *,
    data_range: float | None = None,
    columns: int = 4,
) -> Figure:
    """Images side by side under their names, each with its PSNR if `clean` is given."""
    panels = {}
    for name, image in images.items():
        title = (
            name
            if clean is None or image is clean
            else f"{name}: {psnr(image, clean, data_range):.2f} dB"
        )
        panels[title] = image.double() / (data_range or nominal_range(image.dtype))
    return _panels(panels, columns, 3.2)


def method_noise(
    noisy: Tensor, outputs: Mapping[str, Tensor], sigma: float, *, columns: int = 5
) -> Figure:
    """What each method removed, over three sigmas either way. Ideally it shows no structure."""
    removed = {
        name: 0.5 + (noisy.double() - x.double()) / (6 * sigma) for name, x in outputs.items()
    }
    return _panels(removed, columns, 2.6)


def principal_patches(basis: Tensor, patch_size: int, count: int = 12) -> Figure:
    """The first rows of one image's (d, C * patch_size**2) basis."""
    patches = basis[:count].unflatten(1, (-1, patch_size, patch_size))
    return _panels(
        {str(i + 1): 0.5 + p / (2 * p.abs().max()) for i, p in enumerate(patches)}, 12, 1.0
    )
