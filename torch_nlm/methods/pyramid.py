"""Taking out of a picture's Laplacian pyramid whatever is far fainter than its noise was."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import ops
from ..backends.contract import Band
from ..core import memory
from ..core.batch import ImageBatch
from ..core.resizing import RESIZING_REACH, enlarged, halved
from ..core.sliding import box_count, box_sum
from ..core.tiling import Halo, can_overwrite, tiled_over
from ..sizes import added, radii

# In cycles per pixel.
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
    if memory.fits(picture) or not can_overwrite(picture):
        return faded(rest)
    if (fused := ops.fused.faded_band(rest, overwrites=True)) is not None:
        return fused
    for channel, own in zip(picture.split(1, 1), detail.split(1, 1), strict=True):
        channel.copy_(faded(rest._replace(picture=channel, coarser=own)))
    return picture


def _faint_detail(
    picture: Tensor, variance: Tensor, blur: Tensor | None, faint: Sequence[float], octave: int
) -> Tensor:
    """Of the bands from this octave on. `variance` is still at twice the picture's resolution."""
    if variance.shape[3:] != (1, 1):
        variance = halved(variance)
    smaller, coarser = halved(picture), None
    if octave + 1 < len(faint):
        coarser = _faint_detail(smaller, variance, blur, faint, octave + 1)
    return faded(Band(picture, smaller, coarser, variance, blur, *_limit(faint[octave], octave)))


def _limit(faint: float, octave: int) -> tuple[float, float]:
    """Blurred noise is weaker than sigma says in the fine bands, and stronger in the coarse."""
    beyond = (_FINEST_BAND / 2**octave) ** 2 - _WHERE_SIGMA_HOLDS**2
    return faint / 4**octave, -4 * math.pi**2 * beyond


def faded(band: Band) -> Tensor:
    """What is faint in the band and in those that are coarser, or the picture without that."""
    if (fused := ops.fused.faded_band(band)) is not None:
        return fused
    parts = [] if band.coarser is None else [enlarged(band.coarser, band.picture)]
    faint = ops.total([*parts, _faint_part(band)] if band.limit else parts)
    return band.picture - torch.where(band.variance > 0, faint, 0) if band.subtracts else faint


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
