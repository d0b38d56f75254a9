"""Which reader and writer a file gets."""

import gzip
import sys
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from .. import outputs, paging
from ..picture import BadFile, Picture, ReadOptions, blaming
from . import jpeg, nifti, npy, pillow, png, pnm, tiff, tiff_writing

KINDS = "PNG, JPEG, TIFF, WebP, BMP, PNM, .npy or NIfTI"

_METADATA = {"icc": "ICC profile", "exif": "EXIF", "xmp": "XMP", "dpi": "resolution"}
_SIGNATURE_BYTES = 16
_PROFILE_SPACE, _PROFILE_COLOURS = slice(16, 20), {b"GRAY": "grey", b"RGB ": "rgb", b"CMYK": "cmyk"}
# In its own format such a file needs no reading back. The editor of TIFF does that itself.
_COPIED_BUT_FOR_VALUES = ("npy", "nifti", "tiff")


class Format(NamedTuple):
    """`holds` names the attributes of a `Picture` that it can take over from another format."""

    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    read: Callable[[BinaryIO, ReadOptions], Picture]
    write: Callable[[Picture, BinaryIO], None]
    holds: tuple[str, ...] = tuple(_METADATA)


FORMATS = {
    "png": Format((".png",), (png.SIGNATURE,), png.read, png.write),
    "jpeg": Format((".jpg", ".jpeg", ".jpe", ".jfif"), (b"\xff\xd8\xff",), jpeg.read, jpeg.write),
    "tiff": Format((".tif", ".tiff"), tiff.SIGNATURES, tiff.read, tiff_writing.write),
    "webp": Format(
        (".webp",), (b"RIFF",), pillow.read_webp, pillow.write_webp, ("icc", "exif", "xmp")
    ),
    "bmp": Format((".bmp",), (b"BM",), pillow.read_bmp, pillow.write_bmp, ("dpi",)),
    "pnm": Format((".pnm", ".pgm", ".ppm", ".pbm"), pnm.SIGNATURES, pnm.read, pnm.write, ()),
    "npy": Format((".npy",), (b"\x93NUMPY",), npy.read, npy.write, ()),
    "nifti": Format((".nii.gz", ".nii"), (), nifti.read, nifti.write, ()),
}


def format_of(path: Path) -> str | None:
    """By the name alone."""
    name = path.name.lower()
    return next((key for key, known in FORMATS.items() if name.endswith(known.suffixes)), None)


def signed_as(file: BinaryIO) -> str | None:
    """By the first bytes."""
    start = paging.read_at(file, 0, _SIGNATURE_BYTES)
    if start[8:12] == b"AVI ":  # it starts as WebP does
        return None
    return next((key for key, known in FORMATS.items() if start.startswith(known.signatures)), None)


def decode(path: Path, file: BinaryIO, options: ReadOptions) -> Picture:
    """By the content, since downloaded files are often misnamed."""
    name = signed_as(file)
    if name is None and format_of(path) != "nifti":
        raise BadFile(f"it is not a {KINDS} file" if paging.size_of(file) else "it is empty")
    name = name or "nifti"
    file.seek(0)
    with blaming(name):
        return FORMATS[name].read(file, options)


def is_conversion(source: Path, target: Path) -> bool:
    """By the names."""
    changes_packing = _is_gzipped(source) != _is_gzipped(target)
    return format_of(target) not in (None, format_of(source)) or changes_packing


def for_output(picture: Picture, source: Path, target: Path) -> str:
    """The format that `target`'s name asks for. If that is as the source's, the picture's own."""
    name = format_of(target)
    return picture.format if name in (None, format_of(source)) else cast(str, name)


def encode(picture: Picture, name: str, target: Path, file: BinaryIO) -> None:
    if name != picture.format:
        _drop_unsuited_profile(picture, name)
    if _is_gzipped(target):
        with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
            FORMATS[name].write(picture, cast(BinaryIO, packed))
    else:
        FORMATS[name].write(picture, file)
        if name != picture.format or name not in _COPIED_BUT_FOR_VALUES:
            _check_readable(picture, name, target, file)
    if name != picture.format:
        unheld = [key for key in _METADATA if key not in FORMATS[name].holds]
        lost = [_METADATA[key] for key in unheld if getattr(picture, key)] + picture.extras
        if lost:
            picture.warnings.append(f"converting to {name} drops: {', '.join(dict.fromkeys(lost))}")


def _drop_unsuited_profile(picture: Picture, name: str) -> None:
    """WebP, for one, holds grey as RGB."""
    colour = "rgb" if name == "webp" else picture.stacks[0].colour
    if picture.icc and _PROFILE_COLOURS.get(picture.icc[_PROFILE_SPACE], colour) != colour:
        picture.icc = None
        picture.extras.append(f"its ICC profile, which is not for {colour} pixels")


def _check_readable(picture: Picture, name: str, target: Path, file: BinaryIO) -> None:
    dims = 3 if any(stack.dims == 3 for stack in picture.stacks) and name == "npy" else None
    file.flush()
    try:
        decode(target, file, ReadOptions(sys.maxsize, dims, outputs.nearest_folder(target)))
    except BadFile as error:
        raise BadFile(f"as {name} it could not be read again: {error}") from None


def _is_gzipped(path: Path) -> bool:
    return path.name.lower().endswith(".gz")
