"""Writing a TIFF anew with its pixels as floats, which don't fit where the old ones were."""

import re
from typing import Any, BinaryIO

import tifffile

from ... import paging
from ...picture import BadFile, Picture
from .decoding import becomes_rgb
from .editing import DEFLATE
from .reading import CODING_TAGS, ICC, XMP

# Tags of these types hold no offsets: text, short integers, fractions and floats.
_PLAIN_TYPES = (2, 3, 5, 10, 11, 12)
# ImageJ's own metadata holds no offsets either.
_PLAIN_TAGS = (ICC, XMP, 50838, 50839)
_DESCRIPTION, _SOFTWARE, _RESOLUTION = 270, 305, (282, 283, 296)
_OME_TYPES = {"float32": "float", "float64": "double"}
_BIG = 2**31


def write(picture: Picture, file: BinaryIO) -> None:
    source, pages = picture.source
    planes = {
        (plane.page.offset, plane.number): result
        for stack in picture.stacks
        for plane, result in zip(
            stack.source, stack.result.reshape(-1, *stack.result.shape[-3:]), strict=True
        )
    }
    is_plain = not any(page.is_reduced or page.is_mask or page.subifds for page in pages)
    if not is_plain or planes.keys() != {(page.offset, 0) for page in pages}:
        raise BadFile("a TIFF with masks, overviews or unlisted pages can't change its type")
    is_big = pages[0].parent.is_bigtiff or sum(each.nbytes for each in planes.values()) > _BIG
    handle, order = tifffile.FileHandle(file, "wb", name="output.tif"), pages[0].parent.byteorder
    # ImageJ reads a stack as one uncompressed run of values.
    storage = {"contiguous": True} if pages[0].is_imagej else {"compression": DEFLATE}
    with tifffile.TiffWriter(handle, bigtiff=is_big, byteorder=order) as writer:
        for page in pages:
            pixels = paging.load(planes[page.offset, 0])
            tags = _tags(page, source, pixels.dtype.name, picture)
            pixels = pixels[..., 0] if pixels.shape[-1] == 1 else pixels
            writer.write(pixels, metadata=None, **storage, **tags)


def _tags(page: Any, source: BinaryIO, dtype: str, picture: Picture) -> dict[str, Any]:
    """Return the page's tags as arguments of tifffile's `write`, and warn of any that are lost."""
    description = page.description
    if page.is_ome:
        description = re.sub(
            r'(<(?:\w+:)?Pixels\b[^>]*?\s)SignificantBits="\d+"', r"\1", description
        )
        typed = rf'\1"{_OME_TYPES[dtype]}"'
        description = re.sub(
            r'(<(?:\w+:)?Pixels\b[^>]*?\s(?:Pixel)?Type=)"\w+"', typed, description
        )
    copied = []
    for tag in page.tags:
        if tag.code in (*CODING_TAGS, *_RESOLUTION, _DESCRIPTION, _SOFTWARE):
            continue
        if tag.dtype in _PLAIN_TYPES or tag.code in _PLAIN_TAGS:
            content = paging.read_at(source, tag.valueoffset, tag.valuebytecount)
            copied.append((tag.code, tag.dtype, tag.count, content, True))
        elif (warning := f"writing it as {dtype} drops: {tag.name}") not in picture.warnings:
            picture.warnings.append(warning)
    return {
        "photometric": "rgb" if becomes_rgb(page) else page.photometric,
        "planarconfig": "contig" if becomes_rgb(page) or page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples,
        "description": description.encode() or None,
        "software": page.software.encode() or False,
        "resolution": page.resolution,
        "resolutionunit": page.resolutionunit,
        "extratags": copied,
    }
