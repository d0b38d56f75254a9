"""Masking nodata: pixels that hold one exact value that is no measurement, as in a depth map.

Clipped pixels and true zeros also share one value. But their neighbours are as close to that value
as to each other, or alternate with it, whereas the image jumps at the edge of a nodata region.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import ops
from ...core.batch import FILL_REACH, ImageBatch, valid_without
from ...core.sampling import sample_patches
from ...core.tiling import Halo
from ..base import Context, Measurements, Transform

# Whole rows and columns are sampled, so that every bar is crossed. Each direction gets at least
# this many lines and this many pixels.
_LINES, _PIXELS = 12, 2**11
# At the edge of nodata the value jumps by this many times the next step, at least this fraction of
# the time. Clipped noise does so less than half of the time. The count starts from a few misses.
_STEPS, _JUMPING, _PRIOR = 2.0, 0.7, 4.0
# The value may return after a single pixel at most this often. It does so more in a path-traced
# render, where it marks the paths that found no light.
_ALTERNATING = 0.2
# The value must follow itself at least this often for each edge. Otherwise it marks impulses,
# unless it is negative and this many times the size of the highest value, as -9999 is.
_RUNS, _SENTINEL = 0.2, 2.0


@dataclass(frozen=True)
class Nodata(Transform):
    """Masks the pixels where all channels hold a nodata value.

    `nodata_values` is (B, C, 3): the candidates, which are the lowest value, the highest and zero.
    `is_nodata` is (B, 3), and says which of them mark nodata.
    """

    stored = ("nodata_values", "is_nodata")
    is_tied_to_noise = False

    nodata_values: Tensor
    is_nodata: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> Measurements | None:
        image = batch.image.detach()
        height, width = image.shape[3:]
        if batch.sigma is not None or context.settings.model.is_rician or min(height, width) < 3:
            return None
        lines = [
            sample_patches(image, patch, max(_LINES, _PIXELS // max(patch))).mT
            for patch in ((1, 1, width), (1, height, 1))
        ]
        pixels = torch.cat([each.flatten(2) for each in lines], 2)
        lowest, highest = pixels.amin(2), pixels.amax(2)
        values = torch.stack([lowest, highest, torch.zeros_like(lowest)], -1)
        # Most images have too few pixels at any of the candidates.
        counts = _distances(pixels[:, 0], ops.rows(values[:, 0])).eq_(0).sum(-1)
        if not context.needs(counts > _PRIOR):
            return None
        totals = ops.total([_counts(each, values) for each in lines])
        edges, alternating, steps, jumps, runs = totals.chunk(5, 1)
        is_nodata = (jumps > _JUMPING * (steps + _PRIOR)) & (alternating < _ALTERNATING * edges)
        is_sentinel = (values < -_SENTINEL * highest.abs()[..., None]).all(1)
        is_nodata = is_nodata & (is_sentinel | (runs > _RUNS * edges))
        return {"nodata_values": values, "is_nodata": is_nodata}

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "Nodata | None":
        return cls(**measured) if context.needs(measured["is_nodata"]) else None

    def forward(self, batch: ImageBatch) -> ImageBatch:
        values = self.nodata_values.where(self.is_nodata[:, None], torch.nan).unbind(-1)
        at = [(batch.image == each[..., None, None, None]).all(1, keepdim=True) for each in values]
        return batch.masked(valid_without(batch, at[0] | at[1] | at[2]))

    def halo(self, axis: int) -> Halo:
        return Halo(FILL_REACH)


def _counts(lines: Tensor, fills: Tensor) -> Tensor:
    """Add up `_edge_terms` along (B, C, n, length) lines, which gives (B, 15) counts."""
    from_fills = _distances(lines, ops.rows(fills)).amax(2).unfold(-1, 3, 1)
    steps = lines.diff().abs_().amax(1).unfold(-1, 2, 1)
    return _edge_terms(ops.rows(from_fills, 1, -1), ops.rows(steps)).sum((2, 3))


@ops.pointwise
def _distances(values: Tensor, fills: list[Tensor]) -> Tensor:
    return ops.stacked([(values - fill).abs() for fill in fills], 1)


@ops.pointwise
def _edge_terms(from_fills: list[Tensor], steps: list[Tensor]) -> Tensor:
    """Test the middle one of three pixels in a line against each candidate value.

    The tests are whether it lies beside that value; between two such pixels; beside one, with a
    step to its other neighbour; whether it jumps from the value by far more than that step; and
    whether it and the pixel before it both hold the value.
    """
    by_fill = []
    for start in range(0, len(from_fills), 3):
        first, middle, last = from_fills[start : start + 3]
        is_edge = ((first <= 0) | (last <= 0)) & (middle > 0)
        is_between = is_edge & (first <= 0) & (last <= 0)
        step = torch.where(first > 0, steps[0], steps[1])
        has_step = is_edge & ~is_between & (step > 0)
        is_jump, is_run = has_step & (middle > _STEPS * step), (first <= 0) & (middle <= 0)
        by_fill.append((is_edge, is_between, has_step, is_jump, is_run))
    return ops.stacked([term for terms in zip(*by_fill, strict=True) for term in terms], 1)
