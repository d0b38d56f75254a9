"""Finding the flow between two frames, by block matching on small copies and then refining."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from ..core.constants import cached
from ..core.sampling import quantiles
from . import flow as flows
from .planes import CELL, blurred, cell_means, channel_mean, resized
from .refining import refined

# The smallest copy has at most this many pixels.
_COARSEST = 64 * 80
_PATCH, _SEARCH = 8, 17
# A match is much better than another if it leaves less than this fraction of its power.
_MUCH_BETTER = 0.7
_COARSE_STEPS = 2


def brightness(image: Tensor) -> Tensor:
    """Return the smoothed mean of the channels, on which motion is found."""
    return blurred(channel_mean(image.detach()), 3)


def pyramid(brightness: Tensor) -> list[Tensor]:
    """Return the mean of a frame's slices at ever lower resolutions, all in whole cells."""
    copies = [brightness if len(brightness) == 1 else brightness.mean(0, keepdim=True)]
    while copies[-1].numel() > _COARSEST and min(copies[-1].shape[2:]) > 2 * _PATCH:
        size = tuple(CELL * math.ceil(length / (2 * CELL)) for length in copies[-1].shape[2:])
        copies.append(blurred(resized(copies[-1], size), 3))
    return copies


def roughly(own: Tensor, other: Tensor, has_detail: Tensor) -> Tensor:
    """Find the flow between the smallest copies of two pyramids.

    `has_detail` is one for the cells that show more than noise. A cell starts from their median
    motion, unless its own match is much better.
    """
    matched = _matched(own, other)
    usable = has_detail.flatten(2).expand(-1, 2, -1)
    overall = quantiles(matched.flatten(2), (0.5,), usable)[..., None].expand_as(matched)
    both = torch.cat([matched, overall])
    residuals = own - flows.warped(other.expand(2, -1, -1, -1), both)
    powers = cell_means((residuals - residuals.mean((2, 3), keepdim=True)).square())
    by_match, by_overall = blurred(powers, 3).split(1)
    is_own = (by_match < _MUCH_BETTER * by_overall) * flows.stays_inside(overall) * has_detail
    return refined(torch.where(is_own > 0, matched, overall), own, other, _COARSE_STEPS)


def finely(rough: Tensor, own: list[Tensor], other: list[Tensor], steps: int) -> Tensor:
    """Refine that flow up to the frames' own resolution, where it takes `steps` iterations."""
    flow = rough
    for mine, theirs in zip(own[-2::-1], other[-2::-1], strict=True):
        count = steps if mine is own[0] else _COARSE_STEPS
        flow = refined(flows.for_size(flow, mine.shape[2:]), mine, theirs, count)
    return flow


def _matched(own: Tensor, other: Tensor) -> Tensor:
    """Match blocks to whole pixels. A median filter drops the matches that chance made."""
    height, width = own.shape[2:]
    patch = (1, min(_PATCH, height), min(_PATCH, width))
    references = _references(own.device, height, width, patch)
    pair = torch.stack([each - each.mean() for each in (own, other)], 2)
    centres = references + height * width
    search = (1, _SEARCH, _SEARCH)
    found = ops.match_patches(pair, references.flatten(), patch, search, 1, centres.view(1, -1, 1))
    found = found.view(centres.shape)
    steps = torch.stack([found % width - centres % width, found // width - centres // width])
    wider = pad(steps[None].to(own.dtype), [1] * 4, mode="replicate")
    around = wider.unfold(2, 3, 1).unfold(3, 3, 1).flatten(4)
    return quantiles(around, (0.5,))[..., 0] / CELL


@cached
def _references(device: torch.device, height: int, width: int, patch: tuple[int, ...]) -> Tensor:
    """Return the index of the patch around each cell."""
    rows, columns = (
        (torch.arange(0, length, CELL, device=device) - (side - CELL) // 2).clamp(0, length - side)
        for length, side in zip((height, width), patch[1:], strict=True)
    )
    return rows[:, None] * width + columns
