"""MRC. mrcfile reads the header, which is written back as it was but for its statistics."""

import contextlib
import gzip
import io
import math
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile import utils
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.mrcinterpreter import MrcInterpreter

from .. import axes, paging, readback
from ..paging import Array
from ..picture import BadFile, Picture, ReadOptions, check_length
from ..stack import Stack
from . import chunks

_GZIP = b"\x1f\x8b"
# Deflate packs at most so many bytes into one.
_MOST_PACKED = 1032
# IMOD marks its files with a stamp, which is followed by flags.
_IMOD_AT, _IMOD_STAMP, _SIGNED_BYTES, _TWO_PIXELS_IN_BYTE = 152, 1146047817, 1, 16
_STACK_SUFFIXES = (".mrcs", ".mrcs.gz", ".st", ".ali")
_IMAGE_STACK = 0


class _HeaderOnly(MrcInterpreter):
    """mrcfile would allocate whatever size the extended header is said to have."""

    def _read_extended_header(self) -> None:
        self._extended_header = None


def read(paths: list[Path], options: ReadOptions) -> Picture:
    (path,) = paths
    with _opened(path) as file:
        header = _header(file.read(HEADER_DTYPE.itemsize))
        shape, dtype = utils.data_shape_from_header(header), _type_of(header)
        offset, is_packed = header.nbytes + int(header.nsymbt), isinstance(file, gzip.GzipFile)
        if header.nsymbt < 0 or math.prod(shape[:-2]) != header.nz:
            raise BadFile("its MRC header is damaged: its sizes contradict each other")
        is_stack = header.ispg == _IMAGE_STACK or path.name.lower().endswith(_STACK_SUFFIXES)
        # A stack may hold particles or tilts, which must not be averaged with each other.
        names = ("tyx" if is_stack else "nzyx")[-len(shape) :]
        letters = axes.of_array(shape, options, names, is_time_declared=False)
        check_length(path.stat().st_size * (_MOST_PACKED if is_packed else 1), offset, shape, dtype)
        if is_packed:
            values = _unpacked(file, offset, paging.allocate(shape, dtype, options.scratch))
        else:
            values = paging.view(file, offset, shape, dtype)
    stack = Stack(values, letters, byte_order=header.mode.dtype.byteorder)
    return Picture("mrc", [stack], source=(path, header, offset, is_packed))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        is_packed = file.read(len(_GZIP)) == _GZIP
        file.seek(0)
        yield gzip.GzipFile(fileobj=file) if is_packed else file


def _header(start: bytes) -> Any:
    """Older programs leave out the marks that mrcfile warns of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _HeaderOnly(io.BytesIO(start), permissive=True, header_only=True).header


def _type_of(header: Any) -> np.dtype[Any]:
    try:
        dtype = utils.data_dtype_from_header(header)
    except ValueError:
        raise BadFile(f"it is no MRC file, or its mode {header.mode} is not supported") from None
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_AT)
    if dtype != np.int8:
        return dtype
    if stamp == _IMOD_STAMP and flags & _TWO_PIXELS_IN_BYTE:
        raise BadFile("two 4-bit pixels in each byte are not supported; unpack it with IMOD first")
    # Before 2014 most programs wrote unsigned bytes, which the header's range then shows.
    is_unsigned = header.dmin >= 0 and header.dmax > np.iinfo(dtype).max
    if stamp == _IMOD_STAMP:
        is_unsigned = not flags & _SIGNED_BYTES
    return np.dtype(np.uint8) if is_unsigned else dtype


def _unpacked(file: Any, offset: int, values: Array) -> Array:
    file.seek(offset)
    for part in _parts(values):
        content = file.read(part.nbytes)
        if len(content) < part.nbytes:
            raise BadFile("it is truncated: it has fewer values than it declares")
        paging.copy(part, np.frombuffer(content, values.dtype))
    while file.read(paging.LARGE):  # the checksum is at the end
        pass
    return values


def _parts(values: Array) -> Iterator[Array]:
    flat = values.reshape(-1)
    return (
        flat[block]
        for block in chunks.blocks(chunks.whole(flat.shape), (1,), np.dtype(complex).itemsize)
    )


def write(picture: Picture, paths: list[Path]) -> None:
    (path,), (source, header, offset, is_packed) = paths, picture.source
    result, header = picture.stacks[0].result, header.copy()
    if source_bytes := picture.stacks[0].source_bytes:
        header.mode = utils.mode_from_dtype(result.dtype)
    _update_statistics(header, result)
    picture.changes.append("dmin, dmax, dmean and rms: those of the result")
    with _opened(source) as old, path.open("wb") as plain:
        file: Any = gzip.GzipFile("", "wb", 3, plain, mtime=0) if is_packed else plain
        with file:
            file.write(header.tobytes())
            old.seek(header.nbytes)
            for start in range(header.nbytes, offset, paging.LARGE):
                file.write(old.read(min(paging.LARGE, offset - start)))
            file.writelines(paging.pieces(result))
            old.seek(offset + (source_bytes or result.nbytes))
            shutil.copyfileobj(old, file)
    readback.check(picture, "MRC", lambda options: read([path], options), path.parent)


def _update_statistics(header: Any, values: Array) -> None:
    """As mrcfile's `update_header_stats`, but a part at a time, and of the finite values."""
    parts = []
    for part in map(paging.load, _parts(values)):
        part = part[np.isfinite(part)].astype(np.result_type(part.dtype, float))
        if part.size:
            parts.append((part.size, part.mean(), part.var(), part.real.min(), part.real.max()))
    if not parts:
        return
    counts, means, variances, lows, highs = map(np.array, zip(*parts, strict=True))
    mean = np.average(means, weights=counts)
    header.rms = math.sqrt(np.average(variances + abs(means - mean) ** 2, weights=counts))
    if values.dtype.kind != "c":
        header.dmin, header.dmax, header.dmean = lows.min(), highs.max(), mean
