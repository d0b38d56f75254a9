"""Mixing channels, and levels that differ between them."""

import torch
from torch import Tensor

from .sliding import SPACE

_LARGEST_GAIN = 1e4
# On a GPU so many are mixed without a matrix product, which in a compiled call may be TF32.
_FEW_CHANNELS = 4


def mix(matrix: Tensor, image: Tensor) -> Tensor:
    """Apply a (B, C, C) matrix to every pixel's channels."""
    if not image.is_cpu and image.shape[1] <= _FEW_CHANNELS:
        return (matrix[..., None, None, None] * image[:, None]).sum(2)
    return (matrix @ image.flatten(2)).view(image.shape[0], -1, *image.shape[2:])


def root_mean_square(x: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    return x.square().mean(axes, keepdim=True).clamp_min(1e-36).sqrt()


def pooled(level: Tensor) -> Tensor:
    """One level for all channels."""
    return level if level.shape[1] == 1 else root_mean_square(level, 1)


def channel_gain(level: Tensor) -> Tensor | None:
    """Channels share weights, so a level per channel scales each one's part of the distance."""
    if level.shape[1] == 1:
        return None
    each = root_mean_square(level, SPACE)
    overall = root_mean_square(each, 1)
    return overall / torch.maximum(each, overall / _LARGEST_GAIN)
