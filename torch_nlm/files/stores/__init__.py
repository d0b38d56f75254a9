"""The formats of scientific data. Each is the file of its name here, on the format's own library.

Such a file has `read(paths, options)`, which gives a `Picture`, and `write(picture, paths)`, which
writes a copy of each source with the stacks' results in it. Only DICOM ever has several paths.
"""

import contextlib
import importlib
import os
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from .. import paging
from ..picture import BadFile, Picture, ReadOptions, optional_library, wrap_errors

KINDS = "Zarr, HDF5, MRC or DICOM"
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")


class Store(NamedTuple):
    """`signature` is at one of `offsets`. The extra of the store's name brings `library`."""

    label: str
    library: str
    suffixes: tuple[str, ...]
    offsets: tuple[int, ...] = ()
    signature: bytes = b""


_MRC_SUFFIXES = (".mrc", ".mrcs", ".mrc.gz", ".mrcs.gz", ".map.gz")
# HDF5 may start after a block of another program's, as in MATLAB's files.
_USER_BLOCKS = (0, *(2**power for power in range(9, 17)))
STORES = {
    "zarr": Store("Zarr", "zarr", (".zarr",)),
    "hdf5": Store(
        "HDF5", "h5py", (".h5", ".hdf5", ".he5", ".nxs"), _USER_BLOCKS, b"\x89HDF\r\n\x1a\n"
    ),
    "mrc": Store("MRC", "mrcfile", _MRC_SUFFIXES, (208,), b"MAP"),
    "dicom": Store("DICOM", "pydicom", (".dcm", ".dicom", ".ima"), (128,), b"DICM"),
}


class BadMembers(BadFile):
    """Some files of a series can't be read. The others can, without them."""

    def __init__(self, errors: dict[Path, Exception]) -> None:
        super().__init__(str(next(iter(errors.values()))))
        self.errors = errors


def named_as(path: Path) -> str | None:
    name = path.name.lower()
    return next((key for key, store in STORES.items() if name.endswith(store.suffixes)), None)


def is_zarr(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ZARR_METADATA)


def kind_of(path: Path) -> str | None:
    """By the name, or else by the content: a scanner's files often have no suffix."""
    if os.path.isdir(path):
        return "zarr" if is_zarr(path) else None
    if path.name.upper() == "DICOMDIR":  # an index of the sources
        return None
    return named_as(path) or _signed_as(path)


def _signed_as(path: Path) -> str | None:
    if not os.path.isfile(path):
        return None
    with contextlib.suppress(OSError), path.open("rb") as file:
        for key, (*_, offsets, signature) in STORES.items():
            if any(paging.read_at(file, at, len(signature)) == signature for at in offsets):
                return key
    return None


def series_of(kind: str, path: Path) -> object:
    """Files with the same are read together."""
    try:
        return _module(kind).series_of(path) if kind == "dicom" else path
    except Exception:  # reading it will fail again, and be reported
        return path


def read(kind: str, paths: list[Path], options: ReadOptions) -> Picture:
    module = _module(kind)
    with wrap_errors(STORES[kind].label):
        return module.read(paths, options)


def write(picture: Picture, paths: list[Path]) -> None:
    _module(picture.format).write(picture, paths)


def _module(kind: str) -> ModuleType:
    label, library, *_ = STORES[kind]
    optional_library(library, label, kind)
    return importlib.import_module(f".{kind}", __name__)
