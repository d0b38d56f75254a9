"""Sampling the square blocks on which an image's noise is measured."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..backends.contract import BLOCK_SIDE
from ..backends.fallback.sliding import fold
from ..core.batch import ImageBatch
from ..core.checks import Size3
from ..core.constants import cached, constant
from ..core.sampling import at_places, places_on_grid, quantiles
from . import impulses, level_function

SIDE = BLOCK_SIDE
# This many blocks are taken from one image, and from the crops that a fit pools.
MOST_BLOCKS, MOST_POOLED_BLOCKS = 256, 2048
# Crops are often cut on a JPEG's grid, and blocks that also lie on it underestimate its noise.
_POOLED_INSET = 3
# A volume is sampled on at least this many slices, if it has them.
_FEWEST_SLICES = 6
# Blocks are grouped by this many places along each axis, to see whether the noise is uneven.
PLACES = 4
# A block that lies this many inner ranges from the median holds a highlight, such as a lamp. A
# segment of the noise level function that reached so far would be wrong for all the rest. The range
# is first widened by `_STEPS` typical steps between pixels.
_FURTHEST, _INNER_RANGE, _STEPS = 8, (0.15, 0.5, 0.85), 5


class Blocks(NamedTuple):
    """The n blocks of each image, on a grid that flips and transposes with it.

    Attributes:
        values: (B, C, n, SIDE, SIDE), minus the image's `level`, and with outliers replaced.
        level: (B, C): a value that is typical of the image.
        valid: (B, n): the valid fraction of each block. A highlight is invalid, and is zeroed.
        ends: (B, C, 2): the lowest and the highest of the values.
        at_ends: (B, C, n, 2): the fraction of pixels at each end, which clipping raises.
        near: (n, places): the weights that interpolate a coarse grid at the blocks' middles.
        in_depth: In a volume, the blocks' second differences across the slices, scaled so that
            white noise keeps its variance.
    """

    values: Tensor
    level: Tensor
    valid: Tensor
    ends: Tensor
    at_ends: Tensor
    near: Tensor
    in_depth: Tensor | None


def block_axes(batch: ImageBatch) -> tuple[int, int] | None:
    """Return the two axes that blocks lie along, or None if the image is too small to hold one."""
    for first, second in ((3, 4), (2, 4), (2, 3)) if batch.dims == 3 else ((3, 4),):
        if min(batch.image.shape[first], batch.image.shape[second]) >= SIDE:
            return first, second
    return None


def most_blocks(batch: ImageBatch) -> int:
    return MOST_POOLED_BLOCKS if batch.may_be_tile else MOST_BLOCKS


def as_slices(x: Tensor, axes: tuple[int, int]) -> Tensor:
    """Return a view that has the blocks' axes last."""
    return x.movedim(axes, (3, 4))


def slices_of(batch: ImageBatch, axes: tuple[int, int]) -> tuple[Tensor, Tensor | None, int, int]:
    """Return the arguments of `sample_blocks`."""
    mask = None if batch.valid is None else as_slices(batch.valid, axes)
    return as_slices(batch.image.detach(), axes), mask, batch.dims, most_blocks(batch)


def sample_blocks(image: Tensor, mask: Tensor | None, dims: int, most: int) -> Blocks:
    # A margin of one pixel gives every pixel all its neighbours.
    padded = _cut(image, most, margin=1)
    values = padded[..., 1:-1, 1:-1]
    cleaned = values - impulses.excess(padded)
    ends = torch.stack(cleaned.flatten(2).aminmax(dim=2), -1)
    at_ends = _are_at(cleaned.flatten(3), ops.rows(ends)).mean(-1)
    valid = torch.ones_like(values[:, 0, :, 0, 0])
    if mask is not None:
        valid = cut_blocks(mask, most).mean((1, 3, 4))
    level, is_highlight = _level_and_highlights(cleaned, valid)
    return Blocks(
        values=_unless_highlight(is_highlight[:, None], cleaned, level),
        level=level,
        valid=_unless_highlight(is_highlight, valid, 0.0),
        ends=ends - level[..., None],
        at_ends=at_ends,
        near=_near(image.device, image.dtype, image.shape[2:], most),
        in_depth=_in_depth(image, most) if dims == 3 and image.shape[2] > 2 else None,
    )


def _in_depth(image: Tensor, most: int) -> Tensor:
    places, area = _places(image.device, image.shape[2:], most, 0), image.shape[3:].numel()
    outermost = (places >= (image.shape[2] - 1) * area).long() - (places < area).long()
    slices = [at_places(image, places + (step - outermost) * area) for step in (-1, 0, 1)]
    return (2 * slices[1] - slices[0] - slices[2]) / math.sqrt(6)


@ops.pointwise
def _are_at(values: Tensor, ends: list[Tensor]) -> Tensor:
    return ops.stacked([values == end for end in ends], -2)


def _level_and_highlights(values: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (B, C) median of the blocks' means, and (B, n): which blocks are highlights."""
    means, step = values.mean((3, 4)), _distance(values[..., 1:], values[..., :-1]).mean((3, 4))
    usable = step.sign() * valid[:, None]
    inner, typical_step = quantiles(means, _INNER_RANGE, usable), quantiles(step, (0.5,), usable)
    return inner[..., 1], _is_far(means, ops.rows(inner), typical_step).amax(1)


@ops.pointwise
def _distance(one: Tensor, other: Tensor) -> Tensor:
    return (one - other).abs()


@ops.pointwise
def _is_far(mean: Tensor, inner: list[Tensor], step: Tensor) -> Tensor:
    low, middle, high = inner
    spread = high - low + _STEPS * step
    return ((mean - middle).abs() > _FURTHEST * spread) & (spread > 0)


@ops.pointwise
def _unless_highlight(is_highlight: Tensor, values: Tensor, level: Tensor | float) -> Tensor:
    return (values - level) * (1 - is_highlight)


def cut_blocks(planes: Tensor, most: int = MOST_BLOCKS) -> Tensor:
    """Cut the blocks from (B, C, slices, rows, columns) planes, without changing their values."""
    return _cut(planes, most, margin=0)


def squares(planes: Tensor, side: int) -> Tensor:
    """Cut (B, C, slices, rows, columns) planes into (B, C, n, side, side) squares that cover
    them."""
    grid = planes.unflatten(4, (-1, side)).unflatten(3, (-1, side))
    return grid.transpose(4, 5).flatten(2, 4)


def _grid(size: Size3, most: int) -> tuple[list[int], list[int], list[int]]:
    """Return the slices, and where blocks start on them.

    Blocks overlap only to cover a small image.
    """
    depth, height, width = size
    per_slice = most // min(depth, _FEWEST_SLICES)
    short, long = sorted(math.ceil(n / SIDE) for n in (height, width))
    longest = max(math.isqrt(per_slice), per_slice // short)
    short, long = min(short, longest), min(long, longest)
    inset = _POOLED_INSET if most > MOST_BLOCKS else 0
    rows = spread_evenly(height - SIDE, short if height < width else long, inset)
    columns = spread_evenly(width - SIDE, long if height < width else short, inset)
    count = min(depth, max(1, most // (len(rows) * len(columns))))
    margin = (depth - count) // (2 * count)  # The outermost slices are often empty.
    return spread_evenly(depth - 1, count, margin), rows, columns


def spread_evenly(last: int, count: int, inset: int) -> list[int]:
    """Return about `count` evenly spaced places from `inset` to `last - inset`, which are
    symmetric."""
    inset = min(inset, last // 2)
    half = [
        inset + round(i * (last - 2 * inset) / max(count - 1, 1)) for i in range((count + 1) // 2)
    ]
    return sorted({*half, *(last - at for at in half)})


@cached
def _near(device: torch.device, dtype: torch.dtype, size: Size3, most: int) -> Tensor:
    slices, *starts = _grid(size, most)
    down, across = (
        level_function.unit_hats(
            (constant(device, dtype, tuple(along)) + SIDE / 2) / length, PLACES
        )
        for along, length in zip(starts, size[1:], strict=True)
    )
    return torch.kron(down, across).repeat(len(slices), 1)


def _cut(image: Tensor, most: int, margin: int) -> Tensor:
    """Return (B, C, n, side, side) blocks. The margin is mirrored where it leaves the image."""
    return at_places(image, _places(image.device, image.shape[2:], most, margin))


@cached
def _places(device: torch.device, size: Size3, most: int, margin: int) -> Tensor:
    slices, rows, columns = (
        constant(device, torch.int64, tuple(each)) for each in _grid(size, most)
    )
    within = torch.arange(-margin, SIDE + margin, device=device)
    down, across = ((starts[:, None] + within).flatten() for starts in (rows, columns))
    places = places_on_grid((slices, fold(down, size[1]), fold(across, size[2])), size)
    return squares(places.view(1, 1, len(slices), len(down), len(across)), len(within))[0, 0]
