"""Pixels that carry no noise: bars, fill, clipped areas, overlays. They would mislead SURE."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from ..core.channels import root_mean_square
from ..core.checks import Size3
from ..core.sliding import SPACE, box_count, box_sum, mirror
from ..sizes import widest

# An area is quiet if its finest detail has under this share of the noise's power.
_QUIET = 0.03
_AREA, _EDGE = (1, 5, 5), (1, 7, 7)
_REACH = (0, 6, 6)
# No pixel's noise counts for more than this many mean deviations.
_LOUDEST = 10.0


def carries_noise(batch: ImageBatch) -> Tensor:
    """(B, 1, D, H, W): 1, or 0 in a quiet area. Each slice is judged alone."""
    image, sigma = batch.image.detach(), batch.sigma.detach()
    if min(image.shape[3:]) < _EDGE[-1]:
        return torch.ones_like(image[:, :1])
    padded = mirror(image, (0, 1, 1))
    across = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]
    down = padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    power = torch.addcmul(across.square(), down, down).mean(1, keepdim=True)
    expected = 4 * sigma.square().mean(1, keepdim=True) * box_count(power, _AREA)
    is_quiet = (box_sum(power, _AREA) < _QUIET * expected).to(image.dtype)
    # That finds an area's inside. Its edge is as far out as the test looks.
    return 1 - box_sum(is_quiet, _EDGE).clamp_max_(1)


def counted(batch: ImageBatch, least: float = 0.0) -> ImageBatch:
    """The frame to take SURE's sums on, in which a quiet pixel weighs only `least`."""
    weights = carries_noise(batch).clamp_min(least)
    if batch.sigma.shape[2:].numel() > 1:
        # Nor may a few pixels of huge noise, as on a lamp, decide for all. A geometric mean would
        # let an area without noise do so instead.
        sigma = root_mean_square(batch.sigma.detach(), 1)
        typical = (sigma * weights).sum(SPACE, keepdim=True)
        typical = typical / weights.sum(SPACE, keepdim=True).clamp_min(1e-6)
        weights = weights * (_LOUDEST * typical / sigma.clamp_min(1e-30)).clamp_max(1).square()
    return replace(batch, valid=weights if batch.valid is None else weights * batch.valid)


def with_reach(reach: Size3 | None) -> Size3 | None:
    """The halo that a tile needs for a filter of this reach and for `counted`."""
    return None if reach is None else widest([reach, _REACH])
