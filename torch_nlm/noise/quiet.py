"""Finding areas without noise, such as bars, clipped areas and overlays, which would mislead
SURE."""

from dataclasses import replace

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.channels import root_mean_square
from ..core.checks import Size3
from ..core.sliding import SPACE, box_count, box_sum, mirror
from ..sizes import widest

# An area is quiet if its finest detail has less than this fraction of the noise's power.
_QUIET = 0.03
_AREA, _EDGE = (1, 5, 5), (1, 7, 7)
_REACH = (0, 6, 6)
# No pixel's noise counts for more than this many mean deviations.
_LOUDEST = 10.0


def carries_noise(batch: ImageBatch) -> Tensor:
    """Return (B, 1, D, H, W) values that are 0 in a quiet area and 1 elsewhere, slice by slice."""
    image, sigma = batch.image.detach(), batch.sigma.detach()
    if min(image.shape[3:]) < _EDGE[-1]:
        return torch.ones_like(image[:, :1])
    padded = mirror(image, (0, 1, 1))
    sides = (
        padded[..., 1:-1, 2:],
        padded[..., 1:-1, :-2],
        padded[..., 2:, 1:-1],
        padded[..., :-2, 1:-1],
    )
    power, variance = (each.mean(1, keepdim=True) for each in (_power(*sides), sigma.square()))
    is_quiet = _is_quiet(box_sum(power, _AREA), box_count(power, _AREA), variance)
    # The test finds only the inside of an area, so the area is widened by as far as the test looks.
    return 1 - box_sum(is_quiet, _EDGE).clamp_max_(1)


@ops.pointwise
def _power(right: Tensor, left: Tensor, below: Tensor, above: Tensor) -> Tensor:
    return (right - left).square() + (below - above).square()


@ops.pointwise
def _is_quiet(power: Tensor, count: Tensor, variance: Tensor) -> Tensor:
    return power < _QUIET * 4 * variance * count


def counted(batch: ImageBatch, least: float = 0.0) -> ImageBatch:
    """Return the batch that SURE's sums are taken on, in which a quiet pixel weighs only
    `least`."""
    weights = carries_noise(batch).clamp_min(least)
    if batch.sigma.shape[2:].numel() > 1:
        # A few pixels of huge noise, as on a lamp, must not dominate either. A geometric mean would
        # let an area without noise dominate instead.
        sigma = root_mean_square(batch.sigma.detach(), 1)
        typical = (sigma * weights).sum(SPACE, keepdim=True)
        typical = typical / weights.sum(SPACE, keepdim=True).clamp_min(1e-6)
        weights = weights * (_LOUDEST * typical / sigma.clamp_min(1e-30)).clamp_max(1).square()
    return replace(batch, valid=weights if batch.valid is None else weights * batch.valid)


def with_reach(reach: Size3 | None) -> Size3 | None:
    """Return the halo that a tile needs, both for a filter of this reach and for `counted`."""
    return None if reach is None else widest([reach, _REACH])
