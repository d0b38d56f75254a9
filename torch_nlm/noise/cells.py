"""The grid of small cells on which the map of uneven noise is estimated."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .. import ops
from ..core.batch import ImageBatch, Placement
from ..core.constants import cached, constant
from ..core.dct import dct_matrix
from ..core.sliding import box_sum
from . import blocks
from .level_function import NoiseLevelFunction

SIDE = 4
# The bands begin at these sums of a cell's two frequencies.
_BAND_EDGES = (1, 3, 4)
# Each band is measured in the channels' mean and in the rest, both in a cell and around it.
POWERS = 4 * len(_BAND_EDGES)
_AROUND = (1, 3, 3)
_MOST_SLICES = 4
# These limits on a power are in units of the noise level function.
_FAINTEST, _LOUDEST = 1e-5, 1e9


class Cells(NamedTuple):
    """`log_power` is (B, POWERS, slices, rows, columns).

    `usable` is 0 if a cell has a masked pixel.
    """

    log_power: Tensor
    usable: Tensor


def sampled_slices(x: Tensor, axes: tuple[int, int]) -> Tensor:
    """Take a few slices from all through a batch's tensor, with the blocks' axes last."""
    slices = blocks.as_slices(x, axes)
    step = math.ceil(slices.shape[2] / _MOST_SLICES)
    return slices[:, :, step // 2 :: step]


def cut_cells(slices: Tensor) -> Tensor:
    """Cut out (B, C, slices, rows, columns, SIDE ** 2) cells, on a grid that flips with the
    image."""
    rows, columns = (_pixels(slices.device, length) for length in slices.shape[3:])
    covered = slices.index_select(3, rows).index_select(4, columns)
    return covered.unflatten(4, (-1, SIDE)).unflatten(3, (-1, SIDE)).transpose(4, 5).flatten(5)


@cached
def _pixels(device: torch.device, length: int) -> Tensor:
    starts = blocks.spread_evenly(length - SIDE, math.ceil(length / SIDE), 0)
    return constant(device, torch.int64, tuple(at + i for at in starts for i in range(SIDE)))


def stabilised_cells(batch: ImageBatch, axes: tuple[int, int], nlf: NoiseLevelFunction) -> Cells:
    slices = sampled_slices(batch.image.detach(), axes)
    valid = None if batch.valid is None else sampled_slices(batch.valid, axes)
    return describe(nlf.for_counts().stabilised(slices), valid)


def describe(stable: Tensor, valid: Tensor | None) -> Cells:
    """Measure the cells of slices whose noise has been stabilised to a variance of about one."""
    dct, bands = _tables(stable.device, stable.dtype)
    coefficients, channels = cut_cells(stable) @ dct, stable.shape[1]
    common = rest = channels * coefficients.mean(1).square() @ bands
    if channels > 1:
        rest = (coefficients.square().sum(1) @ bands - common).clamp_min(0) / (channels - 1)
    power = torch.cat([common, rest], -1).movedim(-1, 1)
    usable = torch.ones_like(power[:, :1]) if valid is None else cut_cells(valid).amin(-1)
    around = box_sum(power * usable, _AROUND) / box_sum(usable, _AROUND).clamp_min(1)
    return Cells((torch.cat([power, around], 1) + _FAINTEST).clamp_max(_LOUDEST).log(), usable)


@cached
def _tables(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the DCT of a flattened cell, and the matrix that averages over its bands."""
    total = torch.arange(SIDE, device=device).repeat(SIDE, 1)
    total = (total + total.T).view(-1, 1)
    spans = itertools.pairwise((*_BAND_EDGES, 2 * SIDE))
    bands = ops.widened(torch.cat([(total >= low) & (total < high) for low, high in spans], 1))
    cosines = dct_matrix(SIDE, bands)
    return torch.kron(cosines, cosines).T.to(dtype), (bands / bands.sum(0)).to(dtype)


def map_deviation(batch: ImageBatch, log_map: Tensor) -> Tensor:
    """Turn a (B, rows, columns) map of the cells into a factor on sigma for each pixel."""
    if batch.placement is not None:
        return _part_of((log_map / 2).exp(), batch.placement, batch.image.shape[3:])[:, None, None]
    axes = blocks.block_axes(batch) or (3, 4)
    size = [batch.image.shape[axis] for axis in axes]
    at_pixels = interpolate((log_map[:, None] / 2).exp(), size, mode="bilinear")
    return at_pixels[:, :, None].movedim((3, 4), axes)


def _part_of(cells: Tensor, placement: Placement, size: tuple[int, ...]) -> Tensor:
    """Enlarge (B, rows, columns) cells to the whole image, as `interpolate` does, for one tile."""
    for axis, first, whole, length in zip((1, 2), *placement, size, strict=True):
        count, pixels = cells.shape[axis], torch.arange(first, first + length, dtype=torch.float64)
        places = ((pixels + 0.5) * count / whole - 0.5).clamp(0, count - 1)
        ends = (each.long().to(cells.device) for each in (places, places.ceil()))
        before, after = (cells.index_select(axis, each) for each in ends)
        cells = before.lerp(after, places.frac().to(cells).view(-1, *[1] * (2 - axis)))
    return cells
