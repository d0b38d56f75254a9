"""Pixel formats, and a video frame's planes as arrays."""

import functools
from typing import Any, NamedTuple

import av
import numpy as np

from ..paging import Array
from ..picture import BadFile

# These are the values of a frame's `color_range`.
LIMITED_RANGE, FULL_RANGE = 1, 2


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

    @classmethod
    def of_name(cls, name: str) -> "Kind":
        return cls.of(av.VideoFormat(name))

    def holds(self, other: "Kind") -> bool:
        return self.bits >= other.bits and self._replace(bits=other.bits) == other


def _is_plain(format: av.VideoFormat) -> bool:
    """Whether each component has a plane of its own, with its values in the low bits."""
    name = format.name
    is_known = name.startswith(("yuv", "gbr", "gray")) and "msb" not in name and "f16" not in name
    planes = {each.plane for each in format.components}
    return is_known and len(planes) == len(format.components) and not format.is_big_endian


@functools.cache
def _planar(name: str) -> str:
    """The format that holds the same as this one, a component to a plane."""
    format = av.VideoFormat(name)
    if _is_plain(format):
        return name
    for other in map(av.VideoFormat, sorted(av.video.format.names)):
        is_usable = _is_plain(other) and not other.name.startswith("yuvj") and not format.is_bayer
        if is_usable and Kind.of(other) == Kind.of(format):
            return other.name
    raise BadFile(f"its pixel format, {name}, is not supported")


def working_format(frame: av.VideoFrame) -> str:
    """Return the planar format that holds this frame's values."""
    if not frame.format.has_palette:
        return _planar(frame.format.name)
    used = _colours(frame).reshape(-1, 4)
    if (used[:, 0] < 255).any():
        return "gbrap"
    return "gray" if (used[:, 2:] == used[:, 1:2]).all() else "gbrp"


def _colours(frame: av.VideoFrame) -> Array:
    """Return a palette frame's alpha, red, green and blue, as (H, W, 4)."""
    places, palette = frame.to_ndarray()
    return palette[places]


def converted(frame: av.VideoFrame, format: str) -> av.VideoFrame:
    """Return the frame in another pixel format of its kind, with the same values."""
    if frame.format.name == format:
        return frame
    if format == "pal8":
        greys = np.arange(256, dtype=np.uint8)[:, None].repeat(4, 1)
        greys[:, 0] = 255
        return av.VideoFrame.from_ndarray((np.ascontiguousarray(arrays(frame)[0]), greys), format)
    # Naming one range for both sides keeps FFmpeg from rescaling the values.
    levels = frame.color_range or None
    result = frame.reformat(format=format, src_color_range=levels, dst_color_range=levels)
    if frame.format.has_palette and format == "gray":
        arrays(result)[0][:] = _colours(frame)[..., 1]
    return result


def white_of(frame: av.VideoFrame) -> int:
    return 1 if "f32" in frame.format.name else 2 ** Kind.of(frame.format).bits - 1


def in_range(values: Array, frame: av.VideoFrame) -> Array:
    """Return values that a planar frame can store."""
    white = white_of(frame)
    return values if white == 1 else np.rint(values).clip(0, white)


def arrays(frame: av.VideoFrame, *, with_alpha: bool = False) -> list[Array]:
    """Return views of a planar frame's planes."""
    kind = Kind.of(frame.format)
    dtype = np.dtype(
        "f4" if "f32" in frame.format.name else f"u{1 << (kind.bits - 1).bit_length() - 3}"
    )

    def view(plane: Any) -> Array:
        return np.ndarray(
            (plane.height, plane.width), dtype, plane, 0, (plane.line_size, dtype.itemsize)
        )

    return [view(plane) for plane in frame.planes[: None if with_alpha else kind.colours]]
