"""TIFF, through tifffile: every page, each with its own type, layout and tags."""

import io
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from .picture import Array, BadFile, Page, Picture, ReadOptions

_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_COLOURS = {_MIN_IS_BLACK: "grey", _RGB: "rgb", _CMYK: "cmyk"}
_PREMULTIPLIED, _STRAIGHT = 1, 2
_LOSSLESS = {1, 5, 8, 32773, 32946, 34925, 50000}
_DEFLATE = 8
_ORIENTATION, _ICC = 274, 34675
# Names, dates, orientation, position, XMP and ICC; then GeoTIFF's, GDAL's and ImageJ's tags.
_KEPT_TAGS = {269, 271, 272, _ORIENTATION, 285, 286, 287, 297, 306, 315, 700, 33432, _ICC}
_KEPT_TAGS |= {33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50838, 50839}


def read(content: bytes, options: ReadOptions) -> Picture:
    with tifffile.TiffFile(io.BytesIO(content)) as tiff:
        stored = list(tiff.pages)
        _check_whole(tiff, stored, content)
        options.admit(
            *(
                (p.imagedepth, p.imagelength, p.imagewidth, -(-p.samplesperpixel // 4))
                for p in stored
            )
        )
        pages = [_page(page, content) for page in stored]
        layout = {
            "byteorder": tiff.byteorder,
            "bigtiff": tiff.is_bigtiff,
            "contiguous": tiff.is_imagej,
        }
        picture = Picture("tiff", pages, source=layout)
        _add_common_metadata(picture, stored[0])
    if options.spatial_dims == 3:
        picture.pages = [_stacked(pages)]
    return picture


def _check_whole(tiff: Any, pages: list[Any], content: bytes) -> None:
    """tifffile only logs these faults, and goes on with the pages that it found."""
    ends = [
        start + size
        for page in pages
        for start, size in zip(page.dataoffsets, page.databytecounts, strict=False)
    ]
    link = (
        memoryview(content)[tiff.pages.next_page_offset :][: tiff.tiff.offsetsize] if pages else b""
    )
    if not ends or max(ends) > len(content) or any(link):
        raise BadFile("the TIFF data is truncated or damaged")
    if tiff.is_imagej and tiff.imagej_metadata.get("images", 1) > len(pages):
        raise BadFile("ImageJ stacks without a directory for each page are not supported")


def _page(stored: Any, content: bytes) -> Page:
    photometric, extra = int(stored.photometric), [int(kind) for kind in stored.extrasamples]
    if stored.imagedepth > 1:
        raise BadFile("TIFF pages with depth are not supported; save the slices as pages")
    pixels = stored.asarray().reshape(stored.shaped)[:, 0]
    pixels = np.moveaxis(pixels, 0, 2).reshape(stored.imagelength, stored.imagewidth, -1)
    if photometric == _PALETTE:
        table = stored.colormap.T
        table = (
            (table >> 8).astype(np.uint8)
            if np.all((table % 257 == 0) | (table % 256 == 0))
            else table
        )
        rest = pixels[..., 1:].astype(table.dtype) * (np.iinfo(table.dtype).max // 255)
        pixels, photometric = (
            np.concatenate([table[pixels[..., 0].astype(np.intp)], rest], -1),
            _RGB,
        )
    elif (
        pixels.dtype.kind in "bu"
        and isinstance(stored.bitspersample, int)
        and stored.bitspersample < 8
    ):
        pixels = np.rint(pixels * (255 / (2**stored.bitspersample - 1))).astype(np.uint8)
    elif photometric == _YCBCR and stored.compression in (6, 7):
        photometric = _RGB  # the JPEG decoder has converted it
    has_alpha = bool(extra) and extra[-1] in (_PREMULTIPLIED, _STRAIGHT)
    if any(extra[:-1]):
        raise BadFile("an alpha channel that isn't the last sample is not supported")
    colour = "other" if len(extra) > has_alpha else _COLOURS.get(photometric, "other")
    page = Page.from_pixels(pixels, has_alpha, colour)
    page.source = [_settings(stored, content) | {"photometric": photometric, "extrasamples": extra}]
    return page


def _settings(stored: Any, content: bytes) -> dict[str, Any]:
    """The arguments that write a page as this one was."""
    tags, compression = stored.tags, int(stored.compression)
    settings = {
        "compression": compression if compression in _LOSSLESS else _DEFLATE,
        "planarconfig": int(stored.planarconfig) if stored.samplesperpixel > 1 else None,
        "tile": stored.tile
        if stored.is_tiled and not any(side % 16 for side in stored.tile)
        else None,
        "description": stored.description.encode() or None,
        "software": stored.software.encode() or False,
        "subfiletype": int(stored.subfiletype),
        "extratags": [
            (
                tag.code,
                tag.dtype,
                tag.count,
                content[tag.valueoffset : tag.valueoffset + tag.valuebytecount],
                True,
            )
            for tag in tags
            if tag.code in _KEPT_TAGS
        ],
    }
    resolution = tags.valueof(282), tags.valueof(283)
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and ratio[1] for ratio in resolution):
        settings |= {"resolution": resolution, "resolutionunit": int(stored.resolutionunit)}
    return settings


def _add_common_metadata(picture: Picture, stored: Any) -> None:
    picture.icc = stored.tags.valueof(_ICC)
    if (orientation := stored.tags.valueof(_ORIENTATION)) is not None:
        exif = Image.Exif()
        exif[_ORIENTATION] = int(orientation)
        picture.exif = exif.tobytes()
    settings = picture.pages[0].source[0]
    if per_inch := {2: 1.0, 3: 2.54}.get(settings.get("resolutionunit")):
        across, down = (per_inch * top / bottom for top, bottom in settings["resolution"])
        picture.dpi = (across, down)


def _stacked(pages: list[Page]) -> Page:
    if len({(page.samples().shape, page.data.dtype, page.alpha is None) for page in pages}) > 1:
        raise BadFile("pages of unequal size or type can't form a volume")
    whole, channels = np.stack([page.samples() for page in pages], 2), pages[0].data.shape[1]
    alpha = None if pages[0].alpha is None else whole[:, channels:]
    return Page(whole[:, :channels], alpha, pages[0].colour, [page.source[0] for page in pages])


def _new_settings(picture: Picture, page: Page) -> dict[str, Any]:
    photometric = {name: code for code, name in _COLOURS.items()}.get(page.colour, _MIN_IS_BLACK)
    extra = [0] * (page.data.shape[1] - 1) * (page.colour == "other") + [_STRAIGHT] * (
        page.alpha is not None
    )
    settings = {
        "photometric": photometric,
        "extrasamples": extra,
        "compression": _DEFLATE,
        "extratags": [],
    }
    tags: list[tuple[Any, ...]] = (
        [(_ICC, 7, len(picture.icc), picture.icc, True)] if picture.icc else []
    )
    exif = Image.Exif()
    exif.load(picture.exif or b"")
    if _ORIENTATION in exif:
        tags.append((_ORIENTATION, 3, 1, exif[_ORIENTATION], True))
    if picture.dpi:
        settings |= {"resolution": picture.dpi, "resolutionunit": 2}
    return settings | {
        "extratags": tags,
        "planarconfig": 1 if page.samples().shape[1] > 1 else None,
    }


def _slices(page: Page) -> Array:
    """(slices, samples, H, W)."""
    samples = page.samples()
    return (
        samples
        if samples.ndim == 4
        else np.moveaxis(samples, 2, 1).reshape(-1, samples.shape[1], *samples.shape[3:])
    )


def write(picture: Picture) -> bytes:
    if picture.format == "nifti":
        raise BadFile("TIFF can't hold a NIfTI affine; write it in its own format")
    own = picture.format == "tiff"
    layout = dict(picture.source) if own else {"contiguous": False}
    contiguous = layout.pop("contiguous")
    layout["bigtiff"] = (
        layout.get("bigtiff") or sum(page.data.nbytes for page in picture.pages) > 2**31
    )
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer, **layout) as writer:
        for page in picture.pages:
            for index, planes in enumerate(_slices(page)):
                settings = page.source[index] if own else _new_settings(picture, page)
                if settings["extrasamples"][-1:] == [_PREMULTIPLIED] and planes.dtype.kind == "u":
                    planes = np.minimum(planes, planes[-1])
                if settings["planarconfig"] != 2:
                    planes = planes[0] if len(planes) == 1 else np.moveaxis(planes, 0, -1)
                # ImageJ reads an uncompressed stack as one block.
                writer.write(
                    planes,
                    metadata=None,
                    contiguous=contiguous and settings["compression"] == 1,
                    **settings,
                )
    return buffer.getvalue()
