"""Denoising an array that is larger than memory, one tile at a time."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core import checks, tiling
from ..core.layout import ChannelAxis, ResultType, as_tensor, is_array, tensors_channel_axis
from ..pipeline.pool import Pool
from . import sliceable, tiles
from .base import Denoiser
from .denoise import Denoise
from .modelled import ModelledDenoiser
from .sliceable import Axes, Index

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
    mask, layout = sliceable.broadcast(mask, x), axes.layout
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
    axes, mask = _axes_of(x, channel_axis, denoiser), sliceable.broadcast(mask, x)
    dtype = sliceable.type_of(x)
    count, channels, *planes = axes.planes(x.shape)
    size = planes[-denoiser.spatial_dims :]
    pixels = tiles.most_pixels(channels, dtype, tiles.checked_memory(working_memory))
    for image in range(count if math.prod(x.shape) else 0):
        module, own_sigma, is_exact = denoiser, sigma, True
        spans = [[tiling.span(length, 0, length)] for length in size]
        if math.prod(size) > pixels:
            if isinstance(module, ModelledDenoiser) and not (module.is_fitted or dtype.is_complex):
                pool = sliceable.offer(Pool(module.spatial_dims), x, mask, axes, image)
                module, own_sigma = tiles.fitted(module, pool, sigma)
                del pool
            spans, is_exact = tiles.cut(module, size, channels, dtype, working_memory)
        for each in itertools.product(*spans):
            outer, inner, target = zip(*each, strict=True)
            indices = axes.index(outer, image), axes.index(inner), axes.index(target, image)
            yield Tile(*indices, tiles.placed(module, outer), own_sigma, is_exact)


def _axes_of(x: Any, channel_axis: ChannelAxis, denoiser: Denoiser) -> Axes:
    if not isinstance(denoiser, Denoiser):
        raise TypeError(
            "denoiser must be a module of torch_nlm, or another module inside a WithNoise, "
            f"got {type(denoiser).__name__}"
        )
    if channel_axis == "torch" and isinstance(x, Tensor):
        channel_axis = tensors_channel_axis(x, denoiser.spatial_dims)
    return Axes.of(x, channel_axis, denoiser.spatial_dims)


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
