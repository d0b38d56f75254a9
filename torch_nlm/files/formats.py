"""Which reader and writer a file gets."""

import gzip
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from . import arrays, photo, png, tiff
from .picture import BadFile, Picture, ReadOptions


class Format(NamedTuple):
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    read: Callable[[bytes, ReadOptions], Picture]
    write: Callable[[Picture], bytes]


FORMATS = {
    "png": Format((".png",), (png.SIGNATURE,), png.read, png.write),
    "jpeg": Format(
        (".jpg", ".jpeg", ".jpe", ".jfif"), (b"\xff\xd8\xff",), photo.read_jpeg, photo.write_jpeg
    ),
    "tiff": Format(
        (".tif", ".tiff"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), tiff.read, tiff.write
    ),
    "webp": Format((".webp",), (b"RIFF",), photo.read_webp, photo.write_webp),
    "npy": Format((".npy",), (b"\x93NUMPY",), arrays.read_npy, arrays.write_npy),
    "nifti": Format((".nii.gz", ".nii"), (), arrays.read_nifti, arrays.write_nifti),
}


def format_of(path: Path) -> str | None:
    """By the name alone."""
    return next(
        (name for name, f in FORMATS.items() if path.name.lower().endswith(f.suffixes)), None
    )


def decode(path: Path, content: bytes, options: ReadOptions) -> Picture:
    """By the content, since downloaded files are often misnamed."""
    name = next((name for name, f in FORMATS.items() if content.startswith(f.signatures)), None)
    if name is None and format_of(path) != "nifti":
        cause = (
            "it is not a PNG, JPEG, TIFF, WebP, .npy or NIfTI file" if content else "it is empty"
        )
        raise BadFile(cause)
    name = name or "nifti"
    try:
        picture = FORMATS[name].read(content, options)
    except (BadFile, MemoryError):
        raise
    except Exception as error:  # each codec has errors of its own
        raise BadFile(f"the {name} data is truncated or damaged: {error}") from error
    if options.spatial_dims == 3 and picture.pages[0].data.ndim == 4 and name != "nifti":
        raise BadFile(f"a {name} file holds no volume; leave out --spatial-dims 3")
    return picture


def encode(picture: Picture, source: Path, target: Path) -> bytes:
    """In the format that `target`'s name asks for, or else in the picture's own."""
    wanted = format_of(target)
    content = FORMATS[picture.format if wanted in (None, format_of(source)) else str(wanted)].write(
        picture
    )
    return gzip.compress(content, 3, mtime=0) if target.name.lower().endswith(".gz") else content
