"""Finding and loading the CPU library."""

import ctypes
import sys
from pathlib import Path

from . import interface

PACKAGE = interface.PACKAGE
NAME = "libnlm.cpu.dll" if sys.platform == "win32" else "libnlm.cpu.so"

_REMEDY = (
    "To get the fast kernels, install GCC or Clang, or let pip fetch ziglang; then install "
    "torch-nlm again, with --force-reinstall --no-deps --no-cache-dir"
)


class Unavailable(Exception):
    """A backend can't run here; the message says why."""


def find() -> ctypes.CDLL:
    """Load the library beside this package, or else that of an installed copy.

    A checkout hides the installed package from Python started inside it, but not its kernels.
    """
    folders = [PACKAGE, *(Path(entry, PACKAGE.name) for entry in sys.path if entry)]
    for folder in folders:
        library, note = folder / NAME, folder / "libnlm.cpu.txt"
        if library.is_file():
            return load(library)
        if note.is_file():
            cause = note.read_text(encoding="utf-8").splitlines()[0]
            raise Unavailable(f"{cause} (see {note}). {_REMEDY}")
    raise Unavailable(f"{NAME} has not been built; run `pip install .` in the checkout")


def load(path: Path) -> ctypes.CDLL:
    """Open a library and check that it speaks this version of the interface."""
    try:
        library = ctypes.CDLL(str(path))
        library.nlm_interface_version.restype = ctypes.c_int64
    except (OSError, AttributeError) as error:
        raise Unavailable(f"{path} could not be loaded: {error}") from None
    if (version := library.nlm_interface_version()) != interface.VERSION:
        raise Unavailable(
            f"{path} has interface version {version}, not {interface.VERSION}; install again"
        )
    library.nlm_error.restype = ctypes.c_char_p
    return library
