"""Fitting the register kernels of the windowed op (csrc/cuda/strips.cuh) to a problem."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..contract import Sides
from .launch import FEWEST_WARPS, LANES, LEAST_SHARED, MOST_REGISTERS, ceil_div, tiles

# Limits on a thread's registers, each with the fewest rows that are worth having under it. Fewer
# registers let more warps share a multiprocessor; more rows share more of their work.
_BUDGETS = ((96, 3), (128, 3), (168, 2), (MOST_REGISTERS, 1))
_MOST_ROWS = 8
# For addresses, counters and values in flight.
_OVERHEAD = 17
_FEWEST_USEFUL_LANES = 8
_WIDEST_BAND = 65


class Planes(NamedTuple):
    """A number of values for each pixel of a column with this margin."""

    number: int
    margin: Sides = (0, 0, 0)

    def cells(self, rows: int) -> int:
        return (2 * self.margin[0] + 1) * (rows + 2 * self.margin[1])


class Strips(NamedTuple):
    """`inset` lanes at either end of a warp give no output."""

    rows: int
    warps: int
    inset: int
    band: tuple[int, int, int]
    registers: int
    shared_bytes: int

    @property
    def resident_warps(self) -> int:
        """So far as shared memory limits them. The registers always suffice for eight."""
        return LEAST_SHARED // self.shared_bytes * self.warps

    def blocks(self, size: Sides) -> int:
        return tiles(size, self.warps * self.rows, LANES - 2 * self.inset)


def fit(
    held: Sequence[Planes], staged: Sequence[Planes], search: Sides, real_bytes: int, limit: int
) -> Strips | None:
    """For planes that are held in registers, and staged in at most `limit` shared bytes."""
    inset = max(planes.margin[2] for planes in staged)
    if LANES - 2 * inset < _FEWEST_USEFUL_LANES:
        return None
    options = list(_options(held, staged, search, real_bytes, inset))
    usable = [each for each in options if each.shared_bytes <= min(limit, LEAST_SHARED)]
    busy = (each for each in usable if each.resident_warps >= FEWEST_WARPS)
    return next(itertools.chain(busy, usable), None)


def _options(
    held: Sequence[Planes], staged: Sequence[Planes], search: Sides, real_bytes: int, inset: int
) -> Iterator[Strips]:
    """The best first."""
    for registers, fewest_rows in _BUDGETS:
        for rows in range(_MOST_ROWS, fewest_rows - 1, -1):
            values = sum(planes.number * planes.cells(rows) for planes in held)
            if (values + _OVERHEAD) * real_bytes // 4 > registers:
                continue
            for warps, band in itertools.product((8, 4, 2, 1), _bands(search)):
                shared_bytes = real_bytes * _staged_values(staged, warps * rows, band)
                yield Strips(rows, warps, inset, band, registers, shared_bytes)


def _bands(search: Sides) -> list[tuple[int, int, int]]:
    """The search window in more and more parts."""
    _, height, width = search
    if width > _WIDEST_BAND:
        return [(1, 1, _WIDEST_BAND)]
    heights = {ceil_div(height, parts) for parts in range(1, height + 1)}
    return [(1, each, width) for each in sorted(heights, reverse=True)]


def _staged_values(staged: Sequence[Planes], rows: int, band: Sides) -> int:
    """As `Tile` lays them out."""
    pitch = LANES + band[2] - 1
    cells = (planes.cells(rows + band[1] - 1) * pitch for planes in staged)
    return sum(p.number * 4 * math.ceil(n / 4) for p, n in zip(staged, cells, strict=True))
