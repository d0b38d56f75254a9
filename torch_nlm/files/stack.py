"""A file's images, as they are stored and as a denoiser takes them."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..core import rounding
from ..core.axes import AXIS_ORDER
from ..core.layout import as_tensor
from . import paging
from .paging import Array

# Which image of a stack, and perhaps which part of it.
Index = tuple[int | slice, ...]

# A nodata value this large stands for the end of the type's range, and is often written rounded.
_HUGE, _AS_WRITTEN = 1e30, 1e-5
# An intercept of more steps than this would cost float32 the last of a stored value's bits.
_FAR_STEPS = 2**18
_VALUES_AT_ONCE = 2**22
# JPEG at quality 95 changes values by about twice the first fraction of their range. A pixel that
# moved by the second was an impulse.
_FAINT_CHANGE, _SMALL_CHANGE = 0.5 / 255, 24 / 255


@dataclass
class Stack:
    """Images or volumes of one shape. Its arrays may lie on disk: see `paging`.

    Attributes:
        values: As the file has them.
        axes: A letter for each of their axes, as for `denoise`.
        colour: ``"grey"``, ``"rgb"``, ``"cmyk"`` or ``"other"``.
        alpha: ``"straight"`` or ``"premultiplied"`` if the last channel is one. It is carried
            through, and fully transparent pixels are masked.
        valid: Like `values` with one channel, and zero where pixels are masked.
        nodata: The values that mark masked pixels.
        valid_range: The least and the greatest stored value that is data. Others are masked.
        white: The largest value allowed, if that is less than the type's.
        scaling: The slope and intercept that lead from stored values to real ones.
        palette: (values, 3): the colours that a single channel is displayed in.
        source: What the format that read it needs to write it back.
        joint_axis: An axis of images with one channel each, which are to be denoised as channels.
        holds_labels: Whether the file says that its values are classes.
        is_chunked: Whether it is from a format whose pictures may be larger than memory.
        numbering: What `--channel-axis` calls each axis, if that isn't its place.
        byte_order: That of the file, if its header and its values have to share one.
        source_bytes: The size of the values in the file, if they have been given another type.
        result: What is to be written, laid out as `values`.
    """

    values: Array
    axes: str
    colour: str = "other"
    alpha: str | None = None
    valid: Array | None = None
    nodata: tuple[float, ...] = ()
    valid_range: tuple[float, float] | None = None
    white: int | None = None
    scaling: tuple[float, float] = (1.0, 0.0)
    palette: Array | None = None
    source: Any = None
    joint_axis: int | None = None
    holds_labels: bool = False
    is_chunked: bool = False
    numbering: Sequence[int] | None = None
    byte_order: Any = None
    source_bytes: int | None = None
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
        axes = list(self.axes.replace("C", "N"))
        axes[self.joint_axis] = "C"
        joint = replace(self, axes="".join(axes), joint_axis=None)
        joint.result = self.result
        return joint

    @property
    def letters(self) -> str:
        """The letters of the axes that are longer than one, in the order of `numbering`."""
        numbers = [*(self.numbering or ()), *range(len(self.axes), 2 * len(self.axes))]
        order = sorted(range(len(self.axes)), key=numbers.__getitem__)
        return "".join(self.axes[axis] for axis in order if self.values.shape[axis] > 1)

    @property
    def marks_missing_data(self) -> bool:
        return bool(self.nodata or self.valid_range)

    @property
    def real_type(self) -> np.dtype[Any]:
        """The type of what `load` gives."""
        if self.scaling == (1, 0):
            return self.values.dtype
        slope, intercept = self.scaling
        is_far = abs(intercept) > _FAR_STEPS * abs(slope)
        return np.result_type(self.values.dtype, np.float64 if is_far else np.float32)

    @property
    def tensor_type(self) -> torch.dtype:
        return as_tensor(np.empty(0, self.real_type)).dtype

    @property
    def dims(self) -> int:
        return 2 + ("Z" in self.axes)

    @property
    def is_video(self) -> bool:
        return "T" in self.axes and self.values.shape[self.axes.index("T")] > 1

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one image: (C, H, W) or (C, D, H, W), counting any alpha."""
        return self.arranged(self.values).shape[-self.dims - 1 :]

    def arranged(self, array: Array) -> Array:
        """A view with the axes that count images first, and then those of `shape`."""
        order = sorted(range(array.ndim), key=lambda axis: AXIS_ORDER.index(self.axes[axis]))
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
            pixels = pixels.astype(self.real_type) * slope + intercept
        if self._dead_bands.any():
            pixels[self._dead_bands] = 0
        return pixels, mask

    def store(self, index: Index, denoised: Array) -> None:
        """The reverse of `load`, into `result`."""
        stored = paging.load(self.arranged(self.values)[index])
        before = stored[: len(denoised)]
        if self.scaling != (1, 0):
            slope, intercept = self.scaling
            denoised = _as_stored((denoised - intercept) / slope, before)
        if self.white is not None:
            denoised = np.minimum(denoised, self.white)
        if self.alpha == "premultiplied" and stored.dtype.kind == "u":
            denoised = np.minimum(denoised, stored[-1:])
        if self.valid_range is not None:
            low, high = self.valid_range
            whole = (np.ceil(low), np.floor(high)) if stored.dtype.kind in "iu" else (low, high)
            inside = np.clip(denoised, *whole).astype(denoised.dtype)
            denoised = np.where((denoised < low) | (denoised > high), inside, denoised)
        if self.marks_missing_data:
            denoised = np.where(self.is_nodata(denoised), _toward(denoised, before), denoised)
            denoised = np.where(self.is_nodata(denoised), before, denoised)
        is_alive = ~self._dead_bands.reshape(-1, *[1] * (before.ndim - 1))
        np.copyto(before, denoised, where=~self._mask(stored, index) & is_alive)
        paging.copy(self.arranged(self.result)[index], stored)

    def is_barely_changed(self) -> bool:
        """Return whether an integer picture's result is closer to it than a lossy codec stays."""
        white = self.white or np.iinfo(self.values.dtype).max
        change = np.subtract(self.result, self.values, dtype=np.float32) / white
        return bool(change.std() < _FAINT_CHANGE and abs(change).max() < _SMALL_CHANGE)

    def is_void(self, stored: Array) -> Array:
        """Return where (C, ...) values are transparent or missing, as one channel."""
        mask = stored[-1:] == 0 if self.alpha else np.zeros_like(stored[:1], bool)
        if self.marks_missing_data:
            colours = stored[:-1] if self.alpha else stored
            mask |= self.is_nodata(colours[~self._dead_bands]).any(0)
        return mask

    @functools.cached_property
    def _dead_bands(self) -> Array:
        """Which channels hold nothing but marks of missing data. They don't mask the others."""
        is_dead = np.full(self.shape[0] - bool(self.alpha), self.marks_missing_data)
        for plane in self.planes(self.values) if len(is_dead) > 1 else ():
            for rows in np.array_split(plane, plane.size // _VALUES_AT_ONCE + 1):
                if is_dead.any():
                    is_dead &= self.is_nodata(paging.load(rows[..., : len(is_dead)])).all((0, 1))
        return is_dead & ~is_dead.all()

    def _mask(self, stored: Array, index: Index) -> Array:
        mask = self.is_void(stored)
        if self.valid is not None:
            mask |= paging.load(self.arranged(self.valid)[index]) == 0
        return mask

    def is_nodata(self, values: Array) -> Array:
        is_missing = np.zeros(values.shape, bool)
        with np.errstate(over="ignore", invalid="ignore"):
            for mark in self.nodata:
                if values.dtype.kind != "f":
                    is_missing |= values == mark
                elif abs(mark) > _HUGE:
                    is_missing |= np.isclose(values.astype(np.float64), mark, _AS_WRITTEN)
                else:
                    is_missing |= values == values.dtype.type(mark)
            if self.valid_range is not None:
                is_missing |= (values < self.valid_range[0]) | (values > self.valid_range[1])
        return is_missing


class Images:
    """Some of a stack's images as one (N, C, ...) array with `dims` spatial axes.

    Slicing it reads a masked array of real values, from one image.
    """

    def __init__(self, stack: Stack, places: Sequence[tuple[int, ...]], dims: int) -> None:
        self.stack, self.places, self.dtype = stack, places, stack.real_type
        channels, *size = stack.shape
        self.shape = (len(places), channels - bool(stack.alpha), *(1, *size)[-dims:])

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        (place,) = self.places[index[0]]
        pixels, mask = self.stack.load((*place, slice(None), *index[-self.stack.dims :]))
        part = np.ma.masked_array(pixels, np.broadcast_to(mask, pixels.shape))
        return part.reshape(1, len(part), *(1, *part.shape[1:])[2 - len(self.shape) :])


def colour_of(channels: int) -> str:
    return {1: "grey", 3: "rgb"}.get(channels, "other")


def _as_stored(denoised: Array, before: Array) -> Array:
    if before.dtype.kind not in "iu":
        return denoised.astype(before.dtype)
    whole = rounding.rounded(torch.from_numpy(denoised).double(), torch.from_numpy(before))
    return whole.numpy().astype(before.dtype)


def _toward(values: Array, goal: Array) -> Array:
    """Moved by the smallest step that their type has."""
    if values.dtype.kind == "f":
        return np.nextafter(values, goal)
    return np.where(goal > values, values + 1, values - 1)
