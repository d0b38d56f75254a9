"""What the values of one TIFF page are, and reading them."""

from typing import Any, BinaryIO

import numpy as np

from ... import paging
from ...paging import Array
from ...picture import BadFile
from . import segments
from .structure import Plane

MIN_IS_BLACK, RGB, PALETTE, CMYK, _YCBCR, _CIELAB = 1, 2, 3, 5, 6, 8
NODATA = 42113
_JPEG_COMPRESSIONS = (6, 7)


def becomes_rgb(page: Any) -> bool:
    """A microscopist's palette only tints the measured values, which are denoised as they are."""
    if page.photometric == PALETTE:
        is_lookup_table = (page.parent.is_imagej or page.parent.is_ome) and page.bitspersample == 8
        return not is_lookup_table or page.samplesperpixel > 1
    is_jpeg = page.compression in _JPEG_COMPRESSIONS
    return page.photometric == _YCBCR and is_jpeg and page.shaped[0] == 1


def packed_bits(page: Any) -> int | None:
    """The depth, if it is one of those over 8 that fill no whole number of bytes."""
    bits = page.bitspersample
    is_packed = isinstance(bits, int) and 8 < bits < 8 * page.dtype.itemsize
    return bits if is_packed and page.dtype.kind == "u" and not becomes_rgb(page) else None


def stretch(page: Any) -> float:
    """The factor that takes a depth of under 8 bits to 8."""
    bits = page.bitspersample
    is_shallow = page.dtype.kind in "bu" and isinstance(bits, int) and bits < 8
    return 255 / (2**bits - 1) if is_shallow else 1


def check_supported(page: Any) -> None:
    """Refuses what tifffile can't decode, or would decode to other values than were meant."""
    bits, kind = page.bitspersample, None
    if page.dtype is None:
        kind = f"samples of format {page.sampleformat} and {bits} bits"
    elif page.photometric == _CIELAB:
        kind = "CIELab colours"
    elif packed_bits(page) and page.predictor != 1:
        kind = f"{bits}-bit values under a predictor"
    elif packed_bits(page) and (bits == 24 or (bits > 16 and page.parent.byteorder == ">")):
        kind = f"{bits}-bit integers in this byte order"
    if kind:
        raise BadFile(f"a TIFF with {kind} is not supported; save it in a commoner form")


def nodata_of(page: Any) -> float | None:
    """As it is stored. GDAL writes it on the first page only."""
    text = page.tags.valueof(NODATA) or page.parent.pages.first.tags.valueof(NODATA)
    if not text:
        return None
    try:
        return float(text.replace(",", "."))
    except (ValueError, TypeError, AttributeError):
        raise BadFile(f"its nodata value is not a number: {text!r}") from None


def _storable(nodata: float | None, dtype: np.dtype[Any]) -> float | None:
    """A float's is often written rounded, to just beyond the type's range."""
    if nodata is None or dtype.kind == "c":
        return nodata
    if dtype.kind == "f":
        top = float(np.finfo(dtype).max)
        return min(max(nodata, -top), top) if np.isfinite(nodata) else nodata
    is_in_range = dtype.kind != "b" and np.iinfo(dtype).min <= nodata <= np.iinfo(dtype).max
    return int(nodata) if is_in_range else None


def read(plane: Plane, file: BinaryIO) -> Array:
    """(H, W, samples), of at least 8 bits."""
    page = plane.page
    pixels = _stored(plane, file)
    if page.photometric == PALETTE and becomes_rgb(page):
        table = page.colormap.T
        if np.all((table % 257 == 0) | (table % 256 == 0)):
            table = (table >> 8).astype(np.uint8)
        rest = pixels[..., 1:].astype(table.dtype) * (np.iinfo(table.dtype).max // 255)
        return np.concatenate([table[pixels[..., 0].astype(np.intp)], rest], -1)
    return pixels if stretch(page) == 1 else np.rint(pixels * stretch(page)).astype(np.uint8)


def _stored(plane: Plane, file: BinaryIO) -> Array:
    page = plane.page
    nodata = _storable(nodata_of(page), page.dtype)
    page.nodata = nodata or 0  # what tifffile gives unwritten segments
    if plane.number:
        start = page.dataoffsets[0] + plane.number * page.nbytes
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        stored = np.frombuffer(paging.read_at(file, start, page.nbytes), dtype)
    elif not any(page.dataoffsets):
        stored = np.full(page.shaped, page.nodata, page.dtype)
    else:
        segments.check_headers(page, file)
        _settle_jpeg_colours(page)
        stored = page.asarray()
    pixels = np.moveaxis(stored.reshape(page.shaped)[:, 0], 0, 2)
    pixels = pixels.reshape(page.imagelength, page.imagewidth, -1)
    segments.fill_masked(page, file, pixels, nodata)
    return pixels


def _settle_jpeg_colours(page: Any) -> None:
    """Make tifffile decode JPEG bands as they are stored, with no conversion of colours.

    It would take a single band of RGB for three, and three bands that aren't colours for YCbCr. It
    builds a page's decoder once, from the attributes that are changed here for that moment.
    """
    if page.compression not in _JPEG_COMPRESSIONS:
        return
    own = page.photometric, page.extrasamples
    if page.shaped[0] > 1:
        page.photometric = MIN_IS_BLACK
    elif page.samplesperpixel == 3 and page.photometric <= MIN_IS_BLACK:
        page.photometric, page.extrasamples = RGB, ()
    try:
        page.decode  # noqa: B018
    finally:
        page.photometric, page.extrasamples = own
