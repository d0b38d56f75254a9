"""Reading TIFF, through tifffile."""

from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from .. import paging
from ..paging import Array
from ..picture import BadFile, Picture, ReadOptions
from ..stack import Stack
from . import tiff_layout
from .tiff_layout import Plane, Series

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

MIN_IS_BLACK, RGB, _PALETTE, _CMYK, _YCBCR = 1, 2, 3, 5, 6
COLOURS = {MIN_IS_BLACK: "grey", RGB: "rgb", _CMYK: "cmyk"}
ALPHAS = {1: "premultiplied", 2: "straight"}
ICC, XMP, ORIENTATION = 34675, 700, 274
# The tags of text that EXIF shares: description, make, model, software, date, artist, copyright.
TEXT_TAGS = (270, 271, 272, 305, 306, 315, 33432)

_JPEG_COMPRESSIONS = (6, 7)
_NODATA, _X_RESOLUTION, _Y_RESOLUTION = 42113, 282, 283
_PER_INCH = {2: 1.0, 3: 2.54}
# Tags that say how the pixels are laid out and coded.
_CODING_TAGS = {254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 280, 281, 284, 297, 317}
_CODING_TAGS |= {320, 322, 323, 324, 325, 330, 338, 339, 347, 529, 530, 531, 532}
_PORTABLE_TAGS = {ICC, XMP, ORIENTATION, _X_RESOLUTION, _Y_RESOLUTION, 296}
_SAMPLES_IN_PIXEL = 4


def read(file: BinaryIO, options: ReadOptions) -> Picture:
    # tifffile divides by whatever the metadata says.
    with np.errstate(all="ignore"), tiff_layout.open_tiff(file) as tiff:
        pages = tiff_layout.all_pages(tiff, file)
        sizes = [_pixel_count(page) for page in pages]
        options.admit_stack(sum(sizes), max(sizes))
        tiff_layout.check_whole(pages, paging.size_of(file))
        every = tiff_layout.find_series(pages, file)
        options.admit_stack(sum(_pixel_count(p.page) for s in every for p in s.planes), max(sizes))
        masks = [series for series in every if series.planes[0].page.is_mask]
        images = [series for series in every if not series.planes[0].page.is_mask] or masks
        picture = Picture("tiff", [], source=(file, pages))
        if options.spatial_dims == 3:
            _check_volumes(picture, images)
        for series in images:
            stack = _stack(series, file, options)
            stack.valid = _valid(series, masks, file, options)
            if stack.valid is not None and stack.joint_axis is not None:
                raise BadFile("pages with masks can't be taken as channels")
            stack.nodata = _nodata(pages[0], series)
            picture.stacks.append(stack)
        _add_metadata(picture, pages)
    return picture


def _pixel_count(page: Any) -> int:
    return int(page.imagelength * page.imagewidth * -(-page.samplesperpixel // _SAMPLES_IN_PIXEL))


def _check_volumes(picture: Picture, images: list[Series]) -> None:
    full = [series for series in images if not series.planes[0].page.is_reduced]
    if sum(series.axes == "I" for series in full) > 1:
        raise BadFile("pages of unequal size or type can't form a volume")
    if any(len(series.planes) > 1 and series.depth_axis() is None for series in full):
        picture.warnings.append("it declares channels but no depth, so it is denoised in 2-D")


def becomes_rgb(page: Any) -> bool:
    """A microscopist's palette only tints the measured values, which are denoised as they are."""
    if page.photometric == _PALETTE:
        is_lookup_table = (page.parent.is_imagej or page.parent.is_ome) and page.bitspersample == 8
        return not is_lookup_table or page.samplesperpixel > 1
    return page.photometric == _YCBCR and page.compression in _JPEG_COMPRESSIONS


def packed_bits(page: Any) -> int | None:
    """The depth, if it is one of those over 8 that fill no whole number of bytes."""
    bits = page.bitspersample
    is_packed = isinstance(bits, int) and 8 < bits < 8 * page.dtype.itemsize
    return bits if is_packed and page.dtype.kind == "u" and not becomes_rgb(page) else None


def _stack(series: Series, file: BinaryIO, options: ReadOptions) -> Stack:
    page = series.planes[0].page
    extra = [int(kind) for kind in page.extrasamples]
    if any(extra[:-1]):
        raise BadFile("an alpha channel that isn't the last sample is not supported")
    alpha = ALPHAS.get(extra[-1]) if extra else None
    has_table = page.photometric == _PALETTE and not becomes_rgb(page)
    colour = COLOURS.get(RGB if has_table or becomes_rgb(page) else page.photometric, "other")
    letters = {series.time_axis(): "T"} if options.finds_time else {}
    joint = _joint_axis(series, options)
    if options.spatial_dims == 3:
        letters = {series.depth_axis(but=joint): "Z"}
    bits = packed_bits(page)
    return Stack(
        _values(series, file, options),
        "".join(letters.get(axis, "N") for axis in range(len(series.shape))) + "YXC",
        colour="other" if len(extra) > bool(alpha) else colour,
        alpha=alpha,
        white=None if bits is None else 2**bits - 1,
        palette=(page.colormap.T >> 8).astype(np.uint8) if has_table else None,
        source=series.planes,
        joint_axis=joint,
    )


def _joint_axis(series: Series, options: ReadOptions) -> int | None:
    """Among the axes that tifffile gives the series. A pixel's samples are channels in any case."""
    page = series.planes[0].page
    if options.channel_axis is None or page.samplesperpixel > 1 or becomes_rgb(page):
        return None
    pages = [axis for axis, length in enumerate(series.shape) if length > 1]
    shape = (*(series.shape[axis] for axis in pages), page.imagelength, page.imagewidth)
    if not pages:
        return None
    if (axis := options.channels_among(shape, 2)) >= len(pages):
        raise BadFile(f"axis {options.channel_axis} of shape {shape} is its rows or columns")
    return pages[axis]


def _values(series: Series, file: BinaryIO, options: ReadOptions) -> Array:
    """(*series.shape, H, W, samples)."""
    first = _pixels(series.planes[0], file)
    values = paging.allocate((len(series.planes), *first.shape), first.dtype, options.scratch)
    for number, plane in enumerate(series.planes):
        paging.copy(values[number], _pixels(plane, file) if number else first)
    return values.reshape(*series.shape, *first.shape)


def _pixels(plane: Plane, file: BinaryIO) -> Array:
    """(H, W, samples), of at least 8 bits."""
    page = plane.page
    if plane.number:
        start = page.dataoffsets[0] + plane.number * page.nbytes
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        stored = np.frombuffer(paging.read_at(file, start, page.nbytes), dtype)
    else:
        stored = page.asarray()
    pixels = np.moveaxis(stored.reshape(page.shaped)[:, 0], 0, 2)
    pixels = pixels.reshape(page.imagelength, page.imagewidth, -1)
    bits = page.bitspersample
    if page.photometric == _PALETTE and becomes_rgb(page):
        table = page.colormap.T
        if np.all((table % 257 == 0) | (table % 256 == 0)):
            table = (table >> 8).astype(np.uint8)
        rest = pixels[..., 1:].astype(table.dtype) * (np.iinfo(table.dtype).max // 255)
        return np.concatenate([table[pixels[..., 0].astype(np.intp)], rest], -1)
    if pixels.dtype.kind in "bu" and isinstance(bits, int) and bits < 8:
        return np.rint(pixels * (255 / (2**bits - 1))).astype(np.uint8)
    return pixels


def _valid(
    series: Series, masks: list[Series], file: BinaryIO, options: ReadOptions
) -> Array | None:
    """From the mask pages of its size: one for all its planes, or one for each."""
    page = series.planes[0].page
    size = (page.imagelength, page.imagewidth)
    for mask in masks:
        if mask is series or mask.planes[0].page.shaped[2:4] != size:
            continue
        if len(mask.planes) not in (1, len(series.planes)):
            raise BadFile("there is no telling which of its pages each mask belongs to")
        shape = series.shape if len(mask.planes) > 1 else (1,)
        valid = _values(mask._replace(shape=shape), file, options)[..., :1]
        return np.broadcast_to(valid, (*series.shape, *size, 1))
    return None


def _nodata(first: Any, series: Series) -> float | None:
    """GDAL writes it on the first page only."""
    page = series.planes[0].page
    text = page.tags.valueof(_NODATA) or first.tags.valueof(_NODATA)
    if not text:
        return None
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        raise BadFile(f"its nodata value is not a number: {text!r}") from None
    if page.photometric == _PALETTE and becomes_rgb(page):
        raise BadFile("a palette with a nodata value can't be denoised without losing that value")
    return value


def _add_metadata(picture: Picture, pages: list[Any]) -> None:
    """For other formats."""
    first, exif = pages[0], Image.Exif()
    tags = first.tags
    picture.icc, xmp = tags.valueof(ICC), tags.valueof(XMP)
    picture.xmp = xmp.encode() if isinstance(xmp, str) else xmp
    # tifffile's own description and name say nothing about the picture.
    ignored = {270} if first.is_shaped else set()
    ignored |= {305} if first.software == "tifffile.py" else set()
    for code in set(TEXT_TAGS) - ignored:
        text = tags.valueof(code)
        if (
            isinstance(text, str)
            and text.isascii()
            and not (code == 270 and first.flags - {"tiled"})
        ):
            exif[code] = text
    if isinstance(orientation := tags.valueof(ORIENTATION), int):
        exif[ORIENTATION] = int(orientation)
    picture.exif = exif.tobytes() if len(exif) else None
    accounted = _CODING_TAGS | _PORTABLE_TAGS | ignored | set(exif)
    picture.extras = [tag.name for page in pages for tag in page.tags if tag.code not in accounted]
    picture.extras += ["mask page" for stack in picture.stacks if stack.valid is not None]

    ratios = tags.valueof(_X_RESOLUTION), tags.valueof(_Y_RESOLUTION)
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and ratio[1] for ratio in ratios):
        across, down = (top / bottom for top, bottom in ratios)
        if per_inch := _PER_INCH.get(int(first.resolutionunit)):
            picture.dpi = (per_inch * across, per_inch * down)
        elif (across, down) != (1, 1):
            picture.extras.append("resolution")
