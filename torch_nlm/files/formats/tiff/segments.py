"""Whether a TIFF's strips and tiles are all there, and are what their page declares.

tifffile fills in what is missing, and lets a codec allocate whatever its own header asks for.
"""

import bisect
import io
import math
from collections.abc import Iterator
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile
from PIL import Jpeg2KImagePlugin

from ... import paging
from ...paging import Array
from ...picture import BadFile

DAMAGED = "the TIFF data is truncated or damaged"
UNCOMPRESSED, _JPEG, _LERC = 1, 7, 34887
_JPEG_2000 = (33003, 33004, 33005, 34712)
# Other codecs that have a header of their own: PNG, JPEG XR, WebP, JPEG XL and LERC.
_IMAGE_CODECS = (34933, 34934, 22610, 50001, 50002, 52546, _LERC)
_END_OF_JPEG = b"\xff\xd9"
# Tiles that are no larger than their page cover at most so many times its pixels.
_MOST_PADDING = 4
_SAMPLES_IN_PIXEL = 4


def pixel_count(page: Any) -> int:
    """What counts against the limit: the page, or its tiles where those are far larger."""
    pixels = page.imagelength * page.imagewidth
    if page.is_tiled:
        tile = page.tiledepth * page.tilelength * page.tilewidth
        pixels = max(pixels, tile, tile * math.prod(_grid(page)) // _MOST_PADDING)
    return int(pixels * -(-page.samplesperpixel // _SAMPLES_IN_PIXEL))


def segment_size(page: Any) -> tuple[int, int]:
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return page.rowsperstrip or page.imagelength, page.imagewidth


def _grid(page: Any) -> tuple[int, int]:
    rows, columns = segment_size(page)
    if min(rows, columns, page.imagelength, page.imagewidth) < 1:
        raise BadFile(f"{DAMAGED}: a page, or its tiles, have no rows or no columns")
    return -(-page.imagelength // rows), -(-page.imagewidth // columns)


def regions(page: Any) -> Iterator[tuple[slice, slice, slice]]:
    """Where each segment lies, in (H, W, samples)."""
    (rows, columns), is_planar = segment_size(page), page.shaped[0] > 1
    for sample, row, column in np.ndindex(page.shaped[0], *_grid(page)):
        yield (
            slice(row * rows, (row + 1) * rows),
            slice(column * columns, (column + 1) * columns),
            slice(sample, sample + 1) if is_planar else slice(None),
        )


def boundaries(pages: list[Any], length: int) -> list[int]:
    """Byte counts can't be trusted: a segment ends, at the latest, where anything else begins."""
    starts = {start for page in pages for start in (page.offset, *page.dataoffsets)}
    starts |= {tag.valueoffset for page in pages for tag in page.tags}
    return sorted({*starts, length})


def room_at(start: int, boundaries: list[int]) -> int:
    place = bisect.bisect_right(boundaries, start)
    return boundaries[place] - start if place < len(boundaries) else 0


def check_whole(pages: list[Any], length: int) -> None:
    ends = boundaries(pages, length)
    for page in pages:
        needed = page.shaped[0] * math.prod(_grid(page))
        listed = min(len(page.dataoffsets), len(page.databytecounts))
        if listed < needed:
            kind = "tiles" if page.is_tiled else "strips"
            raise BadFile(
                f"{DAMAGED}: a page has {listed:,} of the {needed:,} {kind} that it needs"
            )
        # tifffile reads such a page in one go, whatever its byte count, which is often wrong.
        is_one_run = listed == 1 and page.is_contiguous
        for start, count in zip(page.dataoffsets, page.databytecounts, strict=False):
            if is_one_run and start and count < page.nbytes:
                count = page.nbytes if page.nbytes <= room_at(start, ends) else math.inf
            if start + count > length or bool(start) != bool(count):
                raise BadFile(f"{DAMAGED}: the pixels at byte {start:,} are not all there")


def is_sparse(page: Any) -> bool:
    """Whether it has segments that were never written, as GDAL leaves empty ones."""
    return not all(page.dataoffsets)


def written(page: Any) -> Array:
    """(H, W, 1): False in such segments."""
    is_written = np.ones((page.imagelength, page.imagewidth, 1), bool)
    for region, start in zip(regions(page), page.dataoffsets, strict=False):
        is_written[region[:2]] &= bool(start)
    return is_written


def _contents(page: Any, file: BinaryIO) -> Iterator[tuple[tuple[slice, ...], bytes]]:
    every = zip(regions(page), page.dataoffsets, page.databytecounts, strict=False)
    return ((at, paging.read_at(file, start, count)) for at, start, count in every if start)


def check_headers(page: Any, file: BinaryIO) -> None:
    """Of segments that are small files in their own right."""
    if page.compression not in (_JPEG, *_JPEG_2000, *_IMAGE_CODECS):
        return
    for _, content in _contents(page, file):
        if page.compression == _JPEG and _END_OF_JPEG not in content:
            raise BadFile(f"{DAMAGED}: one of its JPEG segments has no end")
        if _overstates(page, content):
            raise BadFile(f"{DAMAGED}: a segment declares more pixels than its page gives it")


def _overstates(page: Any, content: bytes) -> bool:
    most = _MOST_PADDING * math.prod(segment_size(page))
    if page.compression == _JPEG:
        return math.prod(tifffile.tifffile.jpeg_shape(content)[1:3]) > most
    if page.compression in _JPEG_2000:
        return math.prod(Jpeg2KImagePlugin.Jpeg2KImageFile(io.BytesIO(content)).size) > most
    room = np.empty(most * page.samplesperpixel * page.dtype.itemsize, np.uint8)
    try:
        tifffile.TIFF.DECOMPRESSORS[page.compression](content, out=room.data)
    except (TypeError, ValueError) as error:
        if "buffer is" not in str(error):  # too small
            raise
        return True
    return False


def fill_masked(page: Any, file: BinaryIO, pixels: Array, nodata: float | None) -> None:
    """LERC has a mask of its own. As GDAL does, give floats NaN there, and others their nodata."""
    if page.compression != _LERC:
        return
    fill = math.nan if pixels.dtype.kind == "f" else nodata
    for region, content in _contents(page, file):
        _, masks = imagecodecs.lerc_decode(content, masks=True)
        if masks is None or masks.all():
            continue
        if fill is None or masks.ndim != 2:
            raise BadFile("it has a LERC mask, and no nodata value that could take its place")
        part = pixels[region]
        part[~masks[: len(part), : part.shape[1]]] = fill
