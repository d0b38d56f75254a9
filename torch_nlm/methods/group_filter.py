"""The second step of NL-Bayes (Lebrun, Buades and Morel, 2013): a Wiener filter on groups of
similar patches, whose covariance is taken from a pilot estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..backends.contract import Groups
from ..core.batch import ImageBatch, where_valid
from ..core.checks import Size3
from ..core.constants import cached
from ..core.filter import Filter
from ..core.sampling import places_on_grid
from ..core.tiling import tiled
from ..sizes import added, cube, widest
from .rotation import MATCHED, Rotation, fit_rotation

# In a tile of a larger image, the grid of reference patches repeats after this many pixels. For
# volumes that is a multiple of every stride, and for pictures a multiple of the pyramids' periods.
GRID_PERIOD = {2: 64, 3: 20}
# The grids of larger images are too large to keep, and cost next to nothing beside their use.
_FEW_PIXELS = 2**20

# An axis has the last place that a patch can start at, the stride, and the span that is wanted.
_Axis = tuple[int, int, tuple[int, int] | None]


class Grouping(NamedTuple):
    """One pass of matching and filtering, whose reference patches lie `stride` apart.

    The noise's variance is multiplied by `overstated`. A reference is skipped if its detail has
    less than `flat` times that variance.
    """

    patch: Size3
    search: Size3
    group: int
    stride: Size3
    flat: float = 0.0
    overstated: float = 1.0


def default_groupings(dims: int, channels: int) -> list[Grouping]:
    """Return the default passes, whose outputs are averaged."""

    def grouping(patch: int, search: int, group: int, stride: int) -> Grouping:
        return Grouping(cube(patch, dims), cube(search, dims), group, cube(stride, dims))

    if dims == 3:
        return [grouping(4, 9, 32, 3)]
    if channels == 1:
        return [grouping(6, 39, 32, 3), grouping(9, 47, 48, 4)]
    return [grouping(4, 31, 32, 3), grouping(7, 39, 48, 5)]


def refined(batch: ImageBatch, pilot: Tensor, grouping: Grouping, jointly: int = MATCHED) -> Tensor:
    """Refine the pilot by one pass. The batch must have decorrelated channels, and one sigma for
    all.

    The first `jointly` channels are matched, and that many at a time are filtered together.
    """
    noisy = batch.image if batch.valid is None else where_valid(batch.valid, batch.image, pilot)
    patch = tuple(
        int(min(side, n)) for side, n in zip(grouping.patch, batch.whole_size, strict=True)
    )
    axes = zip(grouping.search, pilot.shape[2:], patch, strict=True)
    candidates = math.prod([min(search, n - side + 1) for search, n, side in axes])
    references = _references(batch, patch, grouping.stride)
    count = int(min(grouping.group, candidates))
    variance = _variance(batch.sigma.detach().expand_as(noisy[:, :1]), grouping.overstated)
    matching = (pilot[:, :jointly], references, patch, grouping.search, count)
    matches = ops.match_patches(*matching, variance=variance, flat=grouping.flat)
    parts = []
    for y, z in zip(noisy.split(jointly, 1), pilot.split(jointly, 1), strict=True):
        parts.append(_corrected(z, *ops.filter_groups(Groups(y, z, variance, matches, patch))))
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


@ops.pointwise
def _variance(sigma: Tensor, factor: float) -> Tensor:
    return factor * sigma.square()


@ops.pointwise
def _corrected(pilot: Tensor, total: Tensor, weight: Tensor) -> Tensor:
    return pilot + total / weight.clamp_min(1e-3)


def _references(batch: ImageBatch, patch: Size3, stride: Size3) -> Tensor:
    """Return the part of the whole image's grid that lies in this tile."""
    axes = []
    for axis, length in enumerate(batch.image.shape[2:]):
        last, step = batch.whole_size[axis] - patch[axis], min(stride[axis], patch[axis])
        span = batch.region and (batch.region[axis + 2].start, length - patch[axis])
        axes.append((last, step, span))
    period = GRID_PERIOD[batch.dims] if batch.may_be_tile else None
    grid = (
        _cached_grid
        if not ops.is_traced() and batch.image[0, 0].numel() <= _FEW_PIXELS
        else _grid_of
    )
    return grid(batch.image.device, tuple(axes), period, tuple(batch.image.shape[2:]))


def _grid_of(
    device: torch.device, axes: tuple[_Axis, ...], period: int | None, size: Size3
) -> Tensor:
    lines = [
        _grid_line(device, *axis) if period is None else _periodic_line(device, *axis, period)
        for axis in axes
    ]
    return places_on_grid(lines, size)


_cached_grid = cached(_grid_of)


@cached
def _periodic_line(
    device: torch.device, last: int, stride: int, span: tuple[int, int] | None, period: int
) -> Tensor:
    """Return a grid line that is the same in every tile which starts on a multiple of the
    period."""
    in_period = math.ceil(period / stride)

    def before(place: int) -> int:
        return (place * in_period + period - 1) // period

    start, stop = 0, before(last) + 1
    if span is not None:
        start, stop = before(span[0]), stop if sum(span) == last else before(sum(span) + 1)
    grid = (torch.arange(start, stop, device=device) * period // in_period).clamp_max(last)
    return grid if span is None else grid - span[0]


@cached
def _grid_line(
    device: torch.device, last: int, stride: int, span: tuple[int, int] | None
) -> Tensor:
    """Return a symmetric grid line. `span` is where a tile starts, and the last place in it."""
    steps = _grid_steps(last, stride)
    grid = _grid(device, last, steps)
    if span is None:
        return grid
    # The bounds are found on the host, so that a GPU needs neither a wait nor a copy.
    on_host = _grid(torch.device("cpu"), last, steps)
    start, stop = (int((on_host < place).sum()) for place in (span[0], sum(span) + 1))
    return grid[start:stop] - span[0]


def _grid_steps(last: int, stride: int) -> int:
    steps = (last + stride - 1) // stride
    return steps + (steps + 1) * last % 2  # An odd span has no middle position.


def _grid(device: torch.device, last: int, steps: int) -> Tensor:
    """Return places from 0 to `last` in so many steps, which are the same from either end."""
    place = torch.arange(steps + 1, device=device)
    divisor: Any = torch.sym_max(steps, 1)
    from_end = torch.minimum(place, steps - place) * last // divisor
    return torch.where(2 * place <= steps, from_end, last - from_end)


@dataclass(kw_only=True)
class GroupFilter(Filter):
    """Refines the output of `pilot` by the mean of its groupings' corrections."""

    pilot: Filter
    groupings: Sequence[Grouping]
    rotation: Rotation | None

    def run(self, batch: ImageBatch) -> list[Tensor]:
        return [self.refine(batch, self.pilot.run(batch)[0])]

    def refine(self, batch: ImageBatch, pilot: Tensor) -> Tensor:
        if self.rotation is None:
            output = self._filtered(batch, pilot)
        else:
            rotated = self.rotation.apply(batch)
            rotated_pilot = self.rotation.apply(batch.with_image(pilot)).image
            output = self.rotation.undo(batch, rotated, self._filtered(rotated, rotated_pilot))
        return torch.where(batch.sigma > 0, output, batch.image)

    def _filtered(self, batch: ImageBatch, pilot: Tensor) -> Tensor:
        return ops.mean([refined(batch, pilot, grouping) for grouping in self.groupings])


def fit_group_filter(
    batch: ImageBatch, pilot: Filter, groupings: Sequence[Grouping]
) -> GroupFilter:
    """Put the group filter after any other filter."""
    own_reach = widest([added(grouping.patch, grouping.search) for grouping in groupings])
    reach = None if pilot.reach is None else added(pilot.reach, own_reach)
    rotation = fit_rotation(batch) if batch.image.shape[1] > 1 else None
    fitted = GroupFilter(
        pilot=pilot, groupings=groupings, rotation=rotation, reach=reach, choices=pilot.choices
    )
    # The two filters take separate rounds of tiles, so that each needs only its own halo.
    first = pilot.apply(batch)
    outputs = tiled(lambda tile: [fitted.refine(tile, tile.local(first))], batch, own_reach)
    fitted.output = outputs[0]
    return fitted
