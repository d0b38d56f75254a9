"""The grid of chunks in a Zarr or HDF5 array, and the parts of it that were written."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..paging import Array

Box = tuple[slice, ...]

_BLOCK_BYTES, _MOST_CHUNKS_IN_BLOCK = 2**24, 2**10
# A box is cut at its gaps if it has more than this many chunks for each written one.
_SPARSE = 8


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, length) for length in shape)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def within(box: Box, outer: Box) -> Box:
    """Return a box's place counted from the start of another."""
    return tuple(
        slice(inner.start - span.start, inner.stop - span.start)
        for inner, span in zip(box, outer, strict=True)
    )


def grid(box: Box, sides: Sequence[int]) -> Iterator[Box]:
    spans = (
        [slice(start, min(start + side, span.stop)) for start in range(span.start, span.stop, side)]
        for span, side in zip(box, sides, strict=True)
    )
    return itertools.product(*spans)


def blocks(box: Box, chunk: Sequence[int], itemsize: int) -> Iterator[Box]:
    """Cut a box into blocks of whole chunks, each as large as fits in a little memory."""
    sides = list(chunk)
    room = max(_BLOCK_BYTES // (math.prod(chunk) * itemsize), 1)
    room = min(room, _MOST_CHUNKS_IN_BLOCK) if math.prod(chunk) > 1 else room
    for axis, length in reversed(list(enumerate(shape_of(box)))):
        count = min(room, -(-length // chunk[axis]))
        sides[axis], room = count * chunk[axis], room // count
    return grid(box, sides)


def written_boxes(shape: Sequence[int], chunk: Sequence[int], written: Array) -> list[Box]:
    """Return boxes that hold all the written chunks, whose places in the grid are given as rows.

    That is the whole array, unless most of it is unwritten.
    """
    if math.prod(-(-np.array(shape, object) // chunk)) <= _SPARSE * len(written):
        return [whole(shape)]
    return [
        tuple(
            slice(int(start * side), int(min(stop * side, length)))
            for start, stop, side, length in zip(
                cells.min(0), cells.max(0) + 1, chunk, shape, strict=True
            )
        )
        for cells in _clusters(written)
    ]


def _clusters(cells: Array) -> Iterator[Array]:
    if math.prod(map(int, np.ptp(cells, axis=0) + 1)) > _SPARSE * len(cells):
        for axis in range(cells.shape[1]):
            cells = cells[cells[:, axis].argsort(kind="stable")]
            if len(gaps := np.flatnonzero(np.diff(cells[:, axis]) > 1)):
                for part in np.split(cells, gaps + 1):
                    yield from _clusters(part)
                return
    yield cells
