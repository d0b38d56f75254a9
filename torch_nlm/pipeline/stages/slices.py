"""Volumes whose slices lie far apart, and so have little in common: best done slice by slice."""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.batch import ImageBatch
from ...core.ramps import Ramp
from ...core.sampling import sample_patches
from ...core.sliding import SPACE
from ..stage import Context, Halo, Record, Rest, RestHalo, Stage, per_image

# The scene's power between neighbours along one axis, over the larger of the other two: from the
# first of these the slices' result is blended in, and from the second it stands alone.
_THICKNESS = Ramp(1.2, 3.0)
# In noise variances. Power under this is lost in the error of sigma.
_LEAST_POWER = 0.1
_SAMPLE = 2**14
# Each way of filtering, with the axis that it takes slices across.
_BRANCHES = {"volume": None, "across_depth": 2, "across_rows": 3, "across_columns": 4}


@dataclass(frozen=True, kw_only=True)
class Slices(Stage):
    """Holds the (B, 4) `shares` of the branches in the result. The record has only those branches
    that have one, since each costs a whole run of the filter."""

    shares: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Slices | None":
        if batch.dims != 3:
            return None
        by_axis = _thickness(batch)
        return cls(shares=torch.cat([1 - by_axis.sum(1, keepdim=True), by_axis], 1))

    def run(
        self, batch: ImageBatch, context: Context, rest: Rest, *, is_new: bool
    ) -> tuple[Stage, Tensor]:
        outputs = []
        for (name, axis), share in zip(_BRANCHES.items(), self.shares.unbind(1), strict=True):
            # A fit is worth a wait for a GPU.
            is_wanted = is_new and (torch.compiler.is_compiling() or bool(share.any()))
            if not (is_wanted or name in context.record):
                continue
            branch = context.branch(name, reports=True)
            if axis is None:
                outputs.append((rest(batch, branch), share))
            else:
                outputs.append((rest(_as_pictures(batch, axis), branch).transpose(2, axis), share))
        if len(outputs) == 1:
            return self, outputs[0][0]
        return self, functools.reduce(torch.add, (per_image(s) * output for output, s in outputs))

    def halo(self, record: Record, rest: RestHalo) -> Halo:
        branches = [rest(record[name]) for name in _BRANCHES if name in record]
        return functools.reduce(Halo.beside, branches, Halo())


def along(record: Record, axis: int) -> Record:
    """Without the branches that look at no neighbour along this axis of the frame."""
    return {
        name: along(part, axis) if isinstance(part, dict) else part
        for name, part in record.items()
        if _BRANCHES.get(name) != axis
    }


def _thickness(batch: ImageBatch) -> Tensor:
    """(B, 3): for each axis, from 0 to 1. At most one is above zero."""
    image = batch.image.detach()
    if min(image.shape[2:]) < 2:
        return image.new_zeros(len(image), 3)
    cubes = sample_patches(image, (2, 2, 2), _SAMPLE).unflatten(2, (2, 2, 2))
    counted = torch.ones_like(cubes[:, 0, 0, 0, 0])
    if batch.valid is not None:
        counted = sample_patches(batch.valid, (2, 2, 2), _SAMPLE).amin(2)[:, 0]
    counted = counted / counted.sum(-1, keepdim=True).clamp_min(1)
    variance = batch.sigma.detach().square().mean((1, 2, 3, 4))
    powers = []
    for axis in SPACE:
        between = (cubes.diff(dim=axis).square().mean((1, 2, 3, 4)) * counted).sum(-1) / 2
        powers.append((between - variance).clamp_min(0) + _LEAST_POWER * variance + 1e-30)
    power = torch.stack(powers, 1)
    return _THICKNESS.at(power / torch.maximum(power.roll(1, 1), power.roll(2, 1)))


def _as_pictures(batch: ImageBatch, axis: int) -> ImageBatch:
    """With `axis` as the depth, along which nothing is compared."""

    def turned(x: Tensor | None) -> Tensor | None:
        return None if x is None else x.transpose(2, axis).contiguous()

    image = batch.image.transpose(2, axis).contiguous()
    valid, sigma = turned(batch.valid), turned(batch.sigma)
    return replace(batch, image=image, valid=valid, sigma=sigma, dims=2, cropped_from=None)


STAGE = Slices
