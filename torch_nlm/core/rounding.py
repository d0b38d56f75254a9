"""Rounding a denoised image to the integer type of its input, without shifting its local mean.

A smooth result of 0.2 photons would round to zero everywhere. So each block in which plain rounding
would shift the mean is dithered with blue noise instead.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from .constants import constant

# This is the side of a block. Tiles that start on a multiple of it are rounded alike.
PERIOD = 8
# A block's mean may shift by this many steps, plus half the standard error of the input's mean. But
# it may never shift by more than this fraction of itself.
_STEPS, _FRACTION = 0.1, 0.01

_GOLDEN, _STEEP = 0.618034, 97


def rounded(output: Tensor, x: Tensor) -> Tensor:
    """Round to whole numbers within the range of the type of `x`. Both are (..., H, W)."""
    limits, given = torch.iinfo(x.dtype), x.to(output.dtype)
    whole = _keeping_means(output.detach(), given)
    if x.dtype != torch.int64:
        return whole.clamp(limits.min, limits.max)
    # The result is a change to x, since float64 drops the last bits of a value above 2**53.
    change = (whole - given).clamp(-(2**62), 2**62).long()
    return x.clamp(limits.min - change.clamp_max(0), limits.max - change.clamp_min(0)) + change


def _keeping_means(output: Tensor, given: Tensor) -> Tensor:
    nearest = output.round()
    planes = (_in_blocks(each) for each in (output, nearest, given))
    sums = _down_blocks(*(ops.rows(each.flatten(-2), -2) for each in planes))
    sums = sums.unflatten(-1, (-1, PERIOD)).sum(-1)
    is_shifted = _is_shifted(*sums)
    if not ops.read_flag(is_shifted):
        return nearest
    height, width = output.shape[-2:]
    ranks = constant(output.device, output.dtype, _BLUE_NOISE)
    # The input decides where each block's thresholds start, so that no pattern repeats from block
    # to block or from frame to frame. A block without a count takes that from the result.
    is_odd = _in_blocks(given - 2 * (given / 2).floor())
    code = (is_odd * ranks[:, None]).sum(-3).sum(-1)
    fraction = (0.5 + _GOLDEN * code + _STEEP * sums[1].abs().clamp_max(1)) % 1
    start = (code % PERIOD**2 + fraction)[..., :, None, :, None]
    inputs = _in_blocks(output), _in_blocks(nearest), is_shifted[..., :, None, :, None], start
    whole = _dithered(*inputs, ranks[:, None].view(*[1] * (start.ndim - 3), PERIOD, 1, PERIOD))
    return whole.flatten(-2).flatten(-3, -2)[..., :height, :width]


@ops.pointwise
def _down_blocks(output: list[Tensor], nearest: list[Tensor], given: list[Tensor]) -> Tensor:
    """Add up the rounding's error, the result, and the squares of what was removed."""
    shift = ops.total([a - b for a, b in zip(output, nearest, strict=True)])
    removed = ops.total([(a - b).square() for a, b in zip(given, output, strict=True)])
    return ops.stacked([shift, ops.total(output), removed], 0)


@ops.pointwise
def _is_shifted(shift: Tensor, total: Tensor, removed: Tensor) -> Tensor:
    most = _STEPS * PERIOD**2 + removed.sqrt() / 2
    return shift.abs() > most.minimum(_FRACTION * total.abs())


@ops.pointwise
def _dithered(
    output: Tensor, nearest: Tensor, is_shifted: Tensor, start: Tensor, rank: Tensor
) -> Tensor:
    place, below = start + rank, nearest - 1 * (nearest > output)
    threshold = place / PERIOD**2 - 1 * (place >= PERIOD**2)
    return torch.where(is_shifted > 0, below + (output - below > threshold), nearest)


def _in_blocks(x: Tensor) -> Tensor:
    """Pad with zeros, and view as (..., rows, PERIOD, columns, PERIOD)."""
    below, beside = ((length + PERIOD - 1) // PERIOD * PERIOD - length for length in x.shape[-2:])
    padded = pad(x, (0, beside, 0, below)) if ops.is_traced() or below or beside else x
    return padded.unflatten(-1, (-1, PERIOD)).unflatten(-3, (-1, PERIOD))


def _blue_noise() -> tuple[tuple[int, ...], ...]:
    """Rank a block's pixels, by always filling the largest void next (Ulichney, 1993)."""
    apart = np.minimum(np.arange(2 * PERIOD) % PERIOD, -np.arange(2 * PERIOD) % PERIOD)
    bump = np.exp(-(apart[:, None] ** 2 + apart**2) / 4.5)
    # A faint, irregular start keeps the first pixels from forming a lattice.
    energy = 0.05 * np.sin(np.arange(PERIOD**2) ** 2.0).reshape(PERIOD, PERIOD)
    ranks = np.zeros((PERIOD, PERIOD), int)
    for rank in range(PERIOD**2):
        row, column = divmod(int(energy.argmin()), PERIOD)
        energy += bump[PERIOD - row :, PERIOD - column :][:PERIOD, :PERIOD]
        ranks[row, column], energy[row, column] = rank, np.inf
    return tuple(map(tuple, ranks.tolist()))


_BLUE_NOISE = _blue_noise()
