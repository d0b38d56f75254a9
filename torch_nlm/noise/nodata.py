"""Holes and empty background: pixels at one exact value that is no measurement.

Clipping and true zeros pile up at one value too. But the pixels beside those are as near to it as
to each other, or it alternates with them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch, has_any
from ..core.sampling import sample_patches

# Whole rows and columns are sampled, so that every bar is crossed: of each, at least so many lines
# and so many pixels.
_LINES, _PIXELS = 12, 2**11
# At a hole's edge the value jumps by over so many of the next step, this share of the time. Noise
# that is cut off does so under half of the time. The count starts from a few that don't.
_STEPS, _JUMPING, _PRIOR = 2.0, 0.7, 4.0
# Nor does it go on past the next pixel more often than this, as paths that found no light do.
_ALTERNATING = 0.2


class Fills(NamedTuple):
    """The (B, C, 3) values that holes may have, which are the lowest, the highest and zero; and
    (B, 3): which of them they do have."""

    value: Tensor
    is_hole: Tensor


def find_fills(batch: ImageBatch) -> Fills | None:
    """None for an image too small to tell."""
    image = batch.image.detach()
    height, width = image.shape[3:]
    if min(height, width) < 3:
        return None
    lines = [
        sample_patches(image, patch, max(_LINES, _PIXELS // max(patch))).mT
        for patch in ((1, 1, width), (1, height, 1))
    ]
    pixels = torch.cat([each.flatten(2) for each in lines], 2)
    lowest, highest = pixels.amin(2), pixels.amax(2)
    value = torch.stack([lowest, highest, torch.zeros_like(lowest)], -1)
    # Most images have too few pixels at any of them.
    if not has_any(_distances(pixels[:, 0], ops.rows(value[:, 0])).eq_(0).sum(-1) > _PRIOR):
        return Fills(value, torch.zeros_like(value[:, 0], dtype=torch.bool))
    edges, alternating, steps, jumps = ops.total([_counts(each, value) for each in lines]).chunk(
        4, 1
    )
    is_hole = (jumps > _JUMPING * (steps + _PRIOR)) & (alternating < _ALTERNATING * edges)
    return Fills(value, is_hole)


def _counts(lines: Tensor, fills: Tensor) -> Tensor:
    """(B, 12): `_edge_terms`, added up along (B, C, n, length) lines."""
    from_fills = _distances(lines, ops.rows(fills)).amax(2).unfold(-1, 3, 1)
    steps = lines.diff().abs_().amax(1).unfold(-1, 2, 1)
    return _edge_terms(ops.rows(from_fills, 1, -1), ops.rows(steps)).sum((2, 3))


@ops.pointwise
def _distances(values: Tensor, fills: list[Tensor]) -> Tensor:
    return ops.stacked([(values - fill).abs() for fill in fills], 1)


@ops.pointwise
def _edge_terms(from_fills: list[Tensor], steps: list[Tensor]) -> Tensor:
    """Of three pixels in a line, for each fill, whether the middle one: is beside it; is between
    it; is beside it, with a step to its other neighbour; and jumps by far more than that step."""
    by_fill = []
    for start in range(0, len(from_fills), 3):
        first, middle, last = from_fills[start : start + 3]
        is_edge = ((first <= 0) | (last <= 0)) & (middle > 0)
        is_between = is_edge & (first <= 0) & (last <= 0)
        step = torch.where(first > 0, steps[0], steps[1])
        has_step = is_edge & ~is_between & (step > 0)
        by_fill.append((is_edge, is_between, has_step, has_step & (middle > _STEPS * step)))
    return ops.stacked([term for terms in zip(*by_fill, strict=True) for term in terms], 1)


def find(image: Tensor, fills: Fills) -> Tensor:
    """(B, 1, D, H, W): True where all channels hold the value of a hole."""
    values = fills.value.where(fills.is_hole[:, None], torch.nan).unbind(-1)
    at_each = [(image == each[..., None, None, None]).all(1, keepdim=True) for each in values]
    return at_each[0] | at_each[1] | at_each[2]
