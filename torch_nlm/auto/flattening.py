"""Flat areas that are wider than any search window keep some noise, at every scale.

It is taken out of the denoised picture's Laplacian pyramid, wherever a band is too faint to be
anything else.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import ops
from ..core.filter import Filter
from ..core.frame import Frame
from ..core.resizing import enlarged, halved
from ..core.sliding import box_count, box_sum
from ..core.tiling import tiled

# Per band, from the finest: the local energy at which half of it is removed, in the variance that
# the noise has at that resolution. Fitted on the simulator's tuning cases.
_FAINT = (0.002, 0.005, 0.008, 0.02, 0.15, 0.4)
# In cycles per pixel.
_FINEST_BAND, _WHERE_SIGMA_HOLDS = 0.3, 0.15
_BOX = (1, 5, 5)


@dataclass(kw_only=True)
class FlatteningFilter(Filter):
    """Flattens the output of `inner`, which alone can be run in tiles."""

    inner: Filter

    def run(self, frame: Frame) -> list[Tensor]:
        return [_flattened(frame, tiled(self.inner.run, frame, self.inner.reach)[0])]


def fit_flattening(frame: Frame, inner: Filter) -> FlatteningFilter:
    estimate, inner.output = inner.apply(frame), None
    output = tiled(lambda images: [_flattened(images, images.local(estimate))], frame, None)[0]
    return FlatteningFilter(inner=inner, reach=None, choices=inner.choices, output=output)


def _flattened(frame: Frame, estimate: Tensor) -> Tensor:
    variance = frame.noise.square()
    blur = torch.zeros_like(frame.unit) if frame.blur is None else frame.blur
    return _less_where_noisy(estimate, _faint_detail(estimate, variance, blur, 0), variance)


def _faint_detail(picture: Tensor, variance: Tensor, blur: Tensor, octave: int) -> Tensor:
    """Of the bands from this one on."""
    smaller = halved(picture)
    band = picture - enlarged(smaller, picture)
    energy = box_sum(band.square().mean(1, keepdim=True), _BOX)
    limit = _limit(variance, blur, octave)
    faint = _faint_part(band, energy, box_count(band, _BOX), limit)
    if octave + 1 == len(_FAINT):
        return faint
    del band, energy
    if variance.shape[3:] != (1, 1):
        variance = halved(variance)
    return faint + enlarged(_faint_detail(smaller, variance, blur, octave + 1), picture)


def _limit(variance: Tensor, blur: Tensor, octave: int) -> Tensor:
    """Blurred noise is weaker than sigma says in the fine bands, and stronger in the coarse."""
    beyond = (_FINEST_BAND / 2**octave) ** 2 - _WHERE_SIGMA_HOLDS**2
    return variance * (_FAINT[octave] / 4**octave * torch.exp(-4 * math.pi**2 * beyond * blur**2))


@ops.pointwise
def _less_where_noisy(estimate: Tensor, detail: Tensor, variance: Tensor) -> Tensor:
    return estimate - detail * (variance > 0)


@ops.pointwise
def _faint_part(band: Tensor, energy: Tensor, count: Tensor, limit: Tensor) -> Tensor:
    limit = limit * count
    share = limit / (limit + energy).clamp_min(1e-18)
    return band * share.square() / (share.square() + (1 - share).square())
