"""The formats of scientific data. Each is the file of its name here, on the format's own library.

Such a file has `read(paths, options)`, which gives a `Picture`, and `write(picture, paths)`, which
writes a copy of each source with the stacks' results in it. Only DICOM ever has several paths.
"""

import contextlib
import os
from pathlib import Path

from ..catalogue import FORMATS, module_of, named_as, signed_as
from ..picture import Picture, ReadOptions, wrap_errors

ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ZARR_METADATA)


def kind_of(path: Path) -> str | None:
    """By the name, or else by the content: a scanner's files often have no suffix."""
    if os.path.isdir(path):
        return "zarr" if is_zarr(path) else None
    if path.name.upper() == "DICOMDIR":  # an index of the sources
        return None
    if (named := named_as(path, "store")) or not os.path.isfile(path):
        return named
    with contextlib.suppress(OSError), path.open("rb") as file:
        return signed_as(file, "store")
    return None


def series_of(kind: str, path: Path) -> object:
    """Files with the same are read together."""
    try:
        return module_of(kind).series_of(path) if kind == "dicom" else path
    except Exception:  # reading it will fail again, and be reported
        return path


def read(kind: str, paths: list[Path], options: ReadOptions) -> Picture:
    with wrap_errors(FORMATS[kind].label):
        return module_of(kind).read(paths, options)
