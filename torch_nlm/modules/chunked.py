"""Denoising a dask array: one fit on a sample of it, and that filter on each chunk with a halo.

Only this file imports dask.
"""

import bisect
import copy
import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..core import checks
from ..core.inputs import nominal_range, working_type
from ..core.layout import ChannelAxis, Layout, as_tensor, is_array
from ..core.tiling import Halo
from ..pipeline.base import Settings
from ..pipeline.pool import FEWEST_PIXELS, Crop, Pool
from .fitted import FittedState

try:
    import dask
    import dask.array as da
except ImportError as error:
    raise ImportError('arrays in chunks need dask: pip install "torch-nlm[dask]"') from error

# This is a chunk's side, by the number of spatial axes, if nothing else says what it is.
_SIDES = {2: 4096, 3: 256}
# Chunks are merged until they are this many halos long, or have that side.
_HALOS_IN_CHUNK = 4
# This halo is for an array that has too few noisy pixels to fit on.
_WITHOUT_FIT = Halo(24)
_PHASE_SIDE = 64


class Fittable(Protocol):
    """What this file needs of a `Denoise` or a `WithNoise`."""

    spatial_dims: int

    @property
    def _state(self) -> FittedState | None: ...

    def __call__(self, x: Tensor, sigma: float | None, *, mask: Tensor | None) -> Tensor: ...

    def _fit_for_tiles(self, pool: Pool, sigma: float | None) -> "Fittable": ...

    def _for_tile(self, corner: tuple[int, ...]) -> "Fittable": ...

    def _halos(self) -> list[Halo] | None: ...

    def _settings(self) -> Settings: ...


def denoise(
    module: Fittable,
    x: Any,
    sigma: Any,
    mask: Any,
    channel_axis: ChannelAxis,
    chunks: Any,
    convert: Callable[[da.Array], da.Array] = da.asarray,
) -> da.Array:
    """Denoise lazily with the module's fit. If it has none, a copy of it is fitted now.

    `convert` may change the array's type first.
    """
    sigma = _checked(sigma, module)
    axes = _Axes.of(x, channel_axis, module.spatial_dims)
    # Dask would read a whole chunk for each crop of the sample.
    to_sample = x if isinstance(x, da.Array) else _Unread(x)
    x = convert(_as_dask(x, axes, chunks))
    mask = _mask_for(x, mask, axes)
    if not x.size:
        return x
    if x.dtype.kind == "c":
        return _in_parts(module, x, sigma, mask, axes)
    if module._state is None:
        pool = _pooled(to_sample, mask, axes)
        if pool.pixels() >= FEWEST_PIXELS:
            module, sigma = module._fit_for_tiles(pool, sigma), None
    return _mapped(module, x, sigma, mask, axes)


def pool_of(x: Any, mask: Any, channel_axis: ChannelAxis, dims: int) -> Pool:
    """Take the same sample that a fit would take from the whole array in memory."""
    axes = _Axes.of(x, channel_axis, dims)
    if x.dtype.kind == "c":
        raise TypeError(f"samples must be floats or integers, got {x.dtype}")
    return _pooled(x, _mask_for(x, mask, axes), axes)


def _checked(sigma: Any, module: Fittable) -> float | None:
    if sigma is None:
        return None
    if not isinstance(sigma, Real):
        raise TypeError(
            f"for an array in chunks sigma must be a number, got {type(sigma).__name__}"
        )
    if module._state is not None:
        raise ValueError("a fitted module takes no sigma with an array in chunks; give it to fit")
    return checks.number("sigma", float(sigma))


@dataclass(frozen=True)
class _Axes:
    """An array's layout, and which of its axes is the batch and which are space."""

    layout: Layout
    batch: int | None
    space: tuple[int, ...]

    @classmethod
    def of(cls, x: Any, channel_axis: ChannelAxis, dims: int) -> "_Axes":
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

    def index(self, spans: Sequence[slice], image: int | None = None) -> tuple[slice, ...]:
        """Return the index of a region, in one image or in all. `spans` are for the last axes."""
        by_axis = dict(zip(self.space[::-1], spans[::-1], strict=False))
        if self.batch is not None and image is not None:
            by_axis[self.batch] = slice(image, image + 1)
        return tuple(by_axis.get(axis, slice(None)) for axis in range(self.layout.ndim))


class _Unread:
    """Keeps dask from copying an array, which would load a memory map."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype, self.ndim = (
            array,
            array.shape,
            array.dtype,
            len(array.shape),
        )

    def __getitem__(self, index: Any) -> Any:
        part = self.array[index]
        return np.array(part) if isinstance(part, np.memmap) else part


def lazily(x: Any, chunks: Any) -> da.Array:
    """Return a dask array that has read nothing yet. Without `chunks`, dask chooses them."""
    if isinstance(x, Tensor):
        raise TypeError("chunks is for NumPy, dask, Zarr and h5py arrays, got a tensor")
    if x.dtype.kind not in "iufc" or x.dtype == np.uint64:
        raise TypeError(f"x must be of numbers, and not uint64, got {x.dtype}")
    if isinstance(x, da.Array):
        return x if chunks is None else x.rechunk(chunks)
    chunks = "auto" if chunks is None else chunks
    return da.from_array(_Unread(x), chunks, name=False, asarray=False, fancy=False, meta=_meta(x))


def _as_dask(x: Any, axes: _Axes, chunks: Any) -> da.Array:
    if chunks is None and not isinstance(x, (da.Array, Tensor)):
        stored = getattr(x, "shards", None) or getattr(x, "chunks", None) or (1,) * len(x.shape)
        side = _SIDES[axes.layout.dims]
        chunks = {axis: max(side // stored[axis], 1) * stored[axis] for axis in axes.space}
        if axes.batch is not None:
            chunks[axes.batch] = "auto"
    return lazily(x, chunks)


def _meta(x: Any) -> Any:
    empty = np.empty((0,) * len(x.shape), x.dtype)
    return np.ma.masked_array(empty) if np.ma.isMaskedArray(x) else empty


def _mask_for(x: da.Array, mask: Any, axes: _Axes) -> da.Array | None:
    """Return the mask in the shape of `x`."""
    if mask is None:
        return None
    mask = mask.cpu().numpy() if isinstance(mask, Tensor) else mask
    mask = da.from_array(_Unread(mask), name=False) if is_array(mask) else da.asarray(mask)
    if mask.dtype != bool:
        raise TypeError(f"mask must be bool, True where pixels are left alone, got {mask.dtype}")
    given, channels = mask.shape, axes.layout.channel_axis
    if channels is not None and mask.ndim < x.ndim:
        mask = da.expand_dims(mask[(None,) * (x.ndim - 1 - mask.ndim)], channels)
    try:
        return da.broadcast_to(mask, x.shape)
    except ValueError:
        raise ValueError(f"mask must broadcast against x, got shape {given}") from None


def _pooled(x: Any, mask: da.Array | None, axes: _Axes) -> Pool:
    layout, pool = axes.layout, Pool(axes.layout.dims)

    def as_crop(values: Any, is_masked: Any) -> Tensor:
        crop = layout.inward(values)
        crop, is_masked = crop.to(working_type(crop.dtype)), layout.mask_of(values, is_masked)
        crop = crop if is_masked is None else crop.masked_fill(is_masked, math.nan)
        return crop.reshape(axes.planes(values.shape)[1:])

    def read(crops: Iterator[Crop]) -> Iterator[Tensor]:
        while some := list(itertools.islice(crops, pool.capacity())):
            indices = [axes.index(crop.region, crop.image) for crop in some]
            masks = itertools.repeat(None) if mask is None else _parts(mask, indices)
            yield from map(as_crop, _parts(x, indices), masks)

    data_range = nominal_range(as_tensor(np.empty(0, x.dtype)).dtype)
    pool.offer(axes.planes(x.shape), data_range, read)
    return pool


def _parts(x: Any, indices: list[tuple[slice, ...]]) -> list[Any]:
    """Read many parts in one computation, with one task for all those that start in a chunk."""
    if not isinstance(x, da.Array):
        return [x[index] for index in indices]
    edges, by_chunk = [np.cumsum(lengths) for lengths in x.chunks], defaultdict(list)
    # Its shape is (parts, axes, 2).
    ends = np.array(
        [[span.indices(n)[:2] for span, n in zip(at, x.shape, strict=True)] for at in indices]
    )
    for number, starts in enumerate(ends[..., 0]):
        by_chunk[tuple(map(bisect.bisect, edges, starts))].append(number)
    tasks = []
    for numbers in by_chunk.values():
        lows, highs = ends[numbers, :, 0].min(0), ends[numbers, :, 1].max(0)
        around, inner = x[tuple(map(slice, lows, highs))], ends[numbers] - lows[:, None]
        shape = (len(numbers), *np.diff(inner[0])[:, 0].tolist())
        cut = functools.partial(_cut, ends=inner)
        tasks.append(around.rechunk(-1).map_blocks(cut, chunks=shape, new_axis=0, meta=x._meta))
    order = itertools.chain(*by_chunk.values())
    found = dict(zip(order, itertools.chain(*dask.compute(*tasks)), strict=True))
    return [found[number] for number in range(len(indices))]


def _cut(chunk: Any, ends: Any) -> Any:
    """Cut out parts of one size, and stack them."""
    join = np.ma.stack if np.ma.isMaskedArray(chunk) else np.stack
    return join([chunk[tuple(itertools.starmap(slice, part))] for part in ends])


def _mapped(
    module: Fittable, x: da.Array, sigma: float | None, mask: da.Array | None, axes: _Axes
) -> da.Array:
    halos = module._halos()
    if halos is None and module._state is not None:
        raise ValueError("the module has no reach, so it can't be run on chunks")
    by_axis = dict(zip(axes.space, halos or itertools.repeat(_WITHOUT_FIT), strict=False))
    whole = x
    if axes.layout.channel_axis is not None and x.numblocks[axes.layout.channel_axis] > 1:
        whole = x.rechunk({axes.layout.channel_axis: -1} | dict.fromkeys(axes.space, "auto"))
    chunks, depths = list(whole.chunks), dict.fromkeys(range(x.ndim), 0)
    for axis, (reach, period) in by_axis.items():
        depth = reach + period - 1
        least = max(min(_HALOS_IN_CHUNK * depth, _SIDES[axes.layout.dims]), depth)
        chunks[axis] = _merged(chunks[axis], least)
        depths[axis] = depth if len(chunks[axis]) > 1 else 0
    overlapping = [
        da.overlap.overlap(each.rechunk(tuple(chunks)), depths, "none", allow_rechunk=False)
        for each in (x, mask)
        if each is not None
    ]
    edges = [(0, *itertools.accumulate(lengths)) for lengths in chunks]
    on_chunk = _OnChunk(copy.deepcopy(module), sigma, axes, by_axis, depths, edges)
    output = da.map_blocks(on_chunk, *overlapping, chunks=tuple(chunks), meta=x._meta)
    return output.rechunk(x.chunks)


def _merged(lengths: Sequence[int], least: int) -> tuple[int, ...]:
    merged = [0]
    for length in lengths:
        merged += [0] * (merged[-1] >= least)
        merged[-1] += length
    if len(merged) > 1 and merged[-1] < least:
        merged[-2:] = [sum(merged[-2:])]
    return tuple(merged)


@dataclass(frozen=True)
class _OnChunk:
    """Takes a chunk with a halo from its neighbours, and returns the chunk's own part."""

    module: Fittable
    sigma: float | None
    axes: _Axes
    halos: dict[int, Halo]
    depths: dict[int, int]
    edges: list[tuple[int, ...]]

    @torch.no_grad()
    def __call__(self, chunk: Any, mask: Any = None, block_id: Sequence[int] = ()) -> Any:
        needed, own = zip(*itertools.starmap(self._spans, enumerate(block_id)), strict=True)
        chunk, layout = chunk[needed], self.axes.layout
        mask = layout.mask_of(chunk, None if mask is None else mask[needed])
        state = self.module._state
        x = layout.inward(chunk).to("cpu" if state is None else state.unit.device)
        corner = (self.edges[a][block_id[a]] - own[a].start for a in self.axes.space[-2:])
        output = self.module._for_tile(tuple(corner))(x, self.sigma, mask=mask)
        return layout.outward(output.cpu(), chunk)[own].copy()

    def _spans(self, axis: int, number: int) -> tuple[slice, slice]:
        """Return the slice of the chunk that is needed, and the slice of that which is its own."""
        lo, hi = self.edges[axis][number : number + 2]
        halo = self.halos.get(axis, Halo())
        given, start = max(lo - self.depths[axis], 0), halo.start_for(lo)
        return slice(start - given, hi + halo.reach - given), slice(lo - start, hi - start)


def _in_parts(
    module: Fittable, x: da.Array, sigma: float | None, mask: da.Array | None, axes: _Axes
) -> da.Array:
    """Denoise complex data as `Parts` does, with the phase at the array's middle."""
    if module._state is not None or module._settings().model.is_rician:
        raise ValueError("complex data can't be taken by a fitted module, or have Rician noise")
    middle = tuple(slice(max(n - _PHASE_SIDE, 0) // 2, (n + _PHASE_SIDE) // 2) for n in x.shape)
    total = np.nansum(np.ma.filled(x[middle].compute(), 0))
    phase = x.dtype.type(total / abs(total) if 0 < abs(total) < math.inf else 1)
    channels = axes.layout.channel_axis
    axis, join = (0, da.stack) if channels is None else (channels, da.concatenate)
    turned = x * phase.conjugate()
    parts = join([turned.real, turned.imag], axis)
    masks = None if mask is None else join([mask, mask], axis)
    change = denoise(module, parts, sigma, masks, axis, None) - parts
    halves = (slice(0, parts.shape[axis] // 2), slice(parts.shape[axis] // 2, None))
    real, imaginary = (change[(slice(None),) * axis + (half,)] for half in halves)
    change = (real + 1j * imaginary) * phase
    change = da.where(da.isfinite(change), change, 0)
    return (x + (change[0] if channels is None else change)).astype(x.dtype).rechunk(x.chunks)
