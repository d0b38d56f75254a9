"""Reading TIFF, through tifffile."""

import re
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from ... import paging
from ...paging import Array
from ...picture import BadFile, Picture, ReadOptions
from ...stack import Stack
from . import decoding, segments, structure
from .decoding import CMYK, MIN_IS_BLACK, PALETTE, RGB, becomes_rgb, packed_bits
from .structure import Series

COLOURS = {MIN_IS_BLACK: "grey", RGB: "rgb", CMYK: "cmyk"}
ALPHAS = {1: "premultiplied", 2: "straight"}
ICC, XMP, ORIENTATION = 34675, 700, 274
# The tags of text that EXIF shares: description, make, model, software, date, artist, copyright.
TEXT_TAGS = (270, 271, 272, 305, 306, 315, 33432)

_GDAL_METADATA, _X_RESOLUTION, _Y_RESOLUTION = 42112, 282, 283
_THEMATIC = re.compile(r'name="LAYER_TYPE"[^>]*>\s*thematic', re.IGNORECASE)
_PER_INCH = {2: 1.0, 3: 2.54}
# Tags that say how the pixels are laid out and coded.
CODING_TAGS = {254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 280, 281, 284, 297, 317}
CODING_TAGS |= {320, 322, 323, 324, 325, 330, 338, 339, 347, 529, 530, 531, 532}
_PORTABLE_TAGS = {ICC, XMP, ORIENTATION, _X_RESOLUTION, _Y_RESOLUTION, 296}


def read(file: BinaryIO, options: ReadOptions) -> Picture:
    # tifffile divides by whatever the metadata says.
    with np.errstate(all="ignore"), structure.open_tiff(file) as tiff:
        pages = structure.all_pages(tiff, file)
        sizes = {page.offset: segments.pixel_count(page) for page in pages}
        options.admit_stack(sum(sizes.values()), max(sizes.values()))
        for page in pages:
            decoding.check_supported(page)
        segments.check_whole(pages, paging.size_of(file))
        every = structure.find_series(pages, file)
        in_planes = sum(sizes[plane.page.offset] for series in every for plane in series.planes)
        options.admit_stack(in_planes, max(sizes.values()))
        masks = [series for series in every if series.planes[0].page.is_mask]
        images = [series for series in every if not series.planes[0].page.is_mask] or masks
        picture = Picture("tiff", [], source=(file, pages))
        if options.spatial_dims == 3:
            _check_volumes(picture, images)
        for series in images:
            stack = _stack(series, file, options)
            stack.valid = _valid(series, masks, file, options)
            picture.extras += ["mask page"] * (stack.valid is not None)
            _mask_unwritten(stack, picture, options)
            if stack.valid is not None and stack.joint_axis is not None:
                raise BadFile("pages with masks can't be taken as channels")
            picture.stacks.append(stack)
        _add_metadata(picture, pages)
    return picture


def _check_volumes(picture: Picture, images: list[Series]) -> None:
    full = [series for series in images if not series.planes[0].page.is_reduced]
    if sum(series.axes == "I" for series in full) > 1:
        raise BadFile("pages of unequal size or type can't form a volume")
    if any(len(series.planes) > 1 and series.depth_axis() is None for series in full):
        picture.warnings.append("it declares channels but no depth, so it is denoised in 2-D")


def _stack(series: Series, file: BinaryIO, options: ReadOptions) -> Stack:
    page = series.planes[0].page
    extra = [int(kind) for kind in page.extrasamples]
    if any(extra[:-1]):
        raise BadFile("an alpha channel that isn't the last sample is not supported")
    alpha = ALPHAS.get(extra[-1]) if extra else None
    has_table = page.photometric == PALETTE and not becomes_rgb(page)
    colour = COLOURS.get(RGB if has_table or becomes_rgb(page) else page.photometric, "other")
    letters = _page_axes(series, options)
    bits = packed_bits(page)
    return Stack(
        _values(series, file, options),
        letters.replace("C", "N") + "YXC",
        colour="other" if len(extra) > bool(alpha) else colour,
        alpha=alpha,
        nodata=_nodata(page),
        white=None if bits is None else 2**bits - 1,
        palette=(page.colormap.T >> 8).astype(np.uint8) if has_table else None,
        source=series.planes,
        joint_axis=letters.index("C") if "C" in letters else None,
        numbering=[sum(n > 1 for n in series.shape[:axis]) for axis in range(len(series.shape))],
        holds_labels=bool(_THEMATIC.search(str(page.tags.valueof(_GDAL_METADATA)))),
    )


def _page_axes(series: Series, options: ReadOptions) -> str:
    """Return a letter for each of the axes that the pages lie along."""
    chosen: dict[int | None, str] = {}
    if options.axes is not None:
        chosen |= _named_axes(series, options)
    else:
        joint = _joint_axis(series, options)
        if options.spatial_dims == 3:
            chosen[series.depth_axis(but=joint)] = "Z"
        elif options.follows_files:
            chosen |= {series.declared(letter): letter for letter in "ZT"}
        if options.finds_time:
            chosen[series.time_axis()] = "T"
        chosen[joint] = "C"
    return "".join(chosen.get(axis, "N") for axis in range(len(series.shape)))


def _named_axes(series: Series, options: ReadOptions) -> dict[int | None, str]:
    """Match the user's letters to the shape that tifffile gives. A single page is left as it is."""
    page = series.planes[0].page
    pages = [axis for axis, length in enumerate(series.shape) if length > 1]
    if not pages:
        return {}
    samples = [page.samplesperpixel] * (page.samplesperpixel > 1)
    shape = (*(series.shape[axis] for axis in pages), page.imagelength, page.imagewidth, *samples)
    letters, ending = options.axes_for(shape), "YX" + "C" * len(samples)
    if not letters.endswith(ending) or ("C" in letters and not samples and becomes_rgb(page)):
        raise BadFile(f"its pages give the shape {shape}, so axes must end in {ending}")
    return dict(zip(pages, letters, strict=False))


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
    first = decoding.read(series.planes[0], file)
    values = paging.allocate((len(series.planes), *first.shape), first.dtype, options.scratch)
    for number, plane in enumerate(series.planes):
        paging.copy(values[number], decoding.read(plane, file) if number else first)
    return values.reshape(*series.shape, *first.shape)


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


def _mask_unwritten(stack: Stack, picture: Picture, options: ReadOptions) -> None:
    pages = [plane.page for plane in stack.source]
    if not any(map(segments.is_sparse, pages)):
        return
    valid = paging.allocate((*stack.values.shape[:-1], 1), bool, options.scratch)
    for page, place in zip(pages, np.ndindex(valid.shape[:-3]), strict=True):
        by_mask = True if stack.valid is None else paging.load(stack.valid[place]) != 0
        paging.copy(valid[place], segments.written(page) & by_mask)
    stack.valid = valid
    picture.extras.append("which of its tiles or strips are unwritten")
    if not stack.nodata:
        picture.warnings.append("some of its tiles or strips were never written")


def _nodata(page: Any) -> tuple[float, ...]:
    value = decoding.nodata_of(page)
    if value is None:
        return ()
    if page.photometric == PALETTE and becomes_rgb(page):
        raise BadFile("a palette with a nodata value can't be denoised without losing that value")
    stretch = decoding.stretch(page)
    return (value if stretch == 1 else float(np.rint(value * stretch)),)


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
    accounted = CODING_TAGS | _PORTABLE_TAGS | ignored | set(exif)
    picture.extras += [tag.name for page in pages for tag in page.tags if tag.code not in accounted]

    ratios = tags.valueof(_X_RESOLUTION), tags.valueof(_Y_RESOLUTION)
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and ratio[1] for ratio in ratios):
        across, down = (top / bottom for top, bottom in ratios)
        if per_inch := _PER_INCH.get(int(first.resolutionunit)):
            picture.dpi = (per_inch * across, per_inch * down)
        elif (across, down) != (1, 1):
            picture.extras.append("resolution")
