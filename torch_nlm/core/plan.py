"""A denoiser with all its choices made, and running it over tiles."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .checks import Size3
from .frame import Frame, Region
from .probe import probe_slopes
from .sliding import widest

# How many input values one tile holds. A plan's temporaries are some tens of times this.
TILE_VALUES = {"cpu": 2**21, "other": 2**25}


class Estimate(NamedTuple):
    """An output, and each value's slope in the same input value, or an unbiased draw of it."""

    output: Tensor
    slope: Tensor


@dataclass
class Plan:
    """One or more filters whose parameters no longer depend on the data.

    Attributes:
        run: The filters' outputs on the frame, on a crop of it, or on a perturbed copy.
        reach: How far an output pixel looks. None means anywhere, which rules out tiling.
        exact: `run` with closed-form slopes, where there are any.
        chosen: What to report of the choices.
        known: The output on the whole frame, if making the choices already produced it.
        known_slope: Its slopes, likewise.
    """

    run: Callable[[Frame], list[Tensor]]
    reach: Size3 | None
    exact: Callable[[Frame], list[Estimate]] | None = None
    chosen: dict[str, Tensor] = field(default_factory=dict)
    known: Tensor | None = None
    known_slope: Tensor | None = None

    def estimates(self, frame: Frame) -> list[Estimate]:
        if self.exact is not None and frame.blur is None:
            return self.exact(frame)
        outputs = self.run(frame)
        slopes = probe_slopes(self.run, frame, outputs)
        return [Estimate(output, slope) for output, slope in zip(outputs, slopes, strict=True)]

    def output(self, frame: Frame) -> Tensor:
        """The first filter's output, in bounded memory."""
        if self.known is not None:
            return self.known
        return tiled(lambda tile: self.run(tile)[:1], frame, self.reach)[0]

    def estimate(self, frame: Frame) -> Estimate:
        """`output` with its slopes."""
        if self.known is not None and self.known_slope is not None:
            return Estimate(self.known, self.known_slope)
        return Estimate(*tiled(lambda tile: list(self.estimates(tile)[0]), frame, self.reach))


def widest_reach(plans: list[Plan]) -> Size3 | None:
    reaches = [plan.reach for plan in plans if plan.reach is not None]
    if len(reaches) < len(plans):
        return None
    return widest(reaches)


def tile_values(frame: Frame) -> int:
    return TILE_VALUES.get(frame.image.device.type, TILE_VALUES["other"])


def fits_one_tile(frame: Frame) -> bool:
    return torch.compiler.is_compiling() or frame.image.numel() <= tile_values(frame)


class Tile(NamedTuple):
    """A crop with its halo, the part of the crop that is right, and where that part belongs."""

    outer: Region
    inner: Region
    target: Region


def tiles(frame: Frame, reach: Size3 | None) -> Iterator[Tile]:
    """Cover the frame: several small images at a time, or a large one in pieces."""
    batch, channels, *size = frame.image.shape
    counts = [1, 1, 1]
    halo = reach or (0, 0, 0)
    while reach is not None:
        core = [-(-n // count) for n, count in zip(size, counts, strict=True)]
        splittable = [axis for axis in range(3) if core[axis] > 4 * halo[axis] + 1]
        if channels * math.prod(core) <= tile_values(frame) or not splittable:
            break
        counts[max(splittable, key=lambda axis: core[axis] / (halo[axis] + 1))] += 1
    images = max(1, tile_values(frame) // (channels * math.prod(size)))
    axes = [_pieces(batch, -(-batch // images), 0), _pieces(channels, 1, 0)]
    axes += [_pieces(*axis) for axis in zip(size, counts, halo, strict=True)]
    for b, c, z, y, x in itertools.product(*axes):
        yield Tile(*((b[i], c[i], z[i], y[i], x[i]) for i in range(3)))


def _pieces(length: int, count: int, halo: int) -> list[tuple[slice, slice, slice]]:
    pieces = []
    for lo, hi in itertools.pairwise(length * i // count for i in range(count + 1)):
        start, stop = max(0, lo - halo), min(length, hi + halo)
        pieces.append((slice(start, stop), slice(lo - start, hi - start), slice(lo, hi)))
    return pieces


def tiled(run: Callable[[Frame], list[Tensor]], frame: Frame, reach: Size3 | None) -> list[Tensor]:
    """`run(frame)`, computed a tile at a time. Its results have the image's shape."""
    if fits_one_tile(frame):
        return run(frame)
    results: list[Tensor] = []
    for tile in tiles(frame, reach):
        parts = run(frame.crop(tile.outer))
        results = results or [torch.empty_like(frame.image) for _ in parts]
        for result, part in zip(results, parts, strict=True):
            result[tile.target] = part[tile.inner]
    return results
