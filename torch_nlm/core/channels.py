"""Mixing channels, and levels that differ between them."""

import torch
from torch import Tensor

from .. import ops
from .sliding import SPACE

_LARGEST_GAIN = 1e4
# A pointwise function can take this many channels, each as an argument of its own.
FEW_CHANNELS = 4


def mix(matrix: Tensor, image: Tensor) -> Tensor:
    """Apply a (B, C, C) matrix to every pixel's channels."""
    is_few = image.shape[1] <= FEW_CHANNELS
    if is_few and ops.can_fuse([matrix, image]):
        return _mixed(ops.rows(matrix, 1, 2), ops.rows(image, 1))
    if is_few and not image.is_cpu:  # In a compiled call, a matrix product may use TF32.
        return (matrix[..., None, None, None] * image[:, None]).sum(2)
    return (matrix @ image.flatten(2)).view(image.shape[0], -1, *image.shape[2:])


def changed_back(matrix: Tensor, image: Tensor, mixed: Tensor, output: Tensor) -> Tensor:
    """Apply to `image` the change from `mixed` to `output`, after `matrix` has undone the
    mixing."""
    planes = (image, mixed, output)
    if image.shape[1] <= FEW_CHANNELS and ops.can_fuse([matrix, *planes]):
        return _changed_back(ops.rows(matrix, 1, 2), *(ops.rows(each, 1) for each in planes))
    return image + mix(matrix, output - mixed)


def _products(matrix: list[Tensor], channels: list[Tensor]) -> list[Tensor]:
    count = len(channels)
    return [ops.dot(matrix[at : at + count], channels) for at in range(0, len(matrix), count)]


@ops.pointwise
def _mixed(matrix: list[Tensor], channels: list[Tensor]) -> Tensor:
    return ops.stacked(_products(matrix, channels), 1)


@ops.pointwise
def _changed_back(
    matrix: list[Tensor], image: list[Tensor], mixed: list[Tensor], output: list[Tensor]
) -> Tensor:
    changes = _products(
        matrix, [after - before for before, after in zip(mixed, output, strict=True)]
    )
    return ops.stacked([ops.total(pair) for pair in zip(image, changes, strict=True)], 1)


def root_mean_square(x: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    return x.square().mean(axes, keepdim=True).clamp_min(1e-36).sqrt()


def pooled(level: Tensor) -> Tensor:
    """Return one level for all channels, which is their root mean square."""
    return level if level.shape[1] == 1 else root_mean_square(level, 1)


def channel_gain(level: Tensor) -> Tensor | None:
    """Return each channel's factor in the patch distance, if the channels' levels differ."""
    if level.shape[1] == 1:
        return None
    each = root_mean_square(level, SPACE)
    overall = root_mean_square(each, 1)
    return overall / torch.maximum(each, overall / _LARGEST_GAIN)


def equalising_matrices(axes: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Return a matrix that raises (B, C) variances along `axes` to their peak, and its inverse."""
    largest = variances.amax(1, keepdim=True)
    gain = torch.where(largest > 0, largest / variances.clamp_min(1e-30), 1).sqrt()[..., None]
    return axes.mT @ (gain * axes), axes.mT @ (axes / gain)
