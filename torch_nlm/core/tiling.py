"""Working on a batch a tile at a time, or on a sample of it, so that memory stays bounded."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..backends import devices
from ..context import set_to
from .batch import ImageBatch, Region
from .checks import Size3

# Sums over an image of more pixels than this are taken on crops that hold half as many.
_SAMPLE_PIXELS = 2**19
_CROP_SIDES = {2: (1, 181, 181), 3: (40, 40, 40)}
_CROP_SLACK = 4  # This leaves room for their halos.
# Measuring holds up to this many times the temporaries that filtering does.
_MEASURING_SLACK = 4
# Multiples of these irrational steps spread evenly over a cube.
_CROP_STEPS = (0.5497, 0.8192, 0.6710)
# Parts that a user has chosen are merged until they are this many halos long.
_HALOS_IN_PART = 2


# This is a `Tile` along one axis.
Span = tuple[slice, slice, slice]


class Tile(NamedTuple):
    """A crop with its halo, the part of the crop that is right, and where that part belongs."""

    outer: Region
    inner: Region
    target: Region


class Halo(NamedTuple):
    """How many pixels away an output pixel looks, and the period of the grids that it rests on.

    The outermost `faint` pixels of the reach act only through the edges of several windows in
    series. On test scenes they changed a result by at most 1e-3 sigma, and mostly by 1e-5.
    """

    reach: int = 0
    period: int = 1
    faint: int = 0

    @property
    def least(self) -> int:
        return self.reach - self.faint

    def then(self, *others: "Halo") -> "Halo":
        """Return the halo of these steps in series."""
        steps = self, *others
        reach, period = sum(each.reach for each in steps), math.lcm(*(s.period for s in steps))
        return Halo(reach, period, reach - max(each.least for each in steps))

    def beside(self, other: "Halo") -> "Halo":
        """Return the halo of two steps in parallel."""
        reach, period = max(self.reach, other.reach), math.lcm(self.period, other.period)
        return Halo(reach, period, reach - max(self.least, other.least))

    def bounded(self, widest: int) -> "Halo":
        """Leave out the faint pixels that lie beyond this distance."""
        return Halo(min(self.reach, max(self.least, widest)), self.period)

    def start_for(self, first: int) -> int:
        """Return where a tile must start for its output to be right from this pixel on."""
        return max(first - self.reach, 0) // self.period * self.period


NO_HALO = Halo()


def tiled(
    run: Callable[[ImageBatch], list[Tensor]], batch: ImageBatch, reach: Size3 | None
) -> list[Tensor]:
    """Compute `run(batch)` a tile at a time. Its results must have the image's shape."""
    if fits(batch.image):
        return run(batch)
    results: list[Tensor] = []
    for tile in _watched(list(_tiles(batch, reach))):
        parts = run(batch.crop(tile.outer))
        results = results or [torch.empty_like(batch.image) for _ in parts]
        for result, part in zip(results, parts, strict=True):
            result[tile.target] = part[tile.inner]
    return results


def tiled_over(
    spent: Tensor | None,
    run: Callable[[ImageBatch], Tensor],
    batch: ImageBatch,
    reach: Size3 | None,
    period: int = 1,
) -> Tensor:
    """Do as `tiled` does, for one result. That may overwrite `spent`, which only `run` reads.

    Tiles start on multiples of `period`.
    """
    if fits(batch.image):
        return run(batch)
    tiles = list(_tiles(batch, reach, period=period))
    if spent is None or not can_overwrite(spent):
        spent = torch.empty_like(batch.image)
        for tile in _watched(tiles):
            spent[tile.target] = run(batch.crop(tile.outer))[tile.inner]
        return spent
    waiting: list[tuple[Region, Tensor]] = []
    for number, tile in enumerate(_watched(tiles), 1):
        newest = run(batch.crop(tile.outer))[tile.inner]
        done, waiting = [*waiting, (tile.target, newest)], []
        for target, part in done:
            if any(_overlap(target, later.outer) for later in tiles[number:]):
                waiting.append((target, part.clone() if part is newest else part))
            else:
                spent[target] = part
        del newest, done, part  # Otherwise they would take up memory during the next tile.
    return spent


def can_overwrite(x: Tensor) -> bool:
    """Return whether no derivative or graph needs the values that `x` holds now."""
    return not (x.requires_grad or ops.is_traced())


def _overlap(one: Region, other: Region) -> bool:
    return all(a.start < b.stop and b.start < a.stop for a, b in zip(one, other, strict=True))


@torch.no_grad()
def accumulate(
    measure: Callable[[ImageBatch, Region], list[Tensor]], batch: ImageBatch, reach: Size3 | None
) -> list[Tensor]:
    """Add up per-image sums over the tiles of a batch, or over a sample of a large image.

    `measure` gets a crop, and the part of it that lies far enough from the cut edges.
    """
    slack = 1 if fits(batch.image) else _MEASURING_SLACK
    parts = _crops(batch, reach) if reach and _is_sampled(batch) else _tiles(batch, reach, slack)
    totals: list[Tensor] = []
    for tile in parts:
        sums = measure(batch.crop(tile.outer), tile.inner)
        totals = totals or [s.new_zeros(batch.image.shape[0], *s.shape[1:]) for s in sums]
        for total, addend in zip(totals, sums, strict=True):
            total[tile.outer[0]] += addend.detach()
    return totals


def fits_at_once(batch: ImageBatch) -> bool:
    """Return whether `accumulate` would measure the whole batch at once."""
    return fits(batch.image) and not _is_sampled(batch)


def _is_sampled(batch: ImageBatch) -> bool:
    return math.prod(batch.image.shape[2:]) > _SAMPLE_PIXELS and not torch.compiler.is_compiling()


def _tiles(
    batch: ImageBatch, reach: Size3 | None, slack: int = 1, period: int = 1
) -> Iterator[Tile]:
    """Cover the batch with tiles, each of which holds several small images or part of a large one.

    Small images fill only `1 / slack` of a tile.
    """
    batch_size, channels, *size = batch.image.shape
    most, halos = tile_values(batch.image), [Halo(each, period) for each in reach or (0, 0, 0)]
    images = max(1, most // (channels * math.prod(size) * slack))
    axes = [_along(batch_size, math.ceil(batch_size / images)), _along(channels, 1)]
    axes += split(size, halos, math.inf if reach is None else most / channels)
    for spans in itertools.product(*axes):
        yield Tile(*zip(*spans, strict=True))


def _crops(batch: ImageBatch, reach: Size3) -> Iterator[Tile]:
    """Yield a sample of crops from each image."""
    batch_size, channels, *size = batch.image.shape
    sides = list(map(min, size, _CROP_SIDES[batch.dims]))
    count = max(1, _SAMPLE_PIXELS // (2 * math.prod(sides)))
    images = max(1, tile_values(batch.image) // (channels * math.prod(sides) * _CROP_SLACK))
    runs = _along(batch_size, math.ceil(batch_size / images))
    for run, crop in itertools.product(runs, range(count)):
        spans = [run, span(channels, 0, channels)]
        for n, side, halo, step in zip(size, sides, reach, _CROP_STEPS, strict=True):
            lo = round((0.5 + crop * step) % 1 * (n - side))
            spans.append(span(n, lo, lo + side, Halo(halo)))
        yield Tile(*zip(*spans, strict=True))


def split(
    size: Sequence[int], halos: Sequence[Halo], pixels: float, halos_in_core: int = 2
) -> list[list[Span]]:
    """Plan tiles of at most this many pixels, halos included. Return the spans along each axis.

    The axes are cut where the halos cost least. No core is shorter than about `halos_in_core` times
    its halo, even if the tiles then stay larger.
    """
    counts = [1] * len(size)
    while True:
        axes = [_along(*axis) for axis in zip(size, counts, halos, strict=True)]
        can_be_cut = [
            axis
            for axis, halo in enumerate(halos)
            if size[axis] // (counts[axis] + 1) >= halos_in_core * halo.reach + halo.period
        ]
        if largest(axes) <= pixels or not can_be_cut:
            return axes
        axis = max(can_be_cut, key=lambda at: size[at] / counts[at] / (halos[at].reach + 1))
        counts[axis] += 1 + counts[axis] // 16


def split_at(lengths: Sequence[int], halo: Halo) -> list[Span]:
    """Plan an axis that is already cut into parts of these lengths. Short ones are merged."""
    length, ends = sum(lengths), [0]
    for end in itertools.accumulate(lengths):
        if min(end - ends[-1], length - end) >= _HALOS_IN_PART * (halo.reach + halo.period - 1) + 1:
            ends.append(end)
    return [span(length, lo, hi, halo) for lo, hi in itertools.pairwise([*ends, length])]


def largest(axes: list[list[Span]]) -> int:
    """Return the number of pixels in the largest tile."""
    return math.prod(max(outer.stop - outer.start for outer, *_ in spans) for spans in axes)


def _along(length: int, count: int, halo: Halo = NO_HALO) -> list[Span]:
    """Cut an axis into parts that are about equally long with their halos."""
    reach = halo.reach
    even = [reach + (length - 2 * reach) * i // count for i in range(1, count)]
    ends = sorted({0, *(min(halo.start_for(at) + reach, length) for at in even), length})
    return [span(length, lo, hi, halo) for lo, hi in itertools.pairwise(ends)]


def span(length: int, lo: int, hi: int, halo: Halo = NO_HALO) -> Span:
    start, stop = halo.start_for(lo), min(length, hi + halo.reach)
    return slice(start, stop), slice(lo - start, hi - start), slice(lo, hi)


def watching_tiles(
    watcher: Callable[[int, int], object],
) -> contextlib.AbstractContextManager[None]:
    """Before each tile of a pass, call `watcher` with how many are done and how many there are."""
    return set_to(_watcher, watcher)


def _watched(tiles: list[Tile]) -> Iterator[Tile]:
    for done, tile in enumerate(tiles):
        if (watcher := _watcher.get()) is not None:
            watcher(done, len(tiles))
        yield tile


_watcher: ContextVar[Callable[[int, int], object] | None] = ContextVar("watcher", default=None)
# One tile holds this many input values. A filter's temporaries are some tens of times as large.
TILE_VALUES = {"cpu": 2**21, "other": 2**25}
# On CUDA it holds as many as free memory allows, with this many temporaries for each and within
# these limits.
_TEMPORARIES, _FEWEST, _MOST = 160, 2**20, 2**28
# A sample has few temporaries, so it may hold this many times a tile's values.
_SAMPLE_FACTORS = {"cpu": 2, "other": 16}
# This is the answer that `tile_values` last gave, by CUDA device and size of a value.
_last_tile_values: dict[tuple[torch.device, int], int] = {}


def tile_values(image: Tensor) -> int:
    if not devices.is_cuda(image.device):
        return TILE_VALUES.get(image.device.type, TILE_VALUES["other"])
    if torch.compiler.is_compiling():
        return TILE_VALUES["other"]
    # A capture may not ask about memory. It takes the tiles of the warm-up call before it, whose
    # constants are on the device already.
    key = image.device, image.element_size()
    if not devices.is_capturing(image.device):
        _last_tile_values[key] = fitting_in(devices.free_bytes(image.device), key[1])
    return _last_tile_values.get(key, TILE_VALUES["other"])


def fits(image: Tensor) -> bool:
    """Return whether the image fits in one tile. A small image on CUDA does so without a query."""
    # A graph is never tiled, since comparing a size would tie the graph to that size.
    if torch.compiler.is_compiling():
        return True
    is_small = devices.is_cuda(image.device) and image.numel() <= _FEWEST
    return is_small or image.numel() <= tile_values(image)


def fitting_in(free: int, value_bytes: int) -> int:
    """Return a tile's size as a power of two, so that it seldom changes from one call to the
    next."""
    values = min(max(free // (_TEMPORARIES * value_bytes), _FEWEST), _MOST)
    return 1 << (values.bit_length() - 1)


def sampling_runs(batch: ImageBatch, per_channel: int) -> list[tuple[int, int]]:
    """Split the batch into runs whose samples, of this many values a channel, stay small."""
    batch_size, channels = batch.image.shape[:2]
    factor = _SAMPLE_FACTORS.get(batch.image.device.type, _SAMPLE_FACTORS["other"])
    step = max(1, tile_values(batch.image) * factor // (channels * per_channel))
    return [(start, min(start + step, batch_size)) for start in range(0, batch_size, step)]
