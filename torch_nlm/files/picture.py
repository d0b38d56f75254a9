"""A file's contents, in a form that every format can read into and write from."""

import contextlib
import errno
import math
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core import checks
from ..core.axes import NamedAxes, checked_letters
from . import paging
from .paging import Array
from .stack import Stack

MAX_PIXELS = 250_000_000
EXIF_PREFIX = b"Exif\0\0"

_MOST_AXES = 8
_UNSUPPORTED = re.compile("unsupported|not supported|not implemented", re.IGNORECASE)


class BadFile(Exception):
    """A file can't be read, or its contents can't be written in the format asked for."""


class BadMembers(BadFile):
    """Some files of a series can't be read. The others can, without them."""

    def __init__(self, errors: dict[Path, Exception]) -> None:
        super().__init__(str(next(iter(errors.values()))))
        self.errors = errors


class NotAPicture(BadFile):
    """A sound file that holds something else, such as a table."""


def is_shortage(error: Exception) -> bool:
    """Whether the system is at fault, as with a full disk, and not the file."""
    return isinstance(error, MemoryError) or (
        isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
    )


@contextlib.contextmanager
def wrap_errors(format: str) -> Iterator[None]:
    """Turns the errors that each codec has of its own into a `BadFile` that names the cause."""
    try:
        yield
    except Exception as error:
        if isinstance(error, BadFile) or is_shortage(error):
            raise
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(str(error)):
            raise BadFile(f"this kind of {format} data is not supported: {error}") from error
        raise BadFile(f"the {format} data is truncated or damaged: {error}") from error


class ReadOptions(NamedTuple):
    """`scratch` is the folder for arrays that are too large for memory. `finds_time` says whether
    a stack is a video even if it declares no time. `channel_axis`, `axes` and the patterns for the
    names of `datasets` are the user's."""

    max_pixels: int
    spatial_dims: int | None
    scratch: Path = Path()
    finds_time: bool = False
    channel_axis: int | None = None
    datasets: tuple[str, ...] = ()
    axes: str | None = None

    @classmethod
    def checked(
        cls,
        max_pixels: int,
        dims: int | None,
        channel_axis: int | None,
        datasets: Sequence[str],
        axes: str | None,
    ) -> "ReadOptions":
        if channel_axis is not None:
            checks.integer("channel_axis", channel_axis, -_MOST_AXES, _MOST_AXES)
        if axes is not None:
            axes = checked_letters(axes)
            if channel_axis is not None:
                raise ValueError("give either axes or channel_axis; got both")
        limit = checks.integer("max_pixels", max_pixels)
        return cls(limit, dims, channel_axis=channel_axis, datasets=tuple(datasets), axes=axes)

    @property
    def follows_files(self) -> bool:
        """Whether the user has left it to each file to say how it is taken."""
        return self.spatial_dims is None and self.axes is None

    def axes_for(self, shape: tuple[int, ...]) -> str:
        """Return the user's `axes` for an array of this shape."""
        assert self.axes is not None
        try:
            return NamedAxes.of(self.axes, shape).letters
        except ValueError as error:
            raise BadFile(str(error)) from None

    def check_size(self, pixels: int) -> None:
        """Refuse what a header declares before any of it is decoded."""
        if pixels > self.max_pixels:
            raise BadFile(
                f"it declares {pixels:,} pixels, over the limit of {self.max_pixels:,}; "
                "raise that with --max-pixels"
            )

    def channels_among(self, shape: tuple[int, ...], dims: int) -> int:
        """`channel_axis`, from zero, in an array with so many spatial axes."""
        assert self.channel_axis is not None
        if len(shape) <= dims or not -len(shape) <= self.channel_axis < len(shape):
            raise BadFile(
                f"shape {shape} has no axis {self.channel_axis} for channels "
                f"beside {dims} spatial ones"
            )
        return self.channel_axis % len(shape)

    def admit_stack(self, pixels: int, in_one_plane: int) -> None:
        """A stack needs memory for a plane only. A lowered limit still counts all of it."""
        self.check_size(pixels if self.max_pixels < MAX_PIXELS else in_one_plane)


# For reading back what we wrote ourselves.
NO_LIMITS = ReadOptions(sys.maxsize, None)


@dataclass
class Picture:
    """Images, and what is known about them.

    Attributes:
        format: The one that read it. Only that understands `source`, here and in the stacks.
        extras: The names of any metadata that no other format can take over.
        warnings: For the user, such as what can't be written back.
        changes: For the report: metadata that is written back otherwise, by design.
    """

    format: str
    stacks: list[Stack]
    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    extras: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    source: Any = None
    changes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.exif and not self.exif.startswith(EXIF_PREFIX):
            self.exif = EXIF_PREFIX + self.exif

    def only_image(
        self, target: str, types: tuple[str, ...], colours: tuple[str, ...], *, alpha: bool = True
    ) -> Array:
        """The result as (H, W) or (H, W, samples), if the target format can hold all of it."""
        stack, lost = self.stacks[0], None
        if len(self.stacks) > 1 or stack.plane_count() > 1:
            lost = "several pages or slices"
        elif stack.values.dtype.name not in types:
            lost = f"{stack.values.dtype.name} values"
        elif stack.colour not in colours:
            lost = f"{stack.shape[0] - bool(stack.alpha)} channels of this kind"
        elif stack.alpha and not alpha:
            lost = "transparency"
        if lost:
            raise BadFile(f"{target} can't hold {lost}; write it in its own format, or as TIFF")
        pixels = displayed(stack, next(stack.planes(stack.result)))
        return pixels[..., 0] if pixels.shape[-1] == 1 else pixels


def displayed(stack: Stack, plane: Array) -> Array:
    """One of its `planes`, for a format without palettes, odd depths or premultiplied alpha."""
    pixels = paging.load(plane)
    if stack.palette is not None:
        return stack.palette[pixels[..., 0]]
    if pixels.dtype.kind != "u":
        return pixels
    top = np.iinfo(pixels.dtype).max
    if stack.white is not None:
        pixels = np.rint(pixels * (top / stack.white)).astype(pixels.dtype)
    if stack.alpha == "premultiplied":
        opacity = np.maximum(pixels[..., -1:], 1) / top
        pixels[..., :-1] = np.rint(pixels[..., :-1] / opacity).clip(0, top)
    return pixels


def check_length(length: int, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Whether a file of this length can hold the array that it declares."""
    if min(shape) < 1 or offset < 0:
        raise BadFile(f"it is damaged: it declares the shape {shape}, from byte {offset}")
    if (missing := offset + math.prod(shape) * dtype.itemsize - length) > 0:
        raise BadFile(f"it is truncated: {missing:,} bytes are missing")
