"""What lies outside the subspace of many channels: noise, and spikes in single channels."""

from torch import Tensor

from .. import ops
from ..core.inputs import largest
from ..core.sliding import box_count, box_sum
from ..sizes import cube

# The noise is measured in a box of this side, by the number of spatial axes.
WIDE = {2: 7, 3: 5}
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


def _power(x: Tensor) -> Tensor:
    return x.square().sum(1, keepdim=True)
