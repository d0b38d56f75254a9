"""NIfTI. nibabel reads the header, which is written back byte for byte."""

import gzip
import io
import math
from typing import Any, BinaryIO

from .. import paging
from ..axes import with_channels
from ..picture import BadFile, Picture, ReadOptions, check_length
from ..stack import Stack
from .npy import write_after_header

_GZIP = b"\x1f\x8b"
_FIRST_HEADER_BYTES = 352
# Counted from the last, as the values lie.
_TIME_AXIS = 4
# Indices into a list of labels, or into NeuroNames.
_LABEL_INTENTS = (1002, 1003)


def read(file: BinaryIO, options: ReadOptions) -> Picture:
    """Each volume of a series is denoised by itself, in the units that the header scales it to."""
    is_packed = paging.read_at(file, 0, len(_GZIP)) == _GZIP
    file.seek(0)
    stream: Any = gzip.GzipFile(fileobj=file) if is_packed else file
    image = _image(stream)
    proxy = image.dataobj
    shape, dtype = tuple(map(int, proxy.shape[::-1])), proxy.dtype
    if dtype.kind not in "iufc" or len(shape) < 2:
        raise BadFile(f"expected numbers on 2 or more axes, got {dtype} with shape {proxy.shape}")
    if is_packed:
        options.check_size(max(math.prod(shape), proxy.offset))
        end = proxy.offset + math.prod(shape) * dtype.itemsize
        file = io.BytesIO(paging.read_at(stream, 0, end + paging.LARGE))
    else:
        options.admit_stack(math.prod(shape), math.prod(shape[-2:]))
    check_length(paging.size_of(file), proxy.offset, shape, dtype)
    is_volume = options.spatial_dims != 2 and len(shape) > 2 and shape[-3] > 1
    axes = ("ZYX" if is_volume else "YX").rjust(len(shape), "N")
    if options.axes is not None:
        axes = options.axes_for(shape[::-1])[::-1]
    elif options.channel_axis is not None:
        place = len(shape) - 1 - options.channels_among(shape[::-1], 2)
        others = shape[:place] + shape[place + 1 :]
        is_volume = options.spatial_dims != 2 and len(others) > 2 and others[-3] > 1
        axes = with_channels(("ZYX" if is_volume else "YX").rjust(len(others), "N"), place)
    elif options.finds_time and not is_volume and len(shape) >= _TIME_AXIS:
        axes = f"{axes[:-_TIME_AXIS]}T{axes[1 - _TIME_AXIS :]}"
    scaling = (float(proxy.slope), float(proxy.inter))
    stack = Stack(paging.view(file, proxy.offset, shape, dtype), axes, scaling=scaling)
    stack.numbering, stack.byte_order = range(len(shape))[::-1], image.header.endianness
    stack.holds_labels = int(image.header["intent_code"]) in _LABEL_INTENTS
    return Picture("nifti", [stack], source=(file, proxy.offset, type(image.header)))


def _image(stream: BinaryIO) -> Any:
    """nibabel's, which hasn't read the values."""
    import nibabel

    start = stream.read(_FIRST_HEADER_BYTES)
    is_first, is_second = start[344:347] == b"n+1", start[4:7] == b"n+2"
    if not (is_first or is_second):
        raise BadFile("it is not a single-file NIfTI image")
    stream.seek(0)
    return (nibabel.Nifti2Image if is_second else nibabel.Nifti1Image).from_stream(stream)


def write(picture: Picture, file: BinaryIO) -> None:
    if picture.format != "nifti":
        raise BadFile("NIfTI needs an affine, which only a NIfTI input has")
    (source, offset, kind), stack = picture.source, picture.stacks[0]
    start = paging.read_at(source, 0, offset)
    if stack.source_bytes:
        header = kind(start[: kind.sizeof_hdr], check=False)
        header.set_data_dtype(stack.values.dtype)
        start = header.binaryblock + start[kind.sizeof_hdr :]
    file.write(start)
    write_after_header(source, offset, stack, file)
