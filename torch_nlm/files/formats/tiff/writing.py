"""Writing TIFF: a new file for a picture of another format, and an edited copy of a TIFF."""

from typing import Any, BinaryIO

import tifffile
from PIL import ExifTags, Image

from ...picture import BadFile, Picture, displayed
from ...stack import Stack
from . import editing, floats
from .decoding import MIN_IS_BLACK
from .reading import COLOURS, ICC, ORIENTATION, TEXT_TAGS, XMP

_BYTE, _TEXT, _SHORT, _UNDEFINED = 1, 2, 3, 7
_UNSPECIFIED, _STRAIGHT_ALPHA = 0, 2
# tifffile takes these two tags as arguments.
_ARGUMENTS = {270: "description", 305: "software"}
# In EXIF: the resolution, which has tags of its own here, and how JPEG sites its colour.
_NEEDLESS = (282, 283, 296, 531)
_ORIENTATIONS = range(1, 9)
_BIG = 2**31


def write(picture: Picture, file: BinaryIO) -> None:
    if picture.format == "tiff":
        has_new_type = any(stack.source_bytes for stack in picture.stacks)
        return (floats if has_new_type else editing).write(picture, file)
    if picture.format == "nifti":
        raise BadFile("TIFF can't hold a NIfTI affine; write it in its own format")
    metadata = _metadata(picture)
    is_big = sum(stack.values.nbytes for stack in picture.stacks) > _BIG
    with tifffile.TiffWriter(
        tifffile.FileHandle(file, "wb", name="output.tif"), bigtiff=is_big
    ) as writer:
        for stack in picture.stacks:
            for plane in stack.planes(stack.result):
                pixels = displayed(stack, plane)
                pixels = pixels[..., 0] if pixels.shape[-1] == 1 else pixels
                writer.write(pixels, metadata=None, **_coding(stack), **metadata)
    return None


def _coding(stack: Stack) -> dict[str, Any]:
    samples, has_alpha = stack.shape[0], bool(stack.alpha)
    others = samples - has_alpha - 1 if stack.colour == "other" else 0
    return {
        "photometric": {name: code for code, name in COLOURS.items()}.get(
            stack.colour, MIN_IS_BLACK
        ),
        "extrasamples": [_UNSPECIFIED] * others + [_STRAIGHT_ALPHA] * has_alpha,
        "planarconfig": "contig" if samples > 1 else None,
        "compression": editing.DEFLATE,
    }


def _metadata(picture: Picture) -> dict[str, Any]:
    """As arguments of tifffile's `write`. What they can't express joins the picture's extras."""
    blobs = ((ICC, _UNDEFINED, picture.icc), (XMP, _BYTE, picture.xmp))
    tags: list[tuple[Any, ...]] = [
        (code, kind, len(blob), blob, True) for code, kind, blob in blobs if blob
    ]
    arguments: dict[str, Any] = {"extratags": tags, "software": False}
    if picture.dpi:
        arguments |= {"resolution": picture.dpi, "resolutionunit": "inch"}
    for code, value in _exif_tags(picture).items():
        if code == ORIENTATION and value in _ORIENTATIONS:
            tags.append((code, _SHORT, 1, value, True))
        elif code in _ARGUMENTS and isinstance(value, str):
            arguments[_ARGUMENTS[code]] = value.encode("latin-1", "replace")
        elif code in TEXT_TAGS and isinstance(value, str):
            tags.append((code, _TEXT, 0, value.encode("latin-1", "replace"), True))
        elif code == ExifTags.IFD.Exif:
            picture.extras.append("EXIF's camera settings")
        elif code not in _NEEDLESS:
            picture.extras.append(f"EXIF's {ExifTags.TAGS.get(code, code)}")
    return arguments


def _exif_tags(picture: Picture) -> dict[int, Any]:
    exif = Image.Exif()
    try:
        exif.load(picture.exif or b"")
        return dict(exif)
    except Exception:  # Pillow has errors of many kinds
        picture.extras.append("unreadable EXIF")
        return {}
