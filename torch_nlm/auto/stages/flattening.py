"""Flat areas that are wider than any search window keep some noise, at every scale.

It is taken out of the denoised picture's Laplacian pyramid, wherever a band is too faint to be
anything else.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import ops
from ...core import memory
from ...core.frame import Frame
from ...core.resizing import RESIZING_REACH, enlarged, halved
from ...core.sliding import box_count, box_sum
from ...core.tiling import can_overwrite, tiled_over
from ...sizes import added, radii
from ..stage import Context, Footprint, Record, RestFootprint, Stage

# By the octave of a band: the local energy at which half of it is removed, in the variance that the
# noise has at that resolution. From the simulator's tuning cases, but the first is lower for the
# sake of real captures.
_FAINT = (0.003, 0.005, 0.008, 0.02, 0.15, 0.4)
# In cycles per pixel.
_FINEST_BAND, _WHERE_SIGMA_HOLDS = 0.3, 0.15
_FINEST_BOX, _ENERGY_BOX = (1, 3, 3), (1, 5, 5)
_TINY = 1e-18
_FINEST_REACH = added(radii(_FINEST_BOX), radii(_ENERGY_BOX))


@dataclass(frozen=True, kw_only=True)
class Flattening(Stage):
    """For pictures, above the fast level. It has nothing to measure."""

    @classmethod
    def measure(cls, frame: Frame, context: Context) -> "Flattening | None":
        if frame.dims != 2 or context.settings.quality == "fast":
            return None
        return cls()

    def inverse(self, before: Frame, after: Frame, output: Tensor) -> Tensor:
        finer = tiled_over(output, lambda t: _finest(t, t.local(output)), before, _FINEST_REACH)
        return tiled_over(finer, lambda images: _coarser(images, images.local(finer)), before, None)

    def footprint(self, record: Record, rest: RestFootprint) -> Footprint:
        spacings = [2**octave for octave in range(len(_FAINT))]
        coarsest = RESIZING_REACH * sum(spacings) + max(radii(_ENERGY_BOX)) * spacings[-1]
        return rest(record).then(Footprint(max(_FINEST_REACH) + coarsest, 2 * spacings[-1]))


def _finest(frame: Frame, picture: Tensor) -> Tensor:
    """Without what is faint in the finest band, which needs no resizing and so can be tiled."""
    band = picture - box_sum(picture, _FINEST_BOX) / box_count(picture, _FINEST_BOX)
    return picture - _faint_part(band, frame.noise.square(), frame.blur, 0)


def _coarser(frame: Frame, picture: Tensor) -> Tensor:
    """The same for all other bands."""
    variance = frame.noise.square()
    faint = _faint_detail(halved(picture), variance, frame.blur, 1)
    has_noise = (variance > 0).to(picture.dtype).expand_as(picture)
    if memory.fits(picture) or not can_overwrite(picture):
        return torch.addcmul(picture, enlarged(faint, picture), has_noise, value=-1)
    for channel, detail, where in zip(
        *(x.split(1, 1) for x in (picture, faint, has_noise)), strict=True
    ):
        channel.addcmul_(enlarged(detail, channel), where, value=-1)
    return picture


def _faint_detail(picture: Tensor, variance: Tensor, blur: Tensor | None, octave: int) -> Tensor:
    """Of the bands from this octave on. `variance` is still at twice the picture's resolution."""
    if variance.shape[3:] != (1, 1):
        variance = halved(variance)
    smaller = halved(picture)
    faint = _faint_part(picture - enlarged(smaller, picture), variance, blur, octave)
    if octave + 1 == len(_FAINT):
        return faint
    return faint + enlarged(_faint_detail(smaller, variance, blur, octave + 1), faint)


def _faint_part(band: Tensor, variance: Tensor, blur: Tensor | None, octave: int) -> Tensor:
    energy = box_sum(_energy(band, variance).mean(1, keepdim=True), _ENERGY_BOX)
    count = box_count(band, _ENERGY_BOX)
    return _faded(band, energy, count, variance, blur, octave)


@ops.pointwise
def _energy(band: Tensor, variance: Tensor) -> Tensor:
    return (band.square() / variance.clamp_min(_TINY)).clamp_max(1e6) * (variance > 0)


@ops.pointwise
def _faded(
    band: Tensor, energy: Tensor, count: Tensor, variance: Tensor, blur: Tensor | None, octave: int
) -> Tensor:
    limit = _FAINT[octave] / 4**octave * count
    if blur is not None:
        # Blurred noise is weaker than sigma says in the fine bands, and stronger in the coarse.
        beyond = (_FINEST_BAND / 2**octave) ** 2 - _WHERE_SIGMA_HOLDS**2
        limit = limit * (-4 * math.pi**2 * beyond * blur.square()).exp()
    return band * (variance > 0) * limit.square() / (limit.square() + energy.square())


STAGE = Flattening
