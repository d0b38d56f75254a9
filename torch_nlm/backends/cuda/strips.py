"""Fitting the register kernels of the windowed op (csrc/cuda/strips.cuh) to a problem."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from ..contract import Sides
from .launch import LANES, MOST_REGISTERS, ceil_div, tiles

WARPS = 4
# Under these limits on a thread's registers, a multiprocessor holds four, three or two blocks.
_BLOCKS_BY_REGISTERS = {128: 4, 168: 3, MOST_REGISTERS: 2}
_MOST_ROWS = 8
# This many registers hold addresses, counters and values in flight.
_OVERHEAD = 17
_FEWEST_USEFUL_LANES = 8
_WIDEST_BAND = 65
# On an H100, the time is about proportional to one plus the first number over the resident blocks,
# and staging a band takes as long as the second number of offsets.
_STALLS, _STAGING = 1.7, 5


class Planes(NamedTuple):
    """A number of values for each pixel of a column with this margin."""

    number: int
    margin: Sides = (0, 0, 0)

    def cells(self, rows: int) -> int:
        return (2 * self.margin[0] + 1) * (rows + 2 * self.margin[1])


class Strips(NamedTuple):
    """`inset` lanes at either end of a warp give no output."""

    rows: int
    inset: int
    band: tuple[int, int, int]
    registers: int
    shared_bytes: int

    def blocks(self, size: Sides) -> int:
        return tiles(size, WARPS * self.rows, LANES - 2 * self.inset)


def fit(
    held: Sequence[Planes], staged: Sequence[Planes], search: Sides, real_bytes: int, limit: int
) -> Strips | None:
    """Return the fastest strips for planes that are held in registers and staged in shared memory.

    More rows share more of their work, and taller bands are staged less often. But both leave room
    for fewer blocks in a multiprocessor's registers and in its `limit` of shared bytes.
    """
    inset = max(planes.margin[2] for planes in staged)
    if LANES - 2 * inset < _FEWEST_USEFUL_LANES:
        return None
    options = []
    sizes = _BLOCKS_BY_REGISTERS.items(), range(1, _MOST_ROWS + 1), _bands(search)
    for (registers, blocks), rows, band in itertools.product(*sizes):
        values = _OVERHEAD + sum(planes.number * planes.cells(rows) for planes in held)
        shared_bytes = real_bytes * _staged_values(staged, WARPS * rows, band)
        if values * real_bytes // 4 <= registers and shared_bytes <= limit:
            stalls = 1 + _STALLS / min(blocks, limit // shared_bytes)
            time = values / rows * stalls * (1 + _STAGING / math.prod(band))
            options.append((time, Strips(rows, inset, band, registers, shared_bytes)))
    return min(options)[1] if options else None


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
