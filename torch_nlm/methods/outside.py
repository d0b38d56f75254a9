"""Finding signal outside the subspace of many channels, after RhyDe (Zhuang and others, 2021).

That residual is mostly noise, but it may hold a rare material, a narrow line or a small activation.
"""

import math

from torch import Tensor

from .. import ops
from ..core.inputs import largest
from ..core.ramps import Ramp
from ..core.sliding import box_count, box_sum
from ..sizes import cube

# This is the side of the wide box, by the number of spatial axes. The narrow box has a side of
# three.
WIDE = {2: 7, 3: 5}
# These limits are in standard deviations. The first three are for one channel in a pixel, in the
# narrow box and in the wide box. The last is for the power of all channels.
_IN_ONE, _IN_ALL = (Ramp(4.5, 6.0), Ramp(4.0, 5.5), Ramp(2.8, 4.2)), Ramp(4.0, 7.0)
# A spike is larger than this many sigmas.
_SPIKE = 8.0
_LEAST_OUTSIDE = 1e-3


def spikes(residual: Tensor, axes: Tensor) -> Tensor | None:
    """Return the error of any channel that is far from what the others predict, or None if none is.

    The residual lies outside the (B, rank, C) axes, and its noise has a sigma of one.
    """
    is_far = largest(residual, 1) > _SPIKE
    if not ops.read_flag(is_far):
        return None
    outside = (1 - axes.square().sum(1)).clamp_min(_LEAST_OUTSIDE)[..., None, None, None]
    explained = residual.square() / outside
    most = explained.amax(1, keepdim=True)
    is_spike = is_far & (most > _power(residual) / 2) & (explained == most)
    return residual / outside * is_spike


def noise_power(residual: Tensor, valid: Tensor | None, freedom: int, dims: int) -> Tensor:
    """Return the (B, 1, D, H, W) local variance of a residual with `freedom` degrees of freedom
    a pixel."""
    box, power = cube(WIDE[dims], dims), _power(residual.detach()) / freedom
    count = box_count(power, box) if valid is None else box_sum(valid, box).clamp_min(1)
    return box_sum(power, box) / count


def not_noise(residual: Tensor, variance: Tensor, dims: int) -> Tensor:
    """Return the part of what was removed that stands out from noise.

    It is kept as it is where it stands out in one pixel, or in all channels of a small spot. Over a
    wider area it is smoothed.
    """
    boxes = [cube(side, dims) for side in (3, WIDE[dims])]
    near, wide = box_sum(residual, boxes[0]), box_sum(residual.detach(), boxes[1])
    counts = [box_count(variance, box) for box in boxes]
    noises = (variance, *(variance * count for count in counts))
    sums = (residual.detach(), near.detach(), wide)
    in_all = [
        _in_all(_power(x), noise, residual.shape[1]) for x, noise in zip(sums, noises, strict=True)
    ]
    return _kept(residual, near, counts[0], sums, noises, ops.greatest(in_all[:2]), in_all[2])


def _power(x: Tensor) -> Tensor:
    return x.square().sum(1, keepdim=True)


@ops.pointwise
def _in_all(power: Tensor, noise: Tensor, freedom: int) -> Tensor:
    """The cube root of a chi-squared variable is nearly normal (Wilson and Hilferty, 1931)."""
    root = ((power / (freedom * noise + 1e-30) + 1e-30).log() / 3).exp()
    return _IN_ALL.at((root - 1) * math.sqrt(4.5 * freedom))


@ops.pointwise
def _kept(
    residual: Tensor,
    near: Tensor,
    count: Tensor,
    sums: tuple[Tensor, ...],
    noises: tuple[Tensor, ...],
    in_spot: Tensor,
    in_area: Tensor,
) -> Tensor:
    own, *wider = (
        ramp.at(x.abs() / (noise + 1e-30).sqrt())
        for ramp, x, noise in zip(_IN_ONE, sums, noises, strict=True)
    )
    smoothed = near / count * ops.greatest([*wider, in_area])
    return smoothed.lerp(residual, own.maximum(in_spot))
