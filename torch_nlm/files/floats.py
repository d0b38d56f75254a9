"""Writing a file's result as floats, which keep what rounding to its own type would lose."""

from pathlib import Path

import numpy as np

from . import paging
from .catalogue import FORMATS
from .picture import BadFile, Picture
from .stack import Stack

TYPES = ("float32", "float64")
_WRITTEN = {"tiff": TYPES, "npy": TYPES, "nifti": TYPES, "mrc": ("float32",)}


def convert(picture: Picture, stacks: list[Stack], dtype: str, target: str, scratch: Path) -> None:
    """Give the stacks' values this type, or raise `BadFile` if the `target` format lacks it."""
    for stack in stacks:
        if stack.values.dtype.name == dtype:
            continue
        if dtype not in _WRITTEN.get(target, ()):
            advice = (
                "add --format tiff" if FORMATS[target].kind == "picture" else "leave out --dtype"
            )
            raise BadFile(f"{target} can't be written as {dtype}; {advice}")
        if stack.alpha or stack.palette is not None or stack.values.dtype.kind == "c":
            raise BadFile(f"transparency, a palette or complex values can't become {dtype}")
        wide = np.dtype(dtype).newbyteorder(stack.byte_order or stack.values.dtype.byteorder)
        values = paging.allocate(stack.values.shape, wide, scratch)
        paging.copy(values, stack.values)
        picture.changes.append(f"type: {stack.values.dtype.name} to {dtype}")
        stack.source_bytes, stack.values, stack.white = stack.values.nbytes, values, None
