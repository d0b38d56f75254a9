"""A picture's Laplacian pyramid, and the shrinkage of what is far fainter than its noise was.

Flat areas that are wider than any search window keep some noise at every scale, which that
shrinkage removes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .. import ops
from ..core import tiling
from ..core.batch import ImageBatch
from ..core.sliding import box_count, box_sum
from ..core.tiling import Halo, can_overwrite, tiled_over
from ..sizes import added, radii

# A pixel that is halved and enlarged again looks this far, in the pixels of the full size.
RESIZING_REACH = 3
# These frequencies are in cycles per pixel.
_FINEST_BAND, _WHERE_SIGMA_HOLDS = 0.3, 0.15
_FINEST_BOX, _ENERGY_BOX = (1, 3, 3), (1, 5, 5)
_TINY = 1e-18
# For each octave, this is the local energy at which half of its band is removed, in units of the
# noise's variance at that resolution. It was tuned on the simulator, but the first value is lower
# for the sake of real captures.
_FAINT = (0.003, 0.005, 0.008, 0.02, 0.09, 0.24)
_FINEST_REACH = added(radii(_FINEST_BOX), radii(_ENERGY_BOX))
_PERIOD = 2 ** len(_FAINT)
_COARSER_REACH = RESIZING_REACH * (_PERIOD - 1) + max(radii(_ENERGY_BOX)) * _PERIOD // 2
HALO = Halo(max(_FINEST_REACH) + _COARSER_REACH, _PERIOD)


class Band(NamedTuple):
    """One band of the pyramid, as the members of nlm_band in csrc/nlm.h describe it."""

    picture: Tensor
    smaller: Tensor | None
    coarser: Tensor | None
    variance: Tensor
    blur: Tensor | None
    limit: float
    by_blur: float
    subtracts: bool = False


def halved(x: Tensor, axes: tuple[int, int] = (3, 4)) -> Tensor:
    """Halve two axes by bilinear resizing. An odd side gets its last line twice."""
    if axes == (3, 4) and not ops.is_traced():
        fused = ops.run_fused("halve", image=x.flatten(0, 1), half_size=_half_size(x))
        if fused is not None:
            return fused.unflatten(0, x.shape[:2])
    size = [(x.shape[axis] + 1) // 2 for axis in axes]
    for axis, half in zip(axes, size, strict=True):
        x = _with_length(x, axis, 2 * half)
    if size[1] > 1:
        return _resized(x, size, axes, is_shrinking=True).contiguous()
    # torch's antialiasing gives wrong values for a result that is one pixel wide.
    twice = x.mean(axes[1], keepdim=True).expand_as(x)
    return _resized(twice, [size[0], 2], axes, is_shrinking=True).narrow(axes[1], 0, 1).contiguous()


def _half_size(x: Tensor) -> tuple[int, ...]:
    return x.shape[2], (x.shape[3] + 1) // 2, (x.shape[4] + 1) // 2


def enlarged(x: Tensor, like: Tensor, axes: tuple[int, int] = (3, 4)) -> Tensor:
    x = _resized(x, [2 * x.shape[axis] for axis in axes], axes, is_shrinking=False)
    for axis in axes:
        x = _with_length(x, axis, like.shape[axis])
    return x


def _with_length(x: Tensor, axis: int, length: int) -> Tensor:
    """Cut an axis, or repeat its last line. Comparing the sizes would tie a graph to them."""
    if not torch.compiler.is_compiling() and length <= x.shape[axis]:
        return x.narrow(axis, 0, length)
    return x.index_select(axis, torch.arange(length, device=x.device).clamp_max(x.shape[axis] - 1))


def _resized(x: Tensor, size: list[int], axes: tuple[int, int], *, is_shrinking: bool) -> Tensor:
    def interpolated(planes: Tensor, size: list[int]) -> Tensor:
        return interpolate(planes, size, mode="bilinear", antialias=is_shrinking)

    def matrix(before: int, after: int) -> Tensor:
        identity = torch.eye(before, device=x.device, dtype=x.dtype)
        return interpolated(identity[None, None], [after, before])[0, 0]

    slices = x.movedim(axes, (3, 4))
    planes = slices.flatten(1, 2)
    if planes.is_cuda and planes.requires_grad:
        # The gradient of torch's own resizing adds with atomics on a GPU, in no fixed order.
        down, across = map(matrix, planes.shape[2:], size)
        resized = down @ planes @ across.T
    else:
        resized = interpolated(planes, size)
    return resized.unflatten(1, slices.shape[1:3]).movedim((3, 4), axes)


def shrink(batch: ImageBatch, denoised: Tensor) -> Tensor:
    """Remove the faint parts of every band of `denoised`, which may be overwritten."""

    def finest(tile: ImageBatch) -> Tensor:
        """This band needs no resizing, so it can be tiled."""
        picture, limit = tile.local(denoised), _limit(_FAINT[0], 0)
        return faded(Band(picture, None, None, tile.sigma.square(), tile.blur, *limit, True))

    def coarser(images: ImageBatch) -> Tensor:
        return _without_coarser(images.local(finer), images.sigma.square(), images.blur)

    finer = tiled_over(denoised, finest, batch, _FINEST_REACH)
    return tiled_over(finer, coarser, batch, None)


def _without_coarser(picture: Tensor, variance: Tensor, blur: Tensor | None) -> Tensor:
    detail = _faint_detail(halved(picture), variance, blur, _FAINT, 1)
    rest = Band(picture, None, detail, variance, None, 0.0, 0.0, subtracts=True)
    if tiling.fits(picture) or not can_overwrite(picture):
        return faded(rest)
    if (fused := _faded_in_kernel(rest, picture if picture.is_contiguous() else None)) is not None:
        return fused
    for channel, own in zip(picture.split(1, 1), detail.split(1, 1), strict=True):
        channel.copy_(faded(rest._replace(picture=channel, coarser=own)))
    return picture


def _faint_detail(
    picture: Tensor, variance: Tensor, blur: Tensor | None, faint: Sequence[float], octave: int
) -> Tensor:
    """Return the faint part of the bands from this octave on.

    `variance` has twice their resolution.
    """
    if variance.shape[3:] != (1, 1):
        variance = halved(variance)
    smaller, coarser = halved(picture), None
    if octave + 1 < len(faint):
        coarser = _faint_detail(smaller, variance, blur, faint, octave + 1)
    return faded(Band(picture, smaller, coarser, variance, blur, *_limit(faint[octave], octave)))


def _limit(faint: float, octave: int) -> tuple[float, float]:
    """Return a band's limit, and its dependence on blur.

    Blurred noise is weaker than sigma says in the fine bands, and stronger in the coarse ones.
    """
    beyond = (_FINEST_BAND / 2**octave) ** 2 - _WHERE_SIGMA_HOLDS**2
    return faint / 4**octave, -4 * math.pi**2 * beyond


def faded(band: Band) -> Tensor:
    """Return the faint part of this band and the coarser ones, or the picture minus that part."""
    if (fused := _faded_in_kernel(band)) is not None:
        return fused
    parts = [] if band.coarser is None else [enlarged(band.coarser, band.picture)]
    faint = ops.total([*parts, _faint_part(band)] if band.limit else parts)
    return band.picture - torch.where(band.variance > 0, faint, 0) if band.subtracts else faint


def _faded_in_kernel(band: Band, result: Tensor | None = None) -> Tensor | None:
    if band.variance.shape[1] > 1:
        return None
    half_size = _half_size(band.picture)
    return ops.run_fused("fade_band", **band._asdict(), half_size=half_size, result=result)


def _faint_part(band: Band) -> Tensor:
    picture, smaller, _, variance, blur = band[:5]
    if smaller is None:
        detail = picture - box_sum(picture, _FINEST_BOX) / box_count(picture, _FINEST_BOX)
    else:
        detail = picture - enlarged(smaller, picture)
    has_noise = variance > 0
    energies = (detail.square() / variance.clamp_min(_TINY)).clamp_max(1e6) * has_noise
    energy = box_sum(energies.mean(1, keepdim=True), _ENERGY_BOX)
    limit = band.limit * box_count(picture, _ENERGY_BOX)
    if blur is not None:
        limit = limit * (band.by_blur * blur.square()).exp()
    return detail * has_noise * limit.square() / (limit.square() + energy.square())
