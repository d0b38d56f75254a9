"""Which reader and writer a file gets."""

import functools
import gzip
import io
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from .. import outputs, paging, readback
from ..picture import BadFile, Picture, ReadOptions, wrap_errors
from . import avif, exr, heic, jpeg, nifti, npy, pillow, png, pnm, tiff, tiff_writing

KINDS = "PNG, JPEG, TIFF, WebP, AVIF, HEIC, OpenEXR, BMP, PNM, .npy or NIfTI"

_METADATA = {"icc": "ICC profile", "exif": "EXIF", "xmp": "XMP", "dpi": "resolution"}
_SIGNATURE_BYTES = 48
# These are the suffixes of common formats of pictures that have no reader here.
_UNREAD = {"gif", "jp2", "jxl", "psd", "tga", "hdr", "fits", "czi", "nd2", "lif", "lsm", "svs"}
_UNREAD |= {"dng", "cr2", "cr3", "nef", "arw", "raf", "orf", "rw2"}
_PROFILE_SPACE, _PROFILE_COLOURS = slice(16, 20), {b"GRAY": "grey", b"RGB ": "rgb", b"CMYK": "cmyk"}


class Format(NamedTuple):
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    read: Callable[[BinaryIO, ReadOptions], Picture]
    write: Callable[[Picture, BinaryIO], None]
    signature_at: int = 0


FORMATS = {
    "png": Format((".png",), (png.SIGNATURE,), png.read, png.write),
    "jpeg": Format((".jpg", ".jpeg", ".jpe", ".jfif"), (b"\xff\xd8\xff",), jpeg.read, jpeg.write),
    "tiff": Format((".tif", ".tiff"), tiff.SIGNATURES, tiff.read, tiff_writing.write),
    "webp": Format((".webp",), (b"RIFF",), pillow.read_webp, pillow.write_webp),
    "avif": Format((".avif",), avif.SIGNATURES, avif.read, avif.write, 4),
    "heic": Format((".heic", ".heif", ".hif"), heic.SIGNATURES, heic.read, heic.write, 4),
    "exr": Format((".exr",), (exr.SIGNATURE,), exr.read, exr.write),
    "bmp": Format((".bmp",), (b"BM",), pillow.read_bmp, pillow.write_bmp),
    "pnm": Format((".pnm", ".pgm", ".ppm", ".pbm"), pnm.SIGNATURES, pnm.read, pnm.write),
    "npy": Format((".npy",), (b"\x93NUMPY",), npy.read, npy.write),
    "nifti": Format((".nii.gz", ".nii"), (), nifti.read, nifti.write),
}


def format_of(path: Path) -> str | None:
    """By the name alone."""
    name = path.name.lower()
    return next((key for key, known in FORMATS.items() if name.endswith(known.suffixes)), None)


def is_unknown_picture(path: Path) -> bool:
    return path.suffix.lower()[1:] in _UNREAD


def signed_as(file: BinaryIO) -> str | None:
    """By the first bytes."""
    start = paging.read_at(file, 0, _SIGNATURE_BYTES)
    if start[8:12] == b"AVI ":  # it starts as WebP does
        return None
    if start[4:12] == b"ftypmif1" and b"avif" in start:  # HEIC has this major brand too.
        return "avif"
    return next(
        (
            key
            for key, known in FORMATS.items()
            if start.startswith(known.signatures, known.signature_at)
        ),
        None,
    )


def decode(path: Path, file: BinaryIO, options: ReadOptions) -> Picture:
    """By the content, since downloaded files are often misnamed."""
    name = signed_as(file)
    if name is None and format_of(path) != "nifti":
        raise BadFile(f"it is not a {KINDS} file" if paging.size_of(file) else "it is empty")
    name = name or "nifti"
    file.seek(0)
    with wrap_errors(name):
        return FORMATS[name].read(file, options)


def is_conversion(source: Path, target: Path) -> bool:
    """By the names."""
    changes_packing = _is_gzipped(source) != _is_gzipped(target)
    return format_of(target) not in (None, format_of(source)) or changes_packing


def for_output(own: str, source: Path, target: Path) -> str:
    """The format that `target`'s name asks for. If that is as the source's, the picture's own."""
    name = format_of(target)
    return own if name in (None, format_of(source)) else cast(str, name)


def encode(picture: Picture, name: str, target: Path, file: BinaryIO) -> None:
    if name != picture.format:
        _drop_unsuited_profile(picture, name)
    if _is_gzipped(target):
        with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
            FORMATS[name].write(picture, cast(BinaryIO, packed))
    else:
        FORMATS[name].write(picture, file)
    if name == picture.format == "tiff" and not any(s.source_bytes for s in picture.stacks):
        # The editor of TIFF reads each page back itself.
        return
    file.flush()
    read = functools.partial(_read_back, name, target, file)
    draft = readback.check(picture, name, read, outputs.nearest_folder(target))
    lost = [text for key, text in _METADATA.items() if _is_lost(key, picture, draft)]
    if lost := lost + picture.extras * (name != picture.format):
        how = "writing it as" if name == picture.format else "converting to"
        picture.warnings.append(f"{how} {name} drops: {', '.join(dict.fromkeys(lost))}")


def _read_back(name: str, target: Path, file: BinaryIO, options: ReadOptions) -> Picture:
    file.seek(0)
    if not _is_gzipped(target):
        return FORMATS[name].read(file, options)
    with gzip.GzipFile(fileobj=file, mode="rb") as packed:
        return FORMATS[name].read(io.BytesIO(packed.read()), options)


def _is_lost(key: str, picture: Picture, draft: Picture) -> bool:
    old, new = getattr(picture, key), getattr(draft, key)
    if not (old and new):
        return bool(old)
    if key == "dpi":  # Some formats round it to whole dots.
        return max(abs(a - b) for a, b in zip(old, new, strict=True)) > 1
    return key != "exif" and old != new  # TIFF lays the tags of EXIF out anew.


def _drop_unsuited_profile(picture: Picture, name: str) -> None:
    """WebP, for one, holds grey as RGB."""
    colour = "rgb" if name == "webp" else picture.stacks[0].colour
    if picture.icc and _PROFILE_COLOURS.get(picture.icc[_PROFILE_SPACE], colour) != colour:
        picture.icc = None
        picture.extras.append(f"its ICC profile, which is not for {colour} pixels")


def _is_gzipped(path: Path) -> bool:
    return path.name.lower().endswith(".gz")
