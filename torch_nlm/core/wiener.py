"""The second step of NL-Bayes (Lebrun, Buades and Morel, 2013): a Wiener filter on groups of
similar patches, whose covariance is taken from a pilot estimate."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..backends.contract import Groups
from .channels import MATCHED, Rotation
from .checks import Size3
from .frame import Frame
from .plan import Plan, tiled
from .sliding import added, cube, widest


class Stage(NamedTuple):
    """One pass of matching and filtering. Reference patches lie `stride` apart."""

    patch: Size3
    search: Size3
    group: int
    stride: Size3


def _stage(dims: int, patch: int, search: int, group: int, stride: int) -> Stage:
    return Stage(cube(patch, dims), cube(search, dims), group, cube(stride, dims))


def default_stages(dims: int, channels: int) -> list[Stage]:
    """Their outputs are averaged."""
    if dims == 3:
        return [_stage(3, 4, 9, 32, 3)]
    if channels == 1:
        return [_stage(2, 6, 39, 32, 3), _stage(2, 9, 47, 48, 4)]
    return [_stage(2, 4, 31, 32, 3), _stage(2, 7, 39, 48, 5)]


def _grid(length: int, side: int, stride: int) -> list[int]:
    """Where reference patches start: at most `stride` apart, and the same from either end."""
    last = length - side
    steps = -(-last // min(stride, side))
    steps += steps % 2 == 0 and last % 2 == 1  # an odd span has no middle position
    half = [i * last // max(steps, 1) for i in range(steps // 2 + 1)]
    return sorted({*half, *(last - start for start in half)})


class GroupFilter:
    """Stages for a frame of a given size, to be run on it or on its crops."""

    def __init__(self, frame: Frame, stages: Sequence[Stage]) -> None:
        self.size = tuple(frame.image.shape[2:])
        self.stages = [s._replace(patch=tuple(map(min, s.patch, self.size))) for s in stages]
        self.reach = widest([added(s.patch, s.search) for s in self.stages])
        self.rotation = Rotation.of(frame) if frame.image.shape[1] > 1 else None

    def __call__(self, frame: Frame, pilot: Tensor) -> Tensor:
        if self.rotation is None:
            output = pilot + self._correction(frame, pilot)
        else:
            turned = self.rotation.apply(frame)
            guide = self.rotation.apply(frame.with_image(pilot))
            output = self.rotation.undo(
                frame, turned, guide.image + self._correction(turned, guide.image)
            )
        return torch.where(frame.noise > 0, output, frame.image)

    def _correction(self, frame: Frame, pilot: Tensor) -> Tensor:
        noisy = (
            frame.image if frame.valid is None else torch.where(frame.valid > 0, frame.image, pilot)
        )
        variance = frame.noise.detach().square().expand_as(noisy[:, :1])
        corrections = []
        for stage in self.stages:
            sides = zip(stage.search, noisy.shape[2:], stage.patch, strict=True)
            count = min(stage.group, math.prod([min(s, n - p + 1) for s, n, p in sides]))
            matches = ops.match_patches(
                pilot[:, :MATCHED], self._references(frame, stage), stage.patch, stage.search, count
            )
            # Channels are filtered jointly, a few at a time.
            parts = zip(noisy.split(MATCHED, 1), pilot.split(MATCHED, 1), strict=True)
            sums = [
                ops.filter_groups(Groups(y, z, variance, matches, stage.patch)) for y, z in parts
            ]
            corrections.append(
                torch.cat([total / weight.clamp_min(1e-3) for total, weight in sums], 1)
            )
        return torch.stack(corrections).mean(0)

    def _references(self, frame: Frame, stage: Stage) -> Tensor:
        """The whole frame's grid, so far as it lies in this crop."""
        flat = torch.zeros((), dtype=torch.int64)
        for axis, length in enumerate(frame.image.shape[2:]):
            start = 0 if frame.region is None else frame.region[axis + 2].start
            grid = _grid(self.size[axis], stage.patch[axis], stage.stride[axis])
            here = [at - start for at in grid if 0 <= at - start <= length - stage.patch[axis]]
            flat = flat[..., None] * length + torch.tensor(here, dtype=torch.int64)
        return flat.flatten().to(frame.image.device, non_blocking=True)


def refine(frame: Frame, pilot: Plan, stages: Sequence[Stage]) -> Plan:
    """The group filter after any plan."""
    groups, first = GroupFilter(frame, stages), pilot.output(frame)
    known = tiled(lambda part: [groups(part, part.local(first))], frame, groups.reach)[0]
    reach = None if pilot.reach is None else added(pilot.reach, groups.reach)
    return Plan(lambda part: [groups(part, pilot.run(part)[0])], reach, None, pilot.chosen, known)
