"""Arrays that lie on disk, of which only the part in use takes memory."""

import errno
import io
import itertools
import math
import mmap
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

# Files and arrays of more bytes than this stay on disk.
LARGE = 2**25
CHANGED = "it changed while it was being denoised; run the job again"
_ALIGNMENT, _WORTH_A_READ = 16, 2**20


class _SourceMapping(mmap.mmap):
    """It gives an input's values their addresses. They are read from `descriptor`, since touching a
    mapping kills the process if its file has been cut short."""

    descriptor: int


def open_regular(path: Path) -> BinaryIO:
    if path.exists() and not path.is_file():
        raise OSError("it is not a regular file, or a folder that can be listed")
    return path.open("rb") if path.stat().st_size > LARGE else io.BytesIO(path.read_bytes())


def size_of(file: BinaryIO) -> int:
    return file.seek(0, os.SEEK_END)


def read_at(file: BinaryIO, offset: int, count: int = -1) -> bytes:
    file.seek(offset)
    return file.read(count)


def view(file: BinaryIO, offset: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return part of a source as a read-only array, which must be read through `copy`."""
    if isinstance(file, io.BytesIO):
        return np.ndarray(shape, dtype, file.getvalue(), offset)
    mapping = _SourceMapping(file.fileno(), 0, access=mmap.ACCESS_READ)
    mapping.descriptor = os.dup(file.fileno())
    weakref.finalize(mapping, os.close, mapping.descriptor)
    return np.ndarray(shape, dtype, mapping, offset)


def bytes_in(shape: tuple[int, ...], dtype: DTypeLike) -> int:
    return math.prod(shape) * np.dtype(dtype).itemsize


def allocate(shape: tuple[int, ...], dtype: DTypeLike, folder: Path) -> Array:
    """An empty array. A large one lies in `folder`, in a file that ends with the process."""
    if bytes_in(shape, dtype) <= LARGE:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile(dir=folder) as file:
        return mapped(file, shape, dtype, folder)


def allocate_all(
    kinds: Sequence[tuple[tuple[int, ...], np.dtype[Any]]],
    where: Path | Callable[[tuple[int, ...], DTypeLike], Array],
) -> list[Array]:
    """Return empty arrays of these shapes and types, all in one piece of memory or one file.

    `where` is a folder, as for `allocate`, or a function that makes that piece.
    """
    sizes = (-(-bytes_in(*kind) // _ALIGNMENT) * _ALIGNMENT for kind in kinds)
    starts = [0, *itertools.accumulate(sizes)]
    shape = (starts[-1],)
    piece = allocate(shape, np.uint8, where) if isinstance(where, Path) else where(shape, np.uint8)
    return [np.ndarray(*kind, piece.data, at) for kind, at in zip(kinds, starts, strict=False)]


def mapped(file: IO[bytes], shape: tuple[int, ...], dtype: DTypeLike, folder: Path) -> Array:
    """An array in a file of that folder, which keeps what it holds and grows to its size."""
    size = bytes_in(shape, dtype)
    if size - file.seek(0, os.SEEK_END) > shutil.disk_usage(folder).free:
        raise OSError(errno.ENOSPC, f"{folder} has no room for {size:,} bytes of working space")
    # Writing to a mapped hole in a full disk would kill the process.
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
    file.truncate(size)
    return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), size))


def flush(array: Array) -> None:
    if (mapping := _mapping(array)) is not None:
        mapping.flush()


def copy(target: Array, source: Array) -> None:
    """`target[...] = source`, with little of either in memory at a time."""
    spans = [_spans(array) for array in (target, source) if _mapping(array) is not None]
    widest = max(spans, key=sum, default=[])
    # All the bytes between an input's first value and its last are read, so gaps are worth a cut.
    is_input = isinstance(_mapping(source), _SourceMapping)
    has_gaps = is_input and sum(_spans(source)) > _WORTH_A_READ + 2 * source.nbytes
    if has_gaps or sum(widest) > LARGE:
        widest = _spans(source) if has_gaps else widest
        axis = widest.index(max(widest))
        halves = (np.array_split(array, 2, axis) for array in (target, source))
        for target_half, source_half in zip(*halves, strict=True):
            copy(target_half, source_half)
        return
    target[...] = _read_from_file(source)
    for mapping in map(_mapping, (target, source)):
        if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)


def _read_from_file(array: Array) -> Array:
    mapping = _mapping(array)
    # Windows has no pread, but doesn't let a mapped file shrink either.
    if not (isinstance(mapping, _SourceMapping) and hasattr(os, "pread") and array.size):
        return array
    before = sum(span for span, step in zip(_spans(array), array.strides, strict=True) if step < 0)
    start = array.ctypes.data - np.frombuffer(mapping, np.uint8).ctypes.data - before
    length = sum(_spans(array)) + array.itemsize
    content = os.pread(mapping.descriptor, length, start)
    if len(content) < length:
        raise OSError(CHANGED)
    return np.ndarray(array.shape, array.dtype, content, before, array.strides)


def load(source: Array) -> Array:
    """A copy in memory, in C order and in this machine's byte order."""
    loaded = np.empty(source.shape, source.dtype.newbyteorder("="))
    copy(loaded, source)
    return loaded


def pieces(array: Array) -> Iterator[bytes]:
    """Its bytes, in C order."""
    if array.nbytes <= LARGE:
        yield load(array).astype(array.dtype, copy=False).tobytes()
        return
    for part in np.array_split(array, 2) if len(array) > 1 else array:
        yield from pieces(part)


def _spans(array: Array) -> list[int]:
    return [(n - 1) * abs(stride) for n, stride in zip(array.shape, array.strides, strict=True)]


def _mapping(array: Any) -> mmap.mmap | None:
    while isinstance(array, (np.ndarray, memoryview)):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return array if isinstance(array, mmap.mmap) else None
