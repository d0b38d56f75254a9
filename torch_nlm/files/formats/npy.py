"""NumPy's .npy."""

import shutil
from typing import Any, BinaryIO

import numpy as np

from .. import axes, paging
from ..picture import BadFile, NotAPicture, Picture, ReadOptions, check_length
from ..stack import Stack, colour_of


def read(file: BinaryIO, options: ReadOptions) -> Picture:
    header = np.lib.format
    is_first_version = header.read_magic(file) == (1, 0)
    read_header = header.read_array_header_1_0 if is_first_version else header.read_array_header_2_0
    shape, is_fortran, dtype = read_header(file)
    offset, dims = file.tell(), options.spatial_dims or 2
    most = dims + 2 if options.axes is None else len(shape)
    if dtype.kind not in "iufc" or not dims <= len(shape) <= most or 0 in shape:
        could_be_images = dtype.kind in "iufc" and len(shape) >= 2 and 0 not in shape
        raise (BadFile if could_be_images else NotAPicture)(
            f"expected numbers on {dims} to {dims + 2} axes, got {dtype} with shape {shape}"
        )
    letters = axes.of_array(shape, options)
    check_length(paging.size_of(file), offset, shape, dtype)
    channels = shape[letters.index("C")] if "C" in letters else 1
    order = slice(None, None, -1 if is_fortran else 1)
    values = paging.view(file, offset, shape[order], dtype)
    stack = Stack(values, letters[order], colour_of(channels), numbering=range(len(shape))[order])
    return Picture("npy", [stack], source=(file, offset, shape, is_fortran))


def write_after_header(source: BinaryIO, offset: int, stack: Stack, file: BinaryIO) -> None:
    """Copy `source` from `offset` on, with the stack's result in place of its values there."""
    file.writelines(paging.pieces(stack.result))
    source.seek(offset + (stack.source_bytes or stack.result.nbytes))
    shutil.copyfileobj(source, file)


def write(picture: Picture, file: BinaryIO) -> None:
    first = picture.stacks[0]
    if picture.format == "npy":
        source, offset, shape, is_fortran = picture.source
        if first.source_bytes:
            _write_header(file, first.values.dtype, shape, is_fortran)
        else:
            file.write(paging.read_at(source, 0, offset))
        return write_after_header(source, offset, first, file)
    kinds = {(stack.shape, stack.values.dtype) for stack in picture.stacks}
    if picture.format == "nifti" or len(kinds) > 1:
        raise BadFile(".npy can't hold an affine or unequal pages; write it in its own format")
    count = sum(1 for stack in picture.stacks for _ in stack.indices())
    channels, *size = first.shape
    shape = (*[count] * (count > 1), *size, *[channels] * (channels > 1))
    _write_header(file, first.values.dtype, shape, False)
    for stack in picture.stacks:
        for plane in stack.planes(stack.result):
            file.writelines(paging.pieces(plane))
    if first.palette is not None:
        picture.extras.append("lookup table")
    return None


def _write_header(
    file: BinaryIO, dtype: np.dtype[Any], shape: tuple[int, ...], is_fortran: bool
) -> None:
    header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": is_fortran}
    np.lib.format.write_array_header_1_0(file, header | {"shape": shape})
