"""NumPy's .npy, and NIfTI through nibabel."""

import gzip
import io
from typing import Any

import numpy as np

from .picture import Array, BadFile, Page, Picture, ReadOptions

_MOST_LAST_CHANNELS = 4


def _native(array: Array) -> Array:
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def read_npy(content: bytes, options: ReadOptions) -> Picture:
    """A last axis of up to four is channels. Failing that, so is the axis before the spatial ones,
    unless it is the first and longer than four; then it counts images."""
    stream, header = io.BytesIO(content), np.lib.format
    old = header.read_magic(stream) == (1, 0)
    shape, _, dtype = (header.read_array_header_1_0 if old else header.read_array_header_2_0)(
        stream
    )
    options.admit(shape)
    dims = options.spatial_dims or 2
    if dtype.kind not in "iuf" or not dims <= len(shape) <= dims + 2 or 0 in shape:
        raise BadFile(
            f"expected real numbers on {dims} to {dims + 2} axes, got {dtype} with shape {shape}"
        )
    data = _native(np.load(io.BytesIO(content), allow_pickle=False))
    last = data.ndim > dims and shape[-1] <= _MOST_LAST_CHANNELS
    if last:
        data = np.moveaxis(data, -1, -dims - 1)
    elif data.ndim == dims + 1 and shape[0] > _MOST_LAST_CHANNELS:
        data = data[:, None]
    data = data[(None,) * (dims + 2 - data.ndim)]
    colour = {1: "grey", 3: "rgb"}.get(data.shape[1], "other")
    return Picture("npy", [Page(data, None, colour)], source=(shape, dtype, last))


def write_npy(picture: Picture) -> bytes:
    if (
        picture.format == "nifti"
        or len({(p.samples().shape, p.data.dtype) for p in picture.pages}) > 1
    ):
        raise BadFile(".npy can't hold an affine or unequal pages; write it in its own format")
    data = np.concatenate([page.samples() for page in picture.pages])
    if picture.format == "npy":
        shape, dtype, last = picture.source
        data = (np.moveaxis(data, 1, -1) if last else data).reshape(shape).astype(dtype)
    else:
        data = data[:, 0] if data.shape[1] == 1 else np.moveaxis(data, 1, -1)
        data = data[0] if len(data) == 1 else data
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(data))
    return buffer.getvalue()


def read_nifti(content: bytes, options: ReadOptions) -> Picture:
    """Each volume of a series is denoised by itself, in the units that the header scales it to."""
    import nibabel

    stream: Any = (
        gzip.GzipFile(fileobj=io.BytesIO(content))
        if content[:2] == b"\x1f\x8b"
        else io.BytesIO(content)
    )
    start = stream.read(352)
    if start[344:347] != b"n+1" and start[4:7] != b"n+2":
        raise BadFile("it is not a single-file NIfTI image")
    stream.seek(0)
    image = (nibabel.Nifti2Image if start[4:7] == b"n+2" else nibabel.Nifti1Image).from_stream(
        stream
    )
    options.admit(image.shape)
    if image.get_data_dtype().kind not in "iuf" or image.ndim < 2:
        raise BadFile(
            f"expected real numbers on 2 or more axes, "
            f"got {image.get_data_dtype()} with shape {image.shape}"
        )
    data = _native(np.asarray(image.dataobj.get_unscaled()))
    slope, intercept = float(image.dataobj.slope), float(image.dataobj.inter)
    if (slope, intercept) != (1, 0):
        data = data.astype(np.result_type(data.dtype, np.float32)) * slope + intercept
    volumes = data.reshape(*(*data.shape, 1)[:3], -1).T[:, None]
    if options.spatial_dims == 2 or volumes.shape[2] == 1:
        volumes = volumes.reshape(-1, 1, *volumes.shape[3:])
    return Picture("nifti", [Page(volumes)], source=(type(image), image.header, slope, intercept))


def write_nifti(picture: Picture) -> bytes:
    if picture.format != "nifti":
        raise BadFile("NIfTI needs an affine, which only a NIfTI input has")
    kind, header, slope, intercept = picture.source
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    data = picture.pages[0].data.reshape(-1, *(*shape, 1)[2::-1]).T.reshape(shape)
    if (slope, intercept) != (1, 0):
        data = (data - intercept) / slope
        if dtype.kind in "iu":
            data = np.rint(data).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    image = kind(data.astype(dtype), None, header)
    image.header.set_slope_inter(slope, intercept)
    return bytes(image.to_bytes())
