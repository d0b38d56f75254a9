"""Folders that are one dataset, as a Zarr store is."""

import os
import shutil
from pathlib import Path

from .outputs import real


def files_in(folder: Path) -> list[Path]:
    """Below it, in name order. Links are followed, but to no folder twice."""
    files: list[Path] = []
    waiting, seen = [Path()], set()
    while waiting:
        inner = waiting.pop()
        if (place := real(folder / inner)) in seen:
            raise OSError(f"its link {inner} leads to a folder that it has already")
        seen.add(place)
        with os.scandir(folder / inner) as entries:
            for entry in entries:
                if not (entry.is_dir() or entry.is_file()):
                    raise OSError(f"its {inner / entry.name} is missing, or is not a regular file")
                (waiting if entry.is_dir() else files).append(inner / entry.name)
    return sorted(files)


def copy(source: Path, target: Path, files: list[Path] | None = None) -> None:
    """A file, or a folder's files: all, or these."""
    if not source.is_dir():
        shutil.copyfile(source, target)
        return
    for file in files_in(source) if files is None else files:
        (target / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source / file, target / file)


def signature(path: Path) -> object:
    """Return what changes whenever a file, or any file in a folder, is written to or removed."""
    try:
        files = files_in(path) if path.is_dir() else [Path()]
        states = ((file, (path / file).stat()) for file in files)
        return hash(tuple((file, state.st_size, state.st_mtime_ns) for file, state in states))
    except OSError:
        return None
