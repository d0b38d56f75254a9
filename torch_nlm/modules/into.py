"""Denoising an array that is larger than memory, one tile at a time."""

import copy
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core import checks, tiling
from ..core.inputs import prepare, working_type
from ..core.layout import ChannelAxis, ResultType, as_tensor, is_array, tensors_channel_axis
from ..core.tiling import TILE_VALUES, Halo, Span
from ..pipeline.pool import FEWEST_PIXELS, Pool
from ..pipeline.subspace import FEWEST_CHANNELS
from . import sliceable
from .base import Denoiser
from .denoise import Denoise
from .modelled import ModelledDenoiser
from .sliceable import Axes, Index

# An image of few channels is denoised whole up to this many values, and its tiles have no more.
MOST_VALUES = 2**24
# Only this many channels count toward that limit. With more, a tile would be nearly all halo, so it
# has up to this factor more values.
_COUNTED_CHANNELS, _MOST_RAISED = 8, 8
# Denoising in float32 takes this many bytes for each value that is being filtered at once, and for
# each further one, of few channels and of many. `benchmarks/chunks.py memory` measures them.
_BYTES_IN_TILE, _BYTES_BEYOND, _BYTES_IN_CUBE = 170, 30, 50
# The fit takes about this many megabytes, so a tile may always take as many.
_FIT_MEGABYTES = 256
# A halo grows to this fraction of a tile's side, if the filter reaches so far.
_WIDEST_HALO = 1 / 6
# A denoiser is taken to look this many pixels away if there is no telling.
_UNKNOWN_REACH = 24
_TRIAL_SIDE = 12
SEAMS = "the working memory can't hold whole halos, so the tiles may differ slightly at their edges"


class Tile(NamedTuple):
    """One part of a large array, and how to denoise it.

    Attributes:
        outer: The index of the part to read, which includes the halo.
        inner: The index of what to keep, within the denoised part.
        target: The index at which that belongs in the result.
        denoiser, sigma: The module to call on the part, and the sigma to pass to it.
        is_exact: False if the halo had to be shortened to fit into the working memory.

    Examples:
        >>> import numpy as np
        >>> next(plan_tiles(np.zeros((20, 30)))).target
        (slice(0, 20, None), slice(0, 30, None))
    """

    outer: Index
    inner: Index
    target: Index
    denoiser: Denoiser
    sigma: float | None
    is_exact: bool = True


def denoise_into(
    x: Any,
    out: Any,
    denoiser: Denoiser | None = None,
    sigma: float | None = None,
    *,
    mask: Any = None,
    channel_axis: ChannelAxis = "torch",
    working_memory: float | None = None,
) -> None:
    """Denoise an array of any size into another, with only one tile in memory at a time.

    Args:
        x: Anything that has a `shape` and a `dtype` and can be sliced, such as a memory map, a
            tensor, or an array of Zarr or h5py.
        out: Another such array of that shape, which can be assigned to. It has the type of `x`, or
            a floating type.
        denoiser: A module of this library, which also says how many spatial axes there are. The
            default is `Denoise()`. If it can be fitted and isn't, a copy is fitted to each image
            that has to be cut.
        sigma: If given, the noise is white with this deviation.
        mask: True where pixels are to be left alone. It has the shape of `x`, or is a NumPy array
            that broadcasts against it.
        channel_axis: As for `denoise`.
        working_memory: About how many megabytes to take.

    Examples:
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(100, 10, (64, 64))
        >>> out = np.empty_like(x)
        >>> denoise_into(x, out)
        >>> bool(out.std() < 2)
        True
    """
    denoiser = Denoise() if denoiser is None else denoiser
    result_type, axes = _result_type(x, out), _axes_of(x, channel_axis, denoiser)
    mask, layout = _broadcast(mask, x), axes.layout
    options = {"mask": mask, "channel_axis": channel_axis, "working_memory": working_memory}
    for tile in plan_tiles(x, denoiser, sigma, **options):
        if not tile.is_exact:
            warnings.warn(SEAMS, RuntimeWarning, stacklevel=2)
        part = result_type.widened(sliceable.read(x, tile.outer))
        masked = layout.mask_of(part, None if mask is None else sliceable.read(mask, tile.outer))
        images = layout.inward(part).to(getattr(denoiser, "_device", None))
        with torch.no_grad():
            output = tile.denoiser(images, tile.sigma, mask=masked)
        kept = result_type.cast(layout.outward(output.cpu(), part)[tile.inner])
        out[tile.target] = as_tensor(kept) if isinstance(out, Tensor) else np.asarray(kept)
        del part, images, output, kept  # Otherwise they would take up memory during the next tile.


def plan_tiles(
    x: Any,
    denoiser: Denoiser | None = None,
    sigma: float | None = None,
    *,
    mask: Any = None,
    channel_axis: ChannelAxis = "torch",
    working_memory: float | None = None,
) -> Iterator[Tile]:
    """Yield the tiles that `denoise_into` takes, for a loop that resumes or shares out the work.

    The arguments are those of `denoise_into`, and the same ones give the same tiles. A module takes
    tensors, so move each part's axes as `denoise` does.

    Examples:
        >>> import torch
        >>> x = 0.5 + 0.1 * torch.randn(3, 64, 64)
        >>> out = torch.empty_like(x)
        >>> for tile in plan_tiles(x, Denoise("fast")):
        ...     out[tile.target] = tile.denoiser(x[tile.outer], tile.sigma)[tile.inner]
    """
    denoiser = Denoise() if denoiser is None else denoiser
    sigma = None if sigma is None else checks.number("sigma", sigma)
    axes, mask, dtype = (
        _axes_of(x, channel_axis, denoiser),
        _broadcast(mask, x),
        sliceable.type_of(x),
    )
    count, channels, *planes = axes.planes(x.shape)
    size = planes[-denoiser.spatial_dims :]
    pixels = most_values(channels, dtype, checked_memory(working_memory)) / max(channels, 1)
    for image in range(count if math.prod(x.shape) else 0):
        module, own_sigma, is_exact = denoiser, sigma, True
        spans = [[tiling.span(length, 0, length)] for length in size]
        if math.prod(size) > pixels:
            if isinstance(module, ModelledDenoiser) and not (module.is_fitted or dtype.is_complex):
                pool = sliceable.offer(Pool(module.spatial_dims), x, mask, axes, image)
                module, own_sigma = fitted(module, pool, sigma)
                del pool
            halos = halos_of(module, size, pixels)
            if working_memory is None:
                spans = tiling.split(size, halos, pixels)
            else:
                most = most_values(channels, dtype, max(working_memory, _FIT_MEGABYTES)) / channels
                spans, is_exact = _within(size, halos, pixels, most)
        for each in itertools.product(*spans):
            outer, inner, target = zip(*each, strict=True)
            indices = axes.index(outer, image), axes.index(inner), axes.index(target, image)
            yield Tile(*indices, placed(module, outer), own_sigma, is_exact)


def checked_memory(megabytes: float | None) -> float | None:
    if megabytes is not None and checks.number("working_memory", megabytes) < 1:
        raise ValueError(f"working_memory must be at least 1 megabyte, got {megabytes}")
    return megabytes


def most_values(channels: int, dtype: torch.dtype, megabytes: float | None) -> float:
    """Return the most values in a tile, under a limit on the working memory or without one."""
    if megabytes is None:
        return MOST_VALUES * min(max(channels / _COUNTED_CHANNELS, 1), _MOST_RAISED) / words(dtype)
    room = 1e6 * megabytes / words(dtype)
    in_tile = min(room / _BYTES_IN_TILE, TILE_VALUES["cpu"])
    beyond = _BYTES_BEYOND if channels < FEWEST_CHANNELS else _BYTES_IN_CUBE
    return in_tile + (room - in_tile * _BYTES_IN_TILE) / beyond


def words(dtype: torch.dtype) -> int:
    """Return how many float32 numbers a value takes up while it is denoised."""
    return (dtype if dtype.is_complex else working_type(dtype)).itemsize // 4


def fitted(module: Any, pool: Pool, sigma: float | None) -> tuple[Any, float | None]:
    """Return a fitted copy if there is enough to fit on, and the sigma that it is still to get."""
    if pool.pixels() < FEWEST_PIXELS:
        return module, sigma
    return module._fit_for_tiles(pool, sigma), None


def placed(module: Any, outer: Sequence[slice]) -> Any:
    """Tell a fit that holds a map of the noise where in the image its input lies."""
    corner = tuple(span.start for span in outer[-2:])
    return module._for_tile(corner) if isinstance(module, ModelledDenoiser) else module


def halos_of(module: Denoiser, size: Sequence[int], pixels: float) -> list[Halo]:
    """Return the halo along each spatial axis, for tiles of about this many pixels."""
    halos = module._halos() if isinstance(module, ModelledDenoiser) else None
    widest = int(_WIDEST_HALO * _side(size, pixels))
    return [each.bounded(widest) for each in halos or [Halo(_trial_reach(module))] * len(size)]


def _within(
    size: Sequence[int], halos: list[Halo], pixels: float, most: float
) -> tuple[list[list[Span]], bool]:
    """Cut tiles of at most `most` pixels, and say whether their halos could stay whole."""
    for fraction in (0.8**step for step in itertools.count()):
        reaches = [int(fraction * halo.reach) for halo in halos]
        shorter = [
            Halo(reach, halo.period if fraction == 1 or halo.period <= reach else 1)
            for reach, halo in zip(reaches, halos, strict=True)
        ]
        spans = tiling.split(size, shorter, pixels, halos_in_core=1)
        if tiling.largest(spans) <= most or not any(reaches):
            break
    return spans, fraction == 1


def _side(size: Sequence[int], pixels: float) -> float:
    """Return the side of a tile of this many pixels, along the axes that it doesn't span."""
    shortest, *others = sorted(size)
    side = pixels ** (1 / len(size))
    return _side(others, pixels / shortest) if others and shortest < side else side


def _trial_reach(module: Denoiser) -> int:
    generator, dims = torch.Generator().manual_seed(0), module.spatial_dims
    batch = prepare(torch.rand((_TRIAL_SIDE,) * dims, generator=generator), dims)
    try:
        reach = copy.deepcopy(module).cpu()._fit(batch.with_sigma(batch.level("sigma", 0.3))).reach
    except (ValueError, RuntimeError):  # It takes another number of channels.
        reach = None
    return _UNKNOWN_REACH if reach is None else max(reach)


def _axes_of(x: Any, channel_axis: ChannelAxis, denoiser: Denoiser) -> Axes:
    if not isinstance(denoiser, Denoiser):
        raise TypeError(
            "denoiser must be a module of torch_nlm, or another module inside a WithNoise, "
            f"got {type(denoiser).__name__}"
        )
    if channel_axis == "torch" and isinstance(x, Tensor):
        channel_axis = tensors_channel_axis(x, denoiser.spatial_dims)
    return Axes.of(x, channel_axis, denoiser.spatial_dims)


def _broadcast(mask: Any, x: Any) -> Any:
    if mask is None or tuple(mask.shape) == tuple(x.shape):
        return mask
    try:
        return np.broadcast_to(mask, x.shape)
    except ValueError:
        raise ValueError(f"mask must broadcast against x, got shape {mask.shape}") from None


def _result_type(x: Any, out: Any) -> ResultType:
    """Check `out`, and return the type that the result is to be converted to."""
    if tuple(out.shape) != tuple(x.shape):
        raise ValueError(f"out must have the shape of x, {tuple(x.shape)}, got {tuple(out.shape)}")
    if _overlap(x, out):
        raise ValueError("out must not be x or a part of it, since each tile reads its neighbours")
    wanted = sliceable.type_of(out)
    if wanted != sliceable.type_of(x) and not wanted.is_floating_point:
        raise TypeError(f"out must have the type of x or a floating type, got {out.dtype}")
    return ResultType.of(None if wanted == sliceable.type_of(x) else wanted)


def _overlap(x: Any, out: Any) -> bool:
    if isinstance(x, Tensor) and isinstance(out, Tensor):
        return x.untyped_storage().data_ptr() == out.untyped_storage().data_ptr() != 0
    if is_array(x) and is_array(out):
        files = {getattr(each, "filename", None) for each in (x, out)}
        return np.may_share_memory(x, out) or (len(files) == 1 and None not in files)
    # Two handles of one array in a Zarr store or an HDF5 file compare equal.
    return out is x or (type(out) is type(x) and (out == x) is True)
