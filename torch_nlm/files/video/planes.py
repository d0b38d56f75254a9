"""A video frame's planes, as they are stored and as a denoiser takes them."""

import functools
from typing import Any, NamedTuple

import av
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..paging import Array
from ..picture import BadFile


class Kind(NamedTuple):
    """What a pixel format holds, however it packs it. `shrunk` is how many pixels share a chroma
    sample, down and across."""

    is_rgb: bool
    colours: int
    bits: int
    shrunk: tuple[int, int]
    has_alpha: bool

    @classmethod
    def of(cls, format: av.VideoFormat) -> "Kind":
        if format.has_palette:
            return cls(True, 3, 8, (1, 1), False)
        colours = [each for each in format.components if not each.is_alpha]
        shrunk = (4 // format.chroma_height(4), 4 // format.chroma_width(4))
        bits = max(8, *(each.bits for each in colours))
        return cls(format.is_rgb, len(colours), bits, shrunk, len(colours) < len(format.components))


def _is_plain(format: av.VideoFormat) -> bool:
    """Whether each component has a plane of its own, with its values in the low bits."""
    name = format.name
    is_known = name.startswith(("yuv", "gbr", "gray")) and "msb" not in name and "f16" not in name
    planes = {each.plane for each in format.components}
    return is_known and len(planes) == len(format.components) and not format.is_big_endian


@functools.cache
def planar(name: str) -> str:
    """The format that holds the same as this one, a component to a plane."""
    format = av.VideoFormat(name)
    if _is_plain(format):
        return name
    for other in map(av.VideoFormat, sorted(av.video.format.names)):
        is_usable = _is_plain(other) and not other.name.startswith("yuvj") and not format.is_bayer
        if is_usable and Kind.of(other) == Kind.of(format):
            return other.name
    raise BadFile(f"its pixel format, {name}, is not supported")


def arrays(frame: av.VideoFrame) -> list[Array]:
    """Views of a planar frame's colour planes."""
    kind = Kind.of(frame.format)
    dtype = np.dtype(
        "f4" if "f32" in frame.format.name else f"u{1 << (kind.bits - 1).bit_length() - 3}"
    )

    def view(plane: Any) -> Array:
        return np.ndarray(
            (plane.height, plane.width), dtype, plane, 0, (plane.line_size, dtype.itemsize)
        )

    return [view(plane) for plane in frame.planes[: kind.colours]]


class Part(NamedTuple):
    """Some of a frame's planes that are denoised together, or one field of them. Chroma that is
    smaller than luma gets a shrunken luma beside it, which shows the motion and the edges."""

    planes: slice
    rows: slice
    is_guided: bool

    def read(self, frame: av.VideoFrame) -> Tensor:
        every = [each[self.rows] for each in arrays(frame)]
        own = torch.from_numpy(np.stack(every[self.planes], dtype=np.float32))
        if not self.is_guided:
            return own
        shrunk = Kind.of(frame.format).shrunk
        luma = torch.from_numpy(every[0].astype(np.float32))[None]
        # So that its noise is as strong as before.
        guide = avg_pool2d(luma, shrunk, ceil_mode=True) * (shrunk[0] * shrunk[1]) ** 0.5
        return torch.cat([guide[:, : own.shape[1]], own])

    def write(self, frame: av.VideoFrame, denoised: Tensor) -> None:
        white = 2 ** Kind.of(frame.format).bits - 1
        values = denoised[int(self.is_guided) :].cpu().numpy()
        for plane, own in zip(arrays(frame)[self.planes], values, strict=True):
            plane[self.rows] = own if plane.dtype.kind == "f" else np.rint(own).clip(0, white)


def parts(frame: av.VideoFrame) -> list[Part]:
    """The two fields of an interlaced frame are from different moments, so each is a clip."""
    fields = [slice(0, None, 2), slice(1, None, 2)] if frame.interlaced_frame else [slice(None)]
    if Kind.of(frame.format).shrunk == (1, 1):
        return [Part(slice(None), rows, False) for rows in fields]
    return [Part(own, rows, own.start > 0) for own in (slice(0, 1), slice(1, 3)) for rows in fields]
