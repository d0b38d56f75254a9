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
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import checks, tiling
from ..core.layout import ChannelAxis, is_array
from ..core.tiling import Span
from ..pipeline.pool import Pool
from . import sliceable, tiles
from .sliceable import Axes, Index
from .tiles import Fittable

try:
    import dask
    import dask.array as da
except ImportError as error:
    raise ImportError('arrays in chunks need dask: pip install "torch-nlm[dask]"') from error

# This is a chunk's side, by the number of spatial axes, if nothing else says what it is.
_SIDES = {2: 4096, 3: 256}
_PHASE_SIDE = 64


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
    axes = Axes.of(x, channel_axis, module.spatial_dims)
    # Dask would read a whole chunk for each crop of the sample.
    to_sample = x if isinstance(x, da.Array) else _Unread(x)
    x = convert(_as_dask(x, axes, chunks))
    mask = _mask_for(x, mask, axes)
    if not x.size:
        return x
    if x.dtype.kind == "c":
        return _in_parts(module, x, sigma, mask, axes)
    if module._state is not None:
        return _mapped(module, x, sigma, mask, axes)

    def pool(image: int | None) -> Pool:
        return sliceable.offer(Pool(module.spatial_dims), to_sample, mask, axes, image, _parts)

    count, channels, *size = axes.planes(x.shape)
    some = {0, count // 2, count - 1} if count > 1 and sigma is None else ()
    if axes.batch is None or not any(module._uneven_noise(pool(image)) for image in some):
        module, sigma = tiles.fitted(module, pool(None), sigma)
        return _mapped(module, x, sigma, mask, axes)
    # Each image has a map of its own, which one fit for all couldn't hold.
    if math.prod(size) <= tiles.most_pixels(channels, sliceable.type_of(x)):
        whole = x.rechunk(dict.fromkeys(axes.space, -1) | {axes.batch: "auto"})
        return _mapped(module, whole, None, mask, axes).rechunk(x.chunks)
    outputs = []
    for image in range(count):
        own, index = tiles.fitted(module, pool(image), None)[0], axes.index((), image)
        outputs.append(_mapped(own, x[index], None, None if mask is None else mask[index], axes))
    return da.concatenate(outputs, axes.batch).rechunk(x.chunks)


def pool_of(x: Any, mask: Any, channel_axis: ChannelAxis, dims: int) -> Pool:
    """Take the same sample that a fit would take from the whole array in memory."""
    axes = Axes.of(x, channel_axis, dims)
    if x.dtype.kind == "c":
        raise TypeError(f"samples must be floats or integers, got {x.dtype}")
    return sliceable.offer(Pool(dims), x, _mask_for(x, mask, axes), axes, parts=_parts)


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


def _as_dask(x: Any, axes: Axes, chunks: Any) -> da.Array:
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


def _mask_for(x: da.Array, mask: Any, axes: Axes) -> da.Array | None:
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


def _parts(x: Any, indices: list[Index]) -> Iterator[Any]:
    """Read many parts in one computation, with one task for all those that start in a chunk."""
    if not isinstance(x, da.Array):
        return sliceable.read_each(x, indices)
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
    return map(found.pop, range(len(indices)))


def _cut(chunk: Any, ends: Any) -> Any:
    """Cut out parts of one size, and stack them."""
    join = np.ma.stack if np.ma.isMaskedArray(chunk) else np.stack
    return join([chunk[tuple(itertools.starmap(slice, part))] for part in ends])


def _mapped(
    module: Fittable, x: da.Array, sigma: float | None, mask: da.Array | None, axes: Axes
) -> da.Array:
    if module._state is not None and module._halos() is None:
        raise ValueError("the module has no reach, so it can't be run on chunks")
    whole = x
    if axes.layout.channel_axis is not None and x.numblocks[axes.layout.channel_axis] > 1:
        whole = x.rechunk({axes.layout.channel_axis: -1} | dict.fromkeys(axes.space, "auto"))
    size, sides = ([each[axis] for axis in axes.space] for each in (x.shape, whole.chunksize))
    channels = axes.planes(x.shape)[1]
    pixels = tiles.most_pixels(channels, sliceable.type_of(x))
    halos = tiles.halos_of(module, size, max(pixels, math.prod(sides)))
    chunks, depths, spans = list(whole.chunks), dict.fromkeys(range(x.ndim), 0), {}
    for axis, halo in zip(axes.space, halos, strict=True):
        spans[axis] = tiling.split_at(whole.chunks[axis], halo)
        chunks[axis] = tuple(core.stop - core.start for *_, core in spans[axis])
        depths[axis] = halo.reach + halo.period - 1 if len(spans[axis]) > 1 else 0
    overlapping = [
        da.overlap.overlap(each.rechunk(tuple(chunks)), depths, "none", allow_rechunk=False)
        for each in (x, mask)
        if each is not None
    ]
    on_chunk = _OnChunk(copy.deepcopy(module), sigma, axes, spans, depths, module._device)
    output = da.map_blocks(on_chunk, *overlapping, chunks=tuple(chunks), meta=x._meta)
    return output.rechunk(x.chunks)


@dataclass(frozen=True)
class _OnChunk:
    """Takes a chunk with a halo from its neighbours, and returns the chunk's own part."""

    module: Fittable
    sigma: float | None
    axes: Axes
    spans: dict[int, list[Span]]
    depths: dict[int, int]
    device: torch.device | None

    @torch.no_grad()
    def __call__(self, chunk: Any, mask: Any = None, block_id: Sequence[int] = ()) -> Any:
        own = {axis: along[block_id[axis]] for axis, along in self.spans.items()}
        (outer, inner, _), layout = zip(*own.values(), strict=True), self.axes.layout
        # Dask adds the same depth to every chunk, which may be more than its period needs.
        unneeded = (min(c.start, self.depths[a]) - i.start for a, (_, i, c) in own.items())
        needed = [slice(n, n + o.stop - o.start) for n, o in zip(unneeded, outer, strict=True)]
        chunk, mask = (x if x is None else x[self.axes.index(needed)] for x in (chunk, mask))
        state = self.module._state
        x = layout.inward(chunk).to(self.device if state is None else state.unit.device)
        output = tiles.placed(self.module, outer)(x, self.sigma, mask=layout.mask_of(chunk, mask))
        return layout.outward(output.cpu(), chunk)[self.axes.index(inner)].copy()


def _in_parts(
    module: Fittable, x: da.Array, sigma: float | None, mask: da.Array | None, axes: Axes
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
