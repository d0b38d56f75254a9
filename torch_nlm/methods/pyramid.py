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
# In a scene without fine patterns, the finest band holds only what the filter made of the noise.
# Its limit rises by up to this many times.
_WITHOUT_DETAIL = 6.0
_FINEST_REACH = added(radii(_FINEST_BOX), radii(_ENERGY_BOX))
_PERIOD = 2 ** len(_FAINT)
_COARSER_REACH = RESIZING_REACH * (_PERIOD - 1) + max(radii(_ENERGY_BOX)) * _PERIOD // 2
HALO = Halo(max(_FINEST_REACH) + _COARSER_REACH, _PERIOD, faint=3 * _PERIOD // 2)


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
        fused = ops.run_fused("halve", image=x.flatten(0, 1), half_size=half_size(x))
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


def half_size(x: Tensor) -> tuple[int, ...]:
    return x.shape[2], (x.shape[3] + 1) // 2, (x.shape[4] + 1) // 2


def enlarged(x: Tensor, like: Tensor, axes: tuple[int, int] = (3, 4)) -> Tensor:
    """Enlarge two axes bilinearly to the lengths of `like`, of which they are the halves."""
    if axes == (3, 4) and not ops.is_traced():
        fused = ops.run_fused("enlarge", image=x.flatten(0, 1), size=(x.shape[2], *like.shape[3:]))
        if fused is not None:
            return fused.unflatten(0, x.shape[:2])
    x = _resized(x, [2 * x.shape[axis] for axis in axes], axes, is_shrinking=False)
    for axis in axes:
        x = _with_length(x, axis, like.shape[axis])
    return x


def halved_volume(x: Tensor) -> Tensor:
    """Halve all three axes, with the same weights."""
    x = halved(x)
    slices = torch.arange(-1, (x.shape[2] + 1) // 2 * 2 + 1, device=x.device)
    is_inside = ((slices >= 0) & (slices < slices[-1])).to(x.dtype)[None, None]
    planes = x[:, :, slices.clamp(0, x.shape[2] - 1)]
    return _between(*(ops.rows(each.unfold(2, 4, 2)) for each in (planes, is_inside)))


def enlarged_volume(x: Tensor, like: Tensor) -> Tensor:
    """Enlarge all three axes to the size of `like`."""
    wider = torch.cat([x[:, :, :1], x, x[:, :, -1:]], 2)
    deeper = _on_either_side(ops.rows(wider.unfold(2, 3, 1))).flatten(2, 3)
    return enlarged(_with_length(deeper, 2, like.shape[2]), like)


def smaller(x: Tensor, dims: int) -> Tensor:
    """Halve every spatial axis of a picture or a volume."""
    return halved(x) if dims == 2 else halved_volume(x)


def larger(x: Tensor, like: Tensor, dims: int) -> Tensor:
    """Enlarge every spatial axis to the size of `like`."""
    return enlarged(x, like) if dims == 2 else enlarged_volume(x, like)


@ops.pointwise
def _between(slices: list[Tensor], is_inside: list[Tensor]) -> Tensor:
    return ops.dot(slices, (is_inside[0], 3, 3, is_inside[3])) / (6 + is_inside[0] + is_inside[3])


@ops.pointwise
def _on_either_side(slices: list[Tensor]) -> Tensor:
    return ops.stacked([0.75 * slices[1] + 0.25 * slices[side] for side in (0, 2)], 3)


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


def shrink(batch: ImageBatch, denoised: Tensor, lacks_detail: Tensor) -> Tensor:
    """Remove the faint parts of every band of `denoised`, which may be overwritten.

    `lacks_detail` says for each image, from 0 to 1, how surely it has no fine patterns.
    """
    raised = 1 + _WITHOUT_DETAIL * lacks_detail.view(-1, 1, 1, 1, 1)

    def finest(tile: ImageBatch) -> Tensor:
        """This band needs no resizing, so it can be tiled."""
        picture, limit = tile.local(denoised), _limit(_FAINT[0], 0)
        variance = tile.sigma.square() * tile.local_images(raised)
        return faded(Band(picture, None, None, variance, tile.blur, *limit, True))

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
    return ops.run_fused(
        "fade_band", **band._asdict(), half_size=half_size(band.picture), result=result
    )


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
