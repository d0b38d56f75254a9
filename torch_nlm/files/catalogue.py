"""The list of formats, and how a file's format is recognised."""

import importlib
from pathlib import Path
from types import ModuleType
from typing import BinaryIO, Literal, NamedTuple

from . import paging
from .picture import BadFile
from .video import CONTAINERS

Kind = Literal["picture", "store", "video"]


class Format(NamedTuple):
    """A format's name is also that of its module, which has a `read` and a `write` function.

    Attributes:
        suffixes: They are separated by spaces, and the first is that of a converted file.
        signatures, offsets: A file has one of these byte strings at one of these positions.
        kind: A picture is read from an open file by a module in `formats`, and can be converted. A
            store is read by path, by a module in `stores`. A video is a stream of frames.
        library: The optional package that it needs. The extra of the format's name installs it.
    """

    label: str
    suffixes: str
    signatures: tuple[bytes, ...] = ()
    offsets: tuple[int, ...] = (0,)
    kind: Kind = "picture"
    library: str | None = None


_PNM = tuple(b"%sP%d" % (mark, kind) for mark in (b"", b"\xef\xbb\xbf") for kind in range(1, 7))
_HEIC = (b"ftypheic", b"ftypheix", b"ftypmif1")
# HDF5 may start after a block of another program's, as in MATLAB's files.
_HDF5 = (b"\x89HDF\r\n\x1a\n",), (0, *(2**power for power in range(9, 17)))

FORMATS = {
    "png": Format("PNG", ".png", (b"\x89PNG\r\n\x1a\n",)),
    "jpeg": Format("JPEG", ".jpg .jpeg .jpe .jfif", (b"\xff\xd8\xff",)),
    "tiff": Format("TIFF", ".tif .tiff", (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    "webp": Format("WebP", ".webp", (b"WEBP",), (8,)),
    "avif": Format("AVIF", ".avif", (b"ftypavif", b"ftypavis"), (4,)),
    "heic": Format("HEIC", ".heic .heif .hif", _HEIC, (4,), library="pillow_heif"),
    "exr": Format("OpenEXR", ".exr", (b"v/1\x01",), library="OpenEXR"),
    "bmp": Format("BMP", ".bmp", (b"BM",)),
    "pnm": Format("PNM", ".pnm .pgm .ppm .pbm", _PNM),
    "npy": Format(".npy", ".npy", (b"\x93NUMPY",)),
    "nifti": Format("NIfTI", ".nii.gz .nii"),
    "video": Format("video", " ".join(CONTAINERS), kind="video"),
    "zarr": Format("Zarr", ".zarr", kind="store", library="zarr"),
    "hdf5": Format("HDF5", ".h5 .hdf5 .he5 .nxs", *_HDF5, "store", "h5py"),
    "mrc": Format(
        "MRC", ".mrc .mrcs .mrc.gz .mrcs.gz .map.gz", (b"MAP",), (208,), "store", "mrcfile"
    ),
    "dicom": Format("DICOM", ".dcm .dicom .ima", (b"DICM",), (128,), "store", "pydicom"),
}

# These are the suffixes of common formats of pictures that have no reader here.
UNREAD = {".gif", ".jp2", ".jxl", ".psd", ".tga", ".hdr", ".fits", ".czi", ".nd2", ".lif", ".lsm"}
UNREAD |= {".svs", ".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2"}
_BRAND_BYTES = 48


def names(*kinds: Kind) -> list[str]:
    """List the formats of these kinds, or all of them."""
    return [name for name, format in FORMATS.items() if not kinds or format.kind in kinds]


def in_words(*kinds: Kind) -> str:
    *others, last = (FORMATS[name].label for name in names(*kinds))
    return f"{', '.join(others)} or {last}"


def named_as(path: Path, *kinds: Kind) -> str | None:
    """Return the format that the path's suffix names, if it is of one of these kinds."""
    return next((n for n in names(*kinds) if path.name.lower().endswith(suffixes(n))), None)


def suffixes(name: str) -> tuple[str, ...]:
    return tuple(FORMATS[name].suffixes.split())


def signed_as(file: BinaryIO, kind: Kind) -> str | None:
    """Return the format of this kind that the file's content shows."""
    for name in names(kind):
        _, _, signatures, offsets, *_ = FORMATS[name]
        if any(paging.read_at(file, at, 8).startswith(signatures) for at in offsets):
            # An AVIF file may have HEIC's major brand, with its own among the others.
            is_avif = name == "heic" and b"avif" in paging.read_at(file, 0, _BRAND_BYTES)
            return "avif" if is_avif else name
    return None


def module_of(name: str) -> ModuleType:
    """Import a format's module, or say which extra installs its library."""
    label, *_, kind, library = FORMATS[name]
    if library is not None:
        try:
            importlib.import_module(library)
        except ImportError:
            needs = f"{label} needs {library}" + ", and so Python 3.11 or later" * (name == "zarr")
            raise BadFile(f'{needs}: pip install "torch-nlm[{name}]"') from None
    folder = "stores" if kind == "store" else "formats"
    return importlib.import_module(f".{folder}.{name}", __package__)
