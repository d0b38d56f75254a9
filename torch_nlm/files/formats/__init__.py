"""Which reader and writer a file gets."""

import gzip
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from .. import paging
from ..picture import BadFile, Picture, ReadOptions
from . import jpeg, nifti, npy, pillow, png, pnm, tiff, tiff_writing

KINDS = "PNG, JPEG, TIFF, WebP, BMP, PNM, .npy or NIfTI"

_METADATA = {"icc": "ICC profile", "exif": "EXIF", "xmp": "XMP", "dpi": "resolution"}
_SIGNATURE_BYTES = 16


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
    try:
        return FORMATS[name].read(file, options)
    except (BadFile, MemoryError):
        raise
    except Exception as error:  # each codec has errors of its own
        if isinstance(error, OSError) and error.errno:
            raise
        raise BadFile(f"the {name} data is truncated or damaged: {error}") from error


def is_conversion(source: Path, target: Path) -> bool:
    """By the names."""
    changes_packing = _is_gzipped(source) != _is_gzipped(target)
    return format_of(target) not in (None, format_of(source)) or changes_packing


def encode(picture: Picture, source: Path, target: Path, file: BinaryIO) -> None:
    """In the format that `target`'s name asks for, or else in the picture's own."""
    name = format_of(target)
    if name is None or name == format_of(source):
        name = picture.format
    if _is_gzipped(target):
        with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
            FORMATS[name].write(picture, cast(BinaryIO, packed))
    else:
        FORMATS[name].write(picture, file)
    if name != picture.format:
        unheld = [key for key in _METADATA if key not in FORMATS[name].holds]
        lost = [_METADATA[key] for key in unheld if getattr(picture, key)] + picture.extras
        if lost:
            picture.warnings.append(f"converting to {name} drops: {', '.join(dict.fromkeys(lost))}")


def _is_gzipped(path: Path) -> bool:
    return path.name.lower().endswith(".gz")
