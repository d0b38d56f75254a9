"""Arrays that are kept in chunks, as Zarr's and HDF5's are: to working copies, and back.

Each chunk is thus read once and written once, whatever the shape of the tiles.
"""

import fnmatch
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import axes, paging
from ..paging import Array
from ..picture import BadFile, NotAPicture, Picture, ReadOptions
from ..stack import Stack
from . import chunks, conventions
from .chunks import Box

# A lossy codec changes values by less than this fraction of their deviation, unlike an overflow.
_MOST_LOST = 0.25
# A chunk with fewer values than this may well be constant by chance.
_FEWEST_IN_BLANK = 64
_NAMES_SHOWN = 8


def is_image(array: Any) -> bool:
    return array.dtype.kind in "iufc" and len(array.shape or ()) >= 2 and 0 not in array.shape


def no_picture(array: Any) -> NotAPicture:
    return NotAPicture(f"expected numbers on 2 or more axes, got {array.dtype} of {array.shape}")


def matching(arrays: Mapping[str, Any], pattern: str) -> list[str]:
    images, pattern = (
        [name for name, array in arrays.items() if is_image(array)],
        pattern.strip("/"),
    )
    return [pattern] if pattern in images else fnmatch.filter(images, pattern)


def chosen(arrays: Mapping[str, Any], patterns: Sequence[str]) -> list[str]:
    """The names that the user gave, each of which has to match an image."""
    images = matching(arrays, "*")
    listed = [f"{name} {arrays[name].shape}" for name in images[:_NAMES_SHOWN]]
    has = ", ".join(listed + ["and more"] * (len(images) > _NAMES_SHOWN)) or "none"
    if not patterns:
        raise BadFile(f"name the arrays to denoise with --dataset; it has {has}")
    found: list[str] = []
    for pattern in patterns:
        if not (names := matching(arrays, pattern)):
            raise BadFile(f"it has no array of pictures named {pattern}; it has {has}")
        found += names
    return list(dict.fromkeys(found))


class Source(NamedTuple):
    """An array to be read.

    Attributes:
        axes: The names of its axes, if it has any.
        fill: What an unwritten chunk is read as.
        written: A row for each chunk or shard that is stored, with its place in their grid. None
            if the array has no chunks.
    """

    name: str
    array: Any
    attributes: Mapping[str, Any]
    axes: Sequence[object]
    fill: Any
    written: Array | None


class Place(NamedTuple):
    """Where a stack lies. `written` has the grid places of its chunks, unless all are written."""

    name: str
    box: Box
    written: frozenset[tuple[int, ...]] | None


def unit_of(array: Any) -> tuple[int, ...]:
    """Return the shape of what is stored in one piece."""
    return getattr(array, "shards", None) or array.chunks or (1,) * len(array.shape)


def values_in_chunk(array: Any) -> int:
    return math.prod(array.chunks or ())


def read(picture: Picture, sources: list[Source], options: ReadOptions) -> None:
    """Add a stack for each array, or for each written part of an array that is mostly unwritten."""
    parts = [part for source in sources for part in _parts(source, options)]
    kinds = [
        (chunks.shape_of(place.box), conventions.value_type(source.array.dtype, source.attributes))
        for source, _, place in parts
    ]
    blanks = []
    for (source, letters, place), values in zip(
        parts, paging.allocate_all(kinds, options.scratch), strict=True
    ):
        stack = Stack(values, letters, source=place, is_chunked=True)
        conventions.describe(stack, source.array.dtype, source.attributes)
        picture.stacks.append(stack)
        blanks.append(_load(source, place.box, values))
    _mask(picture.stacks, blanks, options)
    filled = Counter[str]()
    for (source, _, place), blank in zip(parts, blanks, strict=True):
        filled[source.name] += _chunk_count(source.array, place.box) - len(blank)
    for source in sources:
        if (
            count := _chunk_count(source.array, chunks.whole(source.array.shape))
            - filled[source.name]
        ):
            told = f"{count:,} chunks of {source.name or 'it'} are unwritten or hold only the fill"
            picture.warnings.append(f"{told} value, and are left so")


def _chunk_count(array: Any, box: Box) -> int:
    sides = zip(chunks.shape_of(box), array.chunks or array.shape, strict=True)
    return math.prod(-(-length // side) for length, side in sides)


def _parts(source: Source, options: ReadOptions) -> list[tuple[Source, str, Place]]:
    shape, unit = tuple(map(int, source.array.shape)), list(unit_of(source.array))
    letters = axes.of_array(shape, options, source.axes)
    options.check_size(values_in_chunk(source.array))
    if source.written is None:
        return [(source, letters, Place(source.name, chunks.whole(shape), None))]
    cells = source.written[(source.written * unit < shape).all(1)]
    is_full = len(cells) == math.prod(
        -(-length // side) for length, side in zip(shape, unit, strict=True)
    )
    written = None if is_full else frozenset(map(tuple, cells.tolist()))
    if "C" in letters:  # Channels stay together.
        cells[:, letters.index("C")], unit[letters.index("C")] = 0, shape[letters.index("C")]
    boxes = chunks.written_boxes(shape, unit, np.unique(cells, axis=0)) if len(cells) else []
    return [(source, letters, Place(source.name, box, written)) for box in boxes]


def _load(source: Source, box: Box, values: Array) -> list[Box]:
    """Copy a box of the array into `values`. Return the chunks there that hold only the fill."""
    array, blank = source.array, list[Box]()
    can_be_blank = values_in_chunk(array) >= _FEWEST_IN_BLANK and source.fill is not None
    for block in chunks.blocks(box, array.chunks or unit_of(array), values.itemsize):
        part = np.asarray(array[block])
        paging.copy(values[chunks.within(block, box)], part.view(values.dtype))
        for chunk in chunks.grid(block, array.chunks) if can_be_blank else ():
            if _is_all(part[chunks.within(chunk, block)], source.fill):
                blank.append(chunks.within(chunk, box))
    return blank


def _is_all(values: Array, fill: Any) -> bool:
    def is_fill(part: Array) -> Any:
        return (part == fill) | (np.isnan(part) & np.isnan(fill))

    return bool(is_fill(values.flat[0]) and is_fill(values).all())


def _mask(stacks: list[Stack], blanks: list[list[Box]], options: ReadOptions) -> None:
    """Mask the pixels that lie in a blank chunk of any channel."""
    boxes = map(_masking_boxes, stacks, blanks)
    masked = [(stack, own) for stack, own in zip(stacks, boxes, strict=True) if own]
    kinds = [
        (chunks.shape_of(_in_one_channel(s, chunks.whole(s.values.shape))), np.dtype(bool))
        for s, _ in masked
    ]
    for (stack, own), valid in zip(
        masked, paging.allocate_all(kinds, options.scratch), strict=True
    ):
        stack.valid = valid
        paging.copy(valid, np.broadcast_to(True, valid.shape))
        for box in own:
            paging.copy(valid[box], np.broadcast_to(False, chunks.shape_of(box)))


def _masking_boxes(stack: Stack, blank: list[Box]) -> list[Box]:
    """A channel that is blank all over doesn't mask the others."""
    at, pixels = stack.axes.find("C"), stack.values.size // stack.shape[0]
    by_channel: dict[int, list[Box]] = {}
    for box in blank:
        by_channel.setdefault(box[at].start if at >= 0 else 0, []).append(
            _in_one_channel(stack, box)
        )
    return [
        box
        for boxes in by_channel.values()
        if at < 0 or sum(math.prod(chunks.shape_of(box)) for box in boxes) < pixels
        for box in boxes
    ]


def _in_one_channel(stack: Stack, box: Box) -> Box:
    return tuple(
        slice(0, 1) if axis == "C" else span for axis, span in zip(stack.axes, box, strict=True)
    )


def results(stack: Stack, array: Any) -> Iterator[tuple[Box, Array]]:
    """Yield the stack's result in pieces, each with its place in the array.

    Chunks that were never written are left out.
    """
    place, unit = stack.source, unit_of(array)

    def is_written(piece: Box) -> bool:
        cell = tuple(span.start // side for span, side in zip(piece, unit, strict=True))
        return cell in place.written

    for block in chunks.blocks(place.box, unit, stack.result.itemsize):
        pieces = [block]
        if place.written is not None and not all(map(is_written, chunks.grid(block, unit))):
            pieces = list(filter(is_written, chunks.grid(block, unit)))
        for piece in pieces:
            values = paging.load(stack.result[chunks.within(piece, place.box)])
            yield piece, values.view(array.dtype.newbyteorder("="))


def check_written(
    picture: Picture, name: str, array: Any, pieces: Iterable[tuple[Box, Array]]
) -> None:
    """Read pieces back from a draft. A lossy codec is named, and any other difference fails."""
    for box, values in pieces:
        stored = np.asarray(array[box])
        if np.array_equal(stored, values, equal_nan=True):
            continue
        known = np.isfinite(values)
        wanted = values[known].astype(np.result_type(values.dtype, float))
        if not abs(stored[known] - wanted).mean() <= _MOST_LOST * (wanted.std() or abs(wanted[0])):
            raise BadFile(f"the codec of {name or 'its array'} can't store the denoised values")
        picture.warnings.append(f"the codec of {name or 'its array'} is lossy, and was used again")
