"""Putting back what a frame has and its neighbours lack, such as a spark, a blink or a flash.

It stands out far more clearly against the finished estimate than in the pairs that were merged.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from ..core.ramps import Ramp
from . import noise_floor
from .noise_floor import Expected
from .planes import CELL, blurred, cell_means, in_rows, resized, spread

# These limits are in standard deviations, for each of `noise_floor.scales`. A finer scale has more
# places where noise can pass them by chance.
_STANDS_OUT = (
    Ramp(4.6, 6.0),
    Ramp(4.2, 5.4),
    Ramp(3.8, 4.9),
    Ramp(3.3, 4.3),
    Ramp(2.9, 3.8),
    Ramp(2.5, 3.3),
)
# A spot that could not be merged, amid cells that were, is likely to be an event. The limits fall
# by up to `_LOWERED` as its residual variance exceeds that of the square of cells around it.
_SPOT, _AROUND, _LOWERED = Ramp(0.06, 0.32), 9, 0.5
# If the noise is stronger at a scale than it should be, that scale's deviation is raised by at most
# this factor.
_MOST_RAISED, _OUTLYING = 1.5, 2.5
# A change of contrast counts as far as its square exceeds this many variances of its estimate, plus
# this fraction of what noise in the scene would produce.
_BY_CHANCE, _ALIKE = 4.0, 0.1


def missed(
    removed: Tensor, estimate: Tensor, sigma: Tensor, residual_variance: Tensor, expected: Expected
) -> Tensor:
    """Return the part of what was removed from a frame that is not noise."""
    in_contrast = _in_contrast(removed, estimate)
    copies = noise_floor.scales(removed - in_contrast)
    is_spot = _SPOT.at(residual_variance - blurred(residual_variance, _AROUND))
    sigma = sigma * (1 - _LOWERED * is_spot)
    found = torch.zeros_like(copies[-1])
    for scale in reversed(range(noise_floor.SCALES)):
        weight = _stands_out(copies[scale].detach(), sigma * expected.by_scale[scale] ** 0.5, scale)
        # An event is taken from the next finer copy, which has more of its shape.
        finer = copies[max(scale - 1, 0)]
        weight = resized(_widened(weight) if scale else weight, finer.shape[2:])
        found = _replaced(resized(found, finer.shape[2:]), finer, weight)
    return found + in_contrast


def _stands_out(copy: Tensor, deviation: Tensor, scale: int) -> Tensor:
    """Return weights from 0 to 1 for what stands out at one scale.

    `deviation` has a value per cell.
    """
    if copy.shape[2] == CELL * deviation.shape[2]:
        size = _size(in_rows(copy), spread(deviation)).flatten(2, 3)
    else:
        size = _size(copy, resized(deviation, copy.shape[2:]))
    step = max(1, min(size.shape[2:]) // 32)
    typical = size[..., ::step, ::step].clamp_max(_OUTLYING).square().mean((2, 3), keepdim=True)
    size = size / typical.sqrt().clamp(1, _MOST_RAISED)
    return _STANDS_OUT[scale].at(size.amax(1, keepdim=True) if size.shape[1] > 1 else size)


@ops.pointwise
def _size(x: Tensor, deviation: Tensor) -> Tensor:
    return x.abs() / (deviation + 1e-20)


def _widened(x: Tensor) -> Tensor:
    return _greatest(ops.rows(pad(x, [1] * 4).unfold(2, 3, 1).unfold(3, 3, 1), 4, 5))


_greatest = ops.pointwise(ops.greatest)


@ops.pointwise
def _replaced(coarser: Tensor, finer: Tensor, weight: Tensor) -> Tensor:
    return coarser.lerp(finer, weight)


def _in_contrast(removed: Tensor, estimate: Tensor) -> Tensor:
    """Return the change of contrast that merging has removed, as under a fade, a flash or flicker.

    It is too faint to see at any one place, but not over the whole frame.
    """
    lost, means = (
        noise_floor.in_blocks(cell_means(x.detach()))[..., None] for x in (removed, estimate)
    )
    middle = means.mean(2, keepdim=True)
    power = (means - middle).square().mean(2, keepdim=True) + 1e-30
    slope = ((means - middle) * lost).mean(2, keepdim=True) / power
    noise = (lost.square().mean(2, keepdim=True) / power).clamp_max(1e12)
    by_chance = noise * (_BY_CHANCE / means.shape[2] + _ALIKE * noise * (slope > 0))
    return slope * (1 - by_chance / (slope.square() + 1e-30)).clamp_min(0) * (estimate - middle)
