"""Cutting a volume that is too large for memory into overlapping bricks."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from ..core.tiling import span

# A volume of few channels is denoised whole up to this many values, and its bricks have no more.
MOST_VALUES = 2**24
# So many channels count toward that. With more, a brick would be nearly all rim; so it has up to
# this factor more values.
_COUNTED_CHANNELS, _MOST_RAISED = 8, 8


class Brick(NamedTuple):
    """As indices of (C, D, H, W): the brick with its rim, the part of it that is kept, and where
    in the volume that belongs."""

    outer: tuple[slice, ...] = ()
    inner: tuple[slice, ...] = ()
    target: tuple[slice, ...] = ()


def is_whole(shape: tuple[int, ...]) -> bool:
    return len(shape) < 4 or math.prod(shape) <= _most_values(shape[0])


def _most_values(channels: int) -> float:
    return MOST_VALUES * min(max(channels / _COUNTED_CHANNELS, 1), _MOST_RAISED)


def cut(shape: tuple[int, ...], rim: int, period: int = 1) -> Iterator[Brick]:
    """As near to cubes as they can be, so that the rims cost least. Each starts on a multiple of
    the `period`, unless that is longer than the rim."""
    channels, *size = shape
    period, counts = period if period <= rim else 1, [1, 1, 1]
    while True:
        cores = [math.ceil(n / count) for n, count in zip(size, counts, strict=True)]
        sides = [min(n, core + 2 * rim + period - 1) for n, core in zip(size, cores, strict=True)]
        if channels * math.prod(sides) <= _most_values(channels) or max(cores) <= rim:
            break
        counts[cores.index(max(cores))] += 1
    axes = [_along(n, count, rim, period) for n, count in zip(size, counts, strict=True)]
    for spans in itertools.product([(slice(None),) * 3], *axes):
        yield Brick(*zip(*spans, strict=True))


def _along(length: int, count: int, rim: int, period: int) -> list[tuple[slice, slice, slice]]:
    even = [length * i // count for i in range(1, count)]
    cuts = {at - max(at - rim, 0) % period for at in even}
    ends = sorted({0, *cuts, length})
    return [span(length, lo, hi, rim) for lo, hi in itertools.pairwise(ends)]
