"""The sample of an image that its noise is measured on: up to 256 square blocks."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.checks import Size3
from ..core.frame import Frame
from . import outliers

SIDE = 16
MOST_BLOCKS = 256
# A volume is sampled on at least this many slices, if it has them.
_FEWEST_SLICES = 6


class Blocks(NamedTuple):
    """n blocks of each image, on a grid that flips and transposes with it.

    Attributes:
        values: (B, C, n, SIDE, SIDE), less the image's `level`, with outliers replaced.
        level: (B, C): a value that is typical of the image.
        valid: (B, n): the share of each block's pixels that are valid.
        at_extreme: (B, C, n): the share at the lowest or highest value, as clipping leaves them.
        places: (n, 2): the blocks' middles along the two `block_axes`, from 0 to 1.
        has_outliers: (B,).
    """

    values: Tensor
    level: Tensor
    valid: Tensor
    at_extreme: Tensor
    places: Tensor
    has_outliers: Tensor


def block_axes(size: Size3) -> tuple[int, int] | None:
    """The two axes of a frame that blocks lie along; None if it is too small to hold one."""
    for first, second in ((3, 4), (2, 4), (2, 3)):
        if min(size[first - 2], size[second - 2]) >= SIDE:
            return first, second
    return None


def as_slices(x: Tensor, axes: tuple[int, int]) -> Tensor:
    """A view with the blocks' axes last."""
    return x.movedim(axes, (3, 4))


def sample_blocks(frame: Frame, axes: tuple[int, int]) -> Blocks:
    image = as_slices(frame.image.detach(), axes)
    slices, rows, columns = _grid(*image.shape[2:])
    # With a rim of one pixel, so that every pixel has all its neighbours.
    rimmed = _cut(image, slices, rows, columns, rim=1)
    values = rimmed[..., 1:-1, 1:-1]
    excess = outliers.excess(rimmed)
    cleaned = values - excess
    level = cleaned.mean((2, 3, 4))

    lowest, highest = cleaned.amin((2, 3, 4), keepdim=True), cleaned.amax((2, 3, 4), keepdim=True)
    is_inside = torch.minimum(cleaned - lowest, highest - cleaned).sign_()
    valid = torch.ones_like(values[:, 0, :, 0, 0])
    if frame.valid is not None:
        valid = cut_blocks(as_slices(frame.valid, axes)).mean((1, 3, 4))
    middles = [
        [(row + SIDE / 2) / image.shape[3], (column + SIDE / 2) / image.shape[4]]
        for _ in slices
        for row in rows
        for column in columns
    ]
    return Blocks(
        values=cleaned - level[..., None, None, None],
        level=level,
        valid=valid,
        at_extreme=1 - is_inside.mean((3, 4)),
        places=_on_device(middles, image).to(image.dtype),
        has_outliers=outliers.are_serious(excess, cleaned),
    )


def cut_blocks(planes: Tensor) -> Tensor:
    """The blocks of (B, C, slices, rows, columns) planes, as they are."""
    return _cut(planes, *_grid(*planes.shape[2:]), rim=0)


def _grid(depth: int, height: int, width: int) -> tuple[list[int], list[int], list[int]]:
    """The slices, and where blocks start on them. They overlap only to cover a small image."""
    per_slice = MOST_BLOCKS // min(depth, _FEWEST_SLICES)
    short, long = sorted(math.ceil(n / SIDE) for n in (height, width))
    most = max(math.isqrt(per_slice), per_slice // short)
    short, long = min(short, most), min(long, most)
    rows = _spread(height - SIDE, short if height < width else long)
    columns = _spread(width - SIDE, long if height < width else short)
    count = min(depth, max(1, MOST_BLOCKS // (len(rows) * len(columns))))
    margin = (depth - count) // (2 * count)  # the outermost slices are often empty
    slices = [margin + at for at in _spread(depth - 1 - 2 * margin, count)]
    return slices, rows, columns


def _spread(last: int, count: int) -> list[int]:
    """About `count` places from 0 to `last`: evenly apart, and the same from either end."""
    half = [round(i * last / max(count - 1, 1)) for i in range((count + 1) // 2)]
    return sorted({*half, *(last - at for at in half)})


def _cut(image: Tensor, slices: list[int], rows: list[int], columns: list[int], rim: int) -> Tensor:
    """(B, C, n, side, side). The rim is mirrored where it leaves the image."""
    side = SIDE + 2 * rim

    def pixels(starts: list[int], length: int) -> Tensor:
        positions = (
            _on_device(starts, image)[:, None] + torch.arange(side, device=image.device) - rim
        )
        return (length - 1 - (length - 1 - positions.abs()).abs()).flatten()

    if len(slices) < image.shape[2]:
        image = image.index_select(2, _on_device(slices, image))
    image = image.index_select(3, pixels(rows, image.shape[3]))
    image = image.gather(4, pixels(columns, image.shape[4]).expand(*image.shape[:4], -1))
    image = image.unflatten(4, (-1, side)).unflatten(3, (-1, side))
    return image.transpose(4, 5).flatten(2, 4)


def _on_device(numbers: list[int] | list[list[float]], like: Tensor) -> Tensor:
    return torch.tensor(numbers, device="cpu").to(like.device, non_blocking=True)
