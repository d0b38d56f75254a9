"""Arrays that are kept in chunks, as Zarr's and HDF5's are: to working copies, and back.

Each chunk is thus read once and written once, whatever the shape of the bricks.
"""

import fnmatch
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .. import axes, paging
from ..paging import Array
from ..picture import BadFile, NotAPicture, Picture, ReadOptions
from ..stack import Stack

_NODATA_NAMES = ("_FillValue", "missing_value", "nodata")
_BLOCK_BYTES, _MOST_CHUNKS_IN_BLOCK = 2**24, 2**10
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


def blocks(
    shape: Sequence[int], chunk: Sequence[int], itemsize: int
) -> Iterator[tuple[slice, ...]]:
    """Of whole chunks, and as large as fits in a little memory."""
    sides = list(chunk)
    room = max(_BLOCK_BYTES // (math.prod(chunk) * itemsize), 1)
    room = min(room, _MOST_CHUNKS_IN_BLOCK) if math.prod(chunk) > 1 else room
    for axis in reversed(range(len(shape))):
        count = min(room, -(-shape[axis] // chunk[axis]))
        sides[axis], room = count * chunk[axis], room // count
    return _grid(shape, sides)


def _grid(shape: Sequence[int], sides: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    spans = (
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for length, side in zip(shape, sides, strict=True)
    )
    return itertools.product(*spans)


def _unit(array: Any) -> tuple[int, ...]:
    """What is read or written at once."""
    return getattr(array, "shards", None) or array.chunks or (1,) * len(array.shape)


def values_in_chunk(array: Any) -> int:
    return math.prod(_unit(array))


def _blocks_of(array: Any) -> Iterable[tuple[slice, ...]]:
    return blocks(array.shape, _unit(array), array.dtype.itemsize)


def add_stack(
    picture: Picture,
    name: str,
    array: Any,
    names: Sequence[object],
    fill: Any,
    options: ReadOptions,
) -> Stack:
    """`names` are those of its axes, and `fill` is what an unwritten chunk is read as."""
    shape, chunk = tuple(map(int, array.shape)), array.chunks
    letters = axes.of_array(shape, options, names)
    options.admit(values_in_chunk(array))
    values = paging.allocate(shape, array.dtype, options.scratch)
    stack = Stack(values, letters, source=name, is_chunked=True)
    _read_conventions(stack, array.attrs)
    can_be_blank = chunk and math.prod(chunk) >= _FEWEST_IN_BLANK and fill is not None
    blank = []
    for block in _blocks_of(array):
        part = np.asarray(array[block])
        paging.copy(values[block], part)
        if can_be_blank:
            blank += [(block, at) for at in _grid(part.shape, chunk) if _is_all(part[at], fill)]
    if blank:
        _mask(stack, blank, options)
        told = f"{len(blank):,} chunks of {name or 'it'} are unwritten or hold only the fill value"
        picture.warnings.append(f"{told}, and are left so")
    picture.stacks.append(stack)
    return stack


def _is_all(values: Array, fill: Any) -> bool:
    def is_fill(part: Array) -> Any:
        return (part == fill) | (np.isnan(part) & np.isnan(fill))

    return bool(is_fill(values.flat[0]) and is_fill(values).all())


def _mask(stack: Stack, parts: list[tuple[Any, Any]], options: ReadOptions) -> None:
    """A pixel is masked if it is in one of these parts of blocks, in any channel."""
    channels = stack.axes.find("C")
    shape = tuple(1 if at == channels else n for at, n in enumerate(stack.values.shape))
    stack.valid = valid = paging.allocate(shape, bool, options.scratch)
    paging.copy(valid, np.broadcast_to(True, shape))
    for block, inner in parts:
        where = [
            slice(None) if axis == channels else slice(b.start + i.start, b.start + i.stop)
            for axis, (b, i) in enumerate(zip(block, inner, strict=True))
        ]
        target = valid[tuple(where)]
        paging.copy(target, np.broadcast_to(False, target.shape))


def _read_conventions(stack: Stack, attributes: Mapping[str, Any]) -> None:
    """Those of netCDF's CF, which HDF5 and Zarr files often follow."""

    def number(name: str) -> float | None:
        value = np.asarray(attributes.get(name))
        return float(value.item()) if value.size == 1 and value.dtype.kind in "iuf" else None

    stack.nodata = next((n for n in map(number, _NODATA_NAMES) if n is not None), None)
    stack.scaling = (number("scale_factor") or 1.0, number("add_offset") or 0.0)
    stack.holds_labels = "flag_values" in attributes or "flag_masks" in attributes


def write(array: Any, values: Array) -> None:
    for block in _blocks_of(array):
        array[block] = paging.load(values[block])
