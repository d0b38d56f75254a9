"""The second step of NL-Bayes (Lebrun, Buades and Morel, 2013): a Wiener filter on groups of
similar patches, whose covariance is taken from a pilot estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..backends.contract import Groups
from ..core.checks import Size3
from ..core.filter import Filter
from ..core.frame import Frame
from ..core.sliding import added, cube, widest
from ..core.tiling import tiled
from .rotation import MATCHED, RotatedFilter, Rotation, fit_rotation


class Stage(NamedTuple):
    """One pass of matching and filtering. Reference patches lie `stride` apart."""

    patch: Size3
    search: Size3
    group: int
    stride: Size3


def default_stages(dims: int, channels: int) -> list[Stage]:
    """Their outputs are averaged."""

    def stage(patch: int, search: int, group: int, stride: int) -> Stage:
        return Stage(cube(patch, dims), cube(search, dims), group, cube(stride, dims))

    if dims == 3:
        return [stage(4, 9, 32, 3)]
    if channels == 1:
        return [stage(6, 39, 32, 3), stage(9, 47, 48, 4)]
    return [stage(4, 31, 32, 3), stage(7, 39, 48, 5)]


@dataclass(kw_only=True)
class GroupFilter(Filter):
    """Refines the output of `pilot`. `size` is the whole frame's, whose grid its tiles follow."""

    pilot: Filter
    stages: Sequence[Stage]
    size: Size3
    rotation: Rotation | None

    def run(self, frame: Frame) -> list[Tensor]:
        return [self.refine(frame, self.pilot.run(frame)[0])]

    def refine(self, frame: Frame, pilot: Tensor) -> Tensor:
        if self.rotation is None:
            output = self._filtered(frame, pilot)
        else:
            rotated = self.rotation.apply(frame)
            rotated_pilot = self.rotation.apply(frame.with_image(pilot)).image
            output = self.rotation.undo(frame, rotated, self._filtered(rotated, rotated_pilot))
        return torch.where(frame.noise > 0, output, frame.image)

    def _filtered(self, frame: Frame, pilot: Tensor) -> Tensor:
        noisy = frame.image
        if frame.valid is not None:
            noisy = torch.where(frame.valid > 0, noisy, pilot)
        variance = frame.noise.detach().square().expand_as(noisy[:, :1])
        corrections = []
        for stage in self.stages:
            matches = self._matches(frame, pilot, stage)
            channels = []
            # Channels are filtered jointly, a few at a time.
            for y, z in zip(noisy.split(MATCHED, 1), pilot.split(MATCHED, 1), strict=True):
                total, weight = ops.filter_groups(Groups(y, z, variance, matches, stage.patch))
                channels.append(total / weight.clamp_min(1e-3))
            corrections.append(torch.cat(channels, 1))
        return pilot + torch.stack(corrections).mean(0)

    def _matches(self, frame: Frame, pilot: Tensor, stage: Stage) -> Tensor:
        axes = zip(stage.search, pilot.shape[2:], stage.patch, strict=True)
        candidates = math.prod([min(search, n - side + 1) for search, n, side in axes])
        count = min(stage.group, candidates)
        references = self._references(frame, stage)
        return ops.match_patches(pilot[:, :MATCHED], references, stage.patch, stage.search, count)

    def _references(self, frame: Frame, stage: Stage) -> Tensor:
        """The whole frame's grid, so far as it lies in this tile."""
        flat = torch.zeros((), dtype=torch.int64)
        for axis, length in enumerate(frame.image.shape[2:]):
            start = 0 if frame.region is None else frame.region[axis + 2].start
            grid = _grid(self.size[axis], stage.patch[axis], stage.stride[axis])
            here = [at - start for at in grid if 0 <= at - start <= length - stage.patch[axis]]
            flat = flat[..., None] * length + torch.tensor(here, dtype=torch.int64)
        return flat.flatten().to(frame.image.device, non_blocking=True)


def fit_group_filter(frame: Frame, pilot: Filter, stages: Sequence[Stage]) -> GroupFilter:
    """The group filter after any other."""
    size = tuple(frame.image.shape[2:])
    stages = [stage._replace(patch=tuple(map(min, stage.patch, size))) for stage in stages]
    own_reach = widest([added(stage.patch, stage.search) for stage in stages])
    reach = None if pilot.reach is None else added(pilot.reach, own_reach)
    if isinstance(pilot, RotatedFilter):
        rotation: Rotation | None = pilot.rotation
    else:
        rotation = fit_rotation(frame) if frame.image.shape[1] > 1 else None
    fitted = GroupFilter(
        pilot=pilot, stages=stages, size=size, rotation=rotation, reach=reach, choices=pilot.choices
    )
    # In two rounds of tiles, each of which needs only its own halo.
    first = pilot.apply(frame)
    fitted.output = tiled(lambda tile: [fitted.refine(tile, tile.local(first))], frame, own_reach)[
        0
    ]
    return fitted


def _grid(length: int, side: int, stride: int) -> list[int]:
    """Where reference patches start: at most `stride` apart, and the same from either end."""
    last = length - side
    steps = -(-last // min(stride, side))
    steps += steps % 2 == 0 and last % 2 == 1  # an odd span has no middle position
    half = [i * last // max(steps, 1) for i in range(steps // 2 + 1)]
    return sorted({*half, *(last - start for start in half)})
