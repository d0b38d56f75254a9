"""A file's images, as they are stored and as a denoiser takes them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from . import paging
from .paging import Array

# Which image of a stack, and perhaps which part of it.
Index = tuple[int | slice, ...]

# A nodata value this large stands for the end of the type's range, and is often written rounded.
_HUGE, _AS_WRITTEN = 1e30, 1e-5


@dataclass
class Stack:
    """Images or volumes of one shape. Its arrays may lie on disk: see `paging`.

    Attributes:
        values: As the file has them.
        axes: A letter for each of their axes: C, Z, Y, X, or N for any that counts images. One of
            those is T if the pictures along it are to be denoised as a video.
        colour: ``"grey"``, ``"rgb"``, ``"cmyk"`` or ``"other"``.
        alpha: ``"straight"`` or ``"premultiplied"`` if the last channel is one. It is carried
            through, and fully transparent pixels are masked.
        valid: Like `values` with one channel, and zero where pixels are masked.
        nodata: A value that marks masked pixels.
        white: The largest value allowed, if that is less than the type's.
        scaling: The slope and intercept that lead from stored values to real ones.
        palette: (values, 3): the colours that a single channel is displayed in.
        source: What the format that read it needs to write it back.
        joint_axis: An axis of pages with one sample each, which are to be denoised as channels.
        holds_labels: Whether the file says that its values are classes.
        is_chunked: Whether it is from a format whose pictures may be larger than memory.
        numbering: What `--channel-axis` calls each axis, if that isn't its place.
        result: What is to be written, laid out as `values`.
    """

    values: Array
    axes: str
    colour: str = "other"
    alpha: str | None = None
    valid: Array | None = None
    nodata: float | None = None
    white: int | None = None
    scaling: tuple[float, float] = (1.0, 0.0)
    palette: Array | None = None
    source: Any = None
    joint_axis: int | None = None
    holds_labels: bool = False
    is_chunked: bool = False
    numbering: Sequence[int] | None = None
    result: Array = field(init=False)

    def __post_init__(self) -> None:
        self.result = self.values

    @classmethod
    def from_pixels(cls, pixels: Array, has_alpha: bool, colour: str | None = None) -> "Stack":
        """From (H, W) or (H, W, samples), with any alpha last."""
        pixels = np.atleast_3d(pixels)
        colour = colour or colour_of(pixels.shape[-1] - has_alpha)
        return cls(pixels, "YXC", colour, "straight" if has_alpha else None)

    def for_denoising(self) -> "Stack":
        """With `joint_axis` as the channels, on the same arrays."""
        if self.joint_axis is None:
            return self
        axes = list(self.axes[:-1])
        axes[self.joint_axis] = "C"
        joint = replace(self, values=self.values[..., 0], axes="".join(axes), joint_axis=None)
        joint.result = self.result[..., 0]
        return joint

    @property
    def dims(self) -> int:
        return 2 + ("Z" in self.axes)

    @property
    def is_video(self) -> bool:
        return "T" in self.axes and self.dims == 2 and self.values.shape[self.axes.index("T")] > 1

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one image: (C, H, W) or (C, D, H, W), counting any alpha."""
        return self.arranged(self.values).shape[-self.dims - 1 :]

    def arranged(self, array: Array) -> Array:
        """A view with the axes that count images first, and then those of `shape`."""
        order = sorted(range(array.ndim), key=lambda axis: "NTCZYX".index(self.axes[axis]))
        array = array.transpose(order)
        return array if "C" in self.axes else np.expand_dims(array, -self.dims - 1)

    def indices(self) -> Iterator[tuple[int, ...]]:
        return np.ndindex(self.arranged(self.values).shape[: -self.dims - 1])

    def planes(self, array: Array) -> Iterator[Array]:
        """Each picture or slice, as an (H, W, C) view."""
        slices = np.moveaxis(self.arranged(array), -self.dims - 1, -1)
        return (slices[index] for index in np.ndindex(slices.shape[:-3]))

    def plane_count(self) -> int:
        return self.values.size // (self.shape[0] * math.prod(self.shape[-2:]))

    def load(self, index: Index) -> tuple[Array, Array]:
        """The real values to denoise, and a mask of one channel."""
        stored = paging.load(self.arranged(self.values)[index])
        pixels, mask = stored[:-1] if self.alpha else stored, self._mask(stored, index)
        if self.scaling != (1, 0):
            slope, intercept = self.scaling
            pixels = pixels.astype(np.result_type(pixels.dtype, np.float32)) * slope + intercept
        return pixels, mask

    def store(self, index: Index, denoised: Array) -> None:
        """The reverse of `load`, into `result`."""
        stored = paging.load(self.arranged(self.values)[index])
        before = stored[: len(denoised)]
        if self.scaling != (1, 0):
            slope, intercept = self.scaling
            denoised = rounded((denoised - intercept) / slope, stored.dtype)
        if self.white is not None:
            denoised = np.minimum(denoised, self.white)
        if self.alpha == "premultiplied" and stored.dtype.kind == "u":
            denoised = np.minimum(denoised, stored[-1:])
        if self.nodata is not None:
            denoised = np.where(self._is_nodata(denoised), _toward(denoised, before), denoised)
        np.copyto(before, denoised, where=~self._mask(stored, index))
        paging.copy(self.arranged(self.result)[index], stored)

    def is_void(self, stored: Array) -> Array:
        """Of one channel: where values with their channels first are transparent or nodata."""
        mask = stored[-1:] == 0 if self.alpha else np.zeros_like(stored[:1], bool)
        if self.nodata is not None:
            colours = stored[:-1] if self.alpha else stored
            mask |= self._is_nodata(colours).any(0)
        return mask

    def _mask(self, stored: Array, index: Index) -> Array:
        mask = self.is_void(stored)
        if self.valid is not None:
            mask |= paging.load(self.arranged(self.valid)[index]) == 0
        return mask

    def _is_nodata(self, values: Array) -> Array:
        assert self.nodata is not None
        if values.dtype.kind != "f":
            return values == self.nodata
        if abs(self.nodata) > _HUGE:
            with np.errstate(over="ignore", invalid="ignore"):
                return np.isclose(values.astype(np.float64), self.nodata, _AS_WRITTEN)
        return values == values.dtype.type(self.nodata)


def colour_of(channels: int) -> str:
    return {1: "grey", 3: "rgb"}.get(channels, "other")


def rounded(values: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.kind in "iu":
        values = np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def _toward(values: Array, goal: Array) -> Array:
    """Moved by the smallest step that their type has."""
    if values.dtype.kind == "f":
        return np.nextafter(values, goal)
    return np.where(goal > values, values + 1, values - 1)
