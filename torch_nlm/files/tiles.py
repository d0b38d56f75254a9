"""Cutting an image that is too large for memory into overlapping tiles."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..core.tiling import TILE_VALUES, Halo, span
from .stack import Stack

# A volume of few channels is denoised whole up to this many values, and its tiles have no more.
MOST_VALUES = 2**24
# Only this many channels count toward that limit. With more, a tile would be nearly all halo, so it
# has up to this factor more values.
_COUNTED_CHANNELS, _MOST_RAISED = 8, 8
# Denoising in float32 takes this many bytes for each value that is being filtered at once, and for
# each further one. `benchmarks/chunks.py memory` measures them.
_BYTES_IN_TILE, _BYTES_BEYOND = 170, 30
# A long video at the balanced level takes this many bytes for each value of one frame. By default
# it may take this many megabytes, which hold frames of 2048x2048.
_BYTES_IN_FRAME, _VIDEO_MEGABYTES = 1300, 6000
# A halo is at most this fraction of a tile's side, so that it costs at most about three times the
# core.
_WIDEST_HALO = 1 / 6
_COLOURS = 4


class Tile(NamedTuple):
    """Indices of (C, D, H, W) or (C, H, W): the tile with its halo, its core, and the core's
    place."""

    outer: tuple[slice, ...] = ()
    inner: tuple[slice, ...] = ()
    target: tuple[slice, ...] = ()


def most_values(stack: Stack, megabytes: float | None) -> float:
    """Return the most values in a tile, under a limit on the working memory or without one.

    An ordinary picture is never cut, since it does better if its noise is measured across all of
    it.
    """
    channels, is_wide = stack.shape[0], _is_wide(stack)
    if stack.dims == 2 and channels <= _COLOURS and not stack.is_chunked:
        return math.inf
    if megabytes is not None:
        room = 1e6 * megabytes / (1 + is_wide)
        in_tile = min(room / _BYTES_IN_TILE, TILE_VALUES["cpu"])
        return in_tile + (room - in_tile * _BYTES_IN_TILE) / _BYTES_BEYOND
    return MOST_VALUES * min(max(channels / _COUNTED_CHANNELS, 1), _MOST_RAISED) / (1 + is_wide)


def holds_frames(stack: Stack, megabytes: float | None) -> bool:
    """Return whether the frames that a video needs at once fit in the working memory."""
    needed = _BYTES_IN_FRAME * math.prod(stack.shape) * (1 + _is_wide(stack))
    return needed <= 1e6 * (megabytes or _VIDEO_MEGABYTES)


def _is_wide(stack: Stack) -> bool:
    """Return whether it is denoised in float64."""
    dtype = stack.values.dtype
    return dtype.itemsize > 4 or (dtype.kind in "iu" and dtype.itemsize == 4)


def cut(shape: tuple[int, ...], halos: Sequence[Halo], most: float) -> Iterator[Tile]:
    """Cut tiles that are as near to cubes as they can be, so that the halos cost least.

    They give the whole image's result, unless a halo is too wide for tiles of this size.
    """
    channels, *size = shape
    side = _side(size, most / channels)
    halos = [_within(halo, side) for halo in halos]
    counts = [1] * len(size)
    while True:
        axes = [_along(*axis) for axis in zip(size, counts, halos, strict=True)]
        sides = [max(outer.stop - outer.start for outer, *_ in spans) for spans in axes]
        can_be_cut = [axis for axis, n in enumerate(size) if counts[axis] < n]
        if channels * math.prod(sides) <= most or not can_be_cut:
            break
        axis = max(can_be_cut, key=sides.__getitem__)
        counts[axis] += 1 + counts[axis] // 16
    for spans in itertools.product([(slice(None),) * 3], *axes):
        yield Tile(*zip(*spans, strict=True))


def _side(size: Sequence[int], pixels: float) -> float:
    """Return the side of a tile of this many pixels, along the axes that it doesn't span."""
    shortest, *others = sorted(size)
    side = pixels ** (1 / len(size))
    return _side(others, pixels / shortest) if others and shortest < side else side


def _within(halo: Halo, side: float) -> Halo:
    widest = int(_WIDEST_HALO * side)
    period = halo.period if halo.period <= widest else 1
    return Halo(min(halo.reach, widest), period)


def _along(length: int, count: int, halo: Halo) -> list[tuple[slice, slice, slice]]:
    reach = halo.reach
    # The first and the last tile have a halo on one side only, and so more room for their cores.
    even = [reach + (length - 2 * reach) * i // count for i in range(1, count)]
    cuts = {min(halo.start_for(at) + reach, length) for at in even}
    ends = sorted({0, *cuts, length})
    return [span(length, lo, hi, reach) for lo, hi in itertools.pairwise(ends)]
