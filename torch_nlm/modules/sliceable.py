"""Sampling an array that is read by slicing it, such as a memory map or a Zarr array."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.inputs import nominal_range, working_type
from ..core.layout import ChannelAxis, Layout, as_tensor, is_array
from ..pipeline.pool import Crop, Pool

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Axes:
    """An array's layout, and which of its axes is the batch and which are space."""

    layout: Layout
    batch: int | None
    space: tuple[int, ...]

    @classmethod
    def of(cls, x: Any, channel_axis: ChannelAxis, dims: int) -> "Axes":
        if any(math.isnan(length) for length in x.shape):
            raise ValueError("x must have a known shape; call its compute_chunk_sizes() first")
        layout = Layout.of(torch.empty(x.shape, device="meta"), channel_axis, dims)
        others = [axis for axis in range(len(x.shape)) if axis != layout.channel_axis]
        space = others[-dims:]
        if layout.is_narrow:
            space[-2:] = space[:-3:-1]
        return cls(layout, others[0] if len(others) > dims else None, tuple(space))

    def planes(self, shape: Sequence[int]) -> tuple[int, ...]:
        """Return the shape as (B, C, D, H, W)."""
        order = (self.batch, self.layout.channel_axis, *(None, *self.space)[-3:])
        return tuple(1 if axis is None else shape[axis] for axis in order)

    def index(self, spans: Sequence[slice], image: int | None = None) -> Index:
        """Return the index of a region, in one image or in all. `spans` are for the last axes."""
        by_axis = dict(zip(self.space[::-1], spans[::-1], strict=False))
        if self.batch is not None and image is not None:
            by_axis[self.batch] = slice(image, image + 1)
        return tuple(by_axis.get(axis, slice(None)) for axis in range(self.layout.ndim))


def read(x: Any, index: Index) -> Any:
    """Return a part of the array, as a tensor or a NumPy array."""
    part = x[index]
    return part if isinstance(part, Tensor) or is_array(part) else np.asarray(part)


def read_each(x: Any, indices: list[Index]) -> Iterator[Any]:
    return (read(x, index) for index in indices)


def broadcast(mask: Any, x: Any) -> Any:
    if mask is None or tuple(mask.shape) == tuple(x.shape):
        return mask
    try:
        return np.broadcast_to(mask, x.shape)
    except ValueError:
        raise ValueError(f"mask must broadcast against x, got shape {mask.shape}") from None


def type_of(x: Any) -> torch.dtype:
    return x.dtype if isinstance(x, Tensor) else as_tensor(np.empty(0, x.dtype)).dtype


def offer(
    pool: Pool,
    x: Any,
    mask: Any,
    axes: Axes,
    image: int | None = None,
    parts: Callable[[Any, list[Index]], Iterator[Any]] = read_each,
) -> Pool:
    """Offer one image or all to the pool, which reads only the crops that it keeps.

    `mask` has the shape of `x`. `parts` reads several parts of either.
    """
    layout, (count, *shape) = axes.layout, axes.planes(x.shape)

    def as_crop(values: Any, is_masked: Any) -> Tensor:
        crop = layout.inward(values)
        crop, is_masked = crop.to(working_type(crop.dtype)), layout.mask_of(values, is_masked)
        crop = crop if is_masked is None else crop.masked_fill(is_masked, math.nan)
        return crop.reshape(axes.planes(values.shape)[1:])

    def read_crops(crops: Iterator[Crop]) -> Iterator[Tensor]:
        while some := list(itertools.islice(crops, pool.capacity())):
            indices = [axes.index(crop.region, image or crop.image) for crop in some]
            masks = itertools.repeat(None) if mask is None else parts(mask, indices)
            yield from map(as_crop, parts(x, indices), masks)

    pool.offer((count if image is None else 1, *shape), nominal_range(type_of(x)), read_crops)
    return pool
