"""Signal-dependent noise: fitting variance = gain * signal + offset, and stabilising it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.frame import Frame
from .bands import HIGH, LOW, MIDDLE, Spectra

_BINS = 16
_FEWEST_IN_BIN = 24


class VarianceLaw(NamedTuple):
    """Per image and channel, in the frame's units. Then per image: whether the slope is real, and
    whether what grows with the signal is as white as photon noise is, unlike texture."""

    gain: Tensor
    offset: Tensor
    found: Tensor
    is_white: Tensor


class _Points(NamedTuple):
    signal: Tensor
    variance: Tensor
    trust: Tensor
    below: Tensor  # the variance at middle frequencies; `variance` is at high ones


def _points(spectra: Spectra) -> _Points:
    """(B, C, bins): the mean and the noise variance of the flatter patches at each brightness."""
    means, usable = spectra.means, spectra.usable
    ordered, order = means.masked_fill(~usable, math.inf).sort(-1)
    count = usable.sum(-1, keepdim=True).clamp_min(1)
    darkest, brightest = ordered[..., :1], ordered.gather(-1, count - 1)
    rank = torch.empty_like(means).scatter_(
        -1, order, torch.arange(means.shape[-1]).to(means).expand_as(means)
    )
    # Half by rank and half by value, so that a few bright cells get bins of their own.
    place = rank / count + ((means - darkest) / (brightest - darkest)).sqrt()
    bins = torch.where(
        usable, (place.nan_to_num(0, 0, 0) * (_BINS / 2)).long().clamp(0, _BINS - 1), _BINS
    )

    def per_bin(values: Tensor) -> Tensor:
        return means.new_zeros(*means.shape[:2], _BINS + 1).scatter_add_(-1, bins, values)

    roughness, kept = spectra.energy(spectra.band((0.5, LOW[1]))), torch.ones_like(means)
    enough = per_bin(kept) >= _FEWEST_IN_BIN
    for _ in range(2):
        kept = (
            roughness
            <= (per_bin(kept * roughness) / per_bin(kept).clamp_min(1)).gather(-1, bins) * 1.2
        ).to(means)
    size = per_bin(kept)
    high, middle = (spectra.energy(spectra.band(band)) for band in (HIGH, MIDDLE))
    signal, variance, below = (per_bin(kept * t) / size.clamp_min(1) for t in (means, high, middle))
    trust = enough * (variance > 0) / (0.01 + 0.3 / size.clamp_min(1))
    return _Points(
        *(t[..., :_BINS].double() for t in (signal, variance.clamp_min(1e-30), trust, below))
    )


def _misfit(points: _Points, predicted: Tensor) -> Tensor:
    """The mean size of the logarithmic errors. Texture only adds, so excess counts for less."""
    error = (points.variance[..., None, :] / predicted.clamp_min(1e-30)).log()
    cost = torch.where(error > 0, 0.7 * error, -error)
    return (cost * points.trust[..., None, :]).sum(-1) / points.trust.sum(
        -1, keepdim=True
    ).clamp_min(1e-30)


def fit(spectra: Spectra, gain: Tensor | None = None, offset: Tensor | None = None) -> VarianceLaw:
    """Estimate what isn't given as (B or 1, C or 1)."""
    points = _points(spectra)
    signal, variance, trust, below = points

    # A robust fit: the best of the lines through two points, or through one and what is given.
    if gain is not None:
        slopes = gain.double()[..., None].expand_as(signal)
        offsets = variance - slopes * signal
    elif offset is not None:
        offsets = offset.double()[..., None].expand_as(signal)
        slopes = ((variance - offsets) / signal).nan_to_num(0, 0, 0).clamp_min(0)
    else:
        rise, run = (t[..., None] - t[..., None, :] for t in (variance, signal))
        slopes = (rise / run).nan_to_num(0, 0, 0).clamp_min(0)
        offsets = (variance[..., None] - slopes * signal[..., None]).flatten(-2)
        slopes = slopes.flatten(-2)
    misfit, best = _misfit(
        points, slopes[..., None] * signal[..., None, :] + offsets[..., None]
    ).min(-1, keepdim=True)
    slope, intercept = (t.gather(-1, best) * trust.any(-1, keepdim=True) for t in (slopes, offsets))

    predicted = slope * signal + intercept
    span = (predicted * (trust > 0)).amax(-1) / predicted.masked_fill(trust == 0, math.inf).amin(-1)
    constant_misfit = _misfit(points, variance[..., None].expand(*variance.shape, _BINS)).amin(-1)
    explains = misfit[..., 0].sum(1) < 0.45 * constant_misfit.sum(1)
    found = (
        explains
        & (span.nan_to_num(1).clamp_min(1).log().mean(1) > math.log(1.8))
        & ((trust > 0).sum(-1).amin(1) >= 6)
    )
    loudness = trust * predicted.clamp_min(0)
    tilt = ((below.clamp_min(1e-30) / variance).log() * loudness).sum((1, 2)) / loudness.sum((1, 2))
    is_white = (tilt > math.log(0.85)) & (tilt < math.log(2.0))
    real = spectra.means.dtype
    return VarianceLaw(slope[..., 0].to(real), intercept[..., 0].to(real), found, is_white)


class Anscombe:
    """The generalised Anscombe transform, to noise of variance one, and an unbiased way back."""

    def __init__(self, frame: Frame, gain: Tensor, offset: Tensor) -> None:
        gain, offset = gain[..., None, None, None], offset[..., None, None, None]
        image = frame.image.detach()
        mean = image.mean((2, 3, 4), keepdim=True)
        variance = (gain * mean + offset).clamp_min(1e-12)
        # With almost no gain the counts would be too large for float32 to resolve their noise.
        self.gain = torch.maximum(gain, variance.sqrt() / 300)
        self.zero = mean - variance / self.gain
        # Under about five counts the stabilised noise is neither Gaussian nor of variance one.
        dark = image < self.zero + 5 * self.gain
        self.is_accurate = int(dark.sum(dtype=torch.int32)) < 0.02 * dark.numel()

    def variance(self, image: Tensor) -> Tensor:
        return (self.gain * (image - self.zero)).clamp_min(0)

    def forward(self, image: Tensor) -> Tensor:
        shifted = (image - self.zero) / self.gain + 3 / 8
        # Below any Poisson count it goes on as a line, so that nothing is cut off.
        return 2 * shifted.clamp_min(0.25).sqrt() + 2 * (shifted - 0.25).clamp_max(0)

    def exact_inverse(self, stable: Tensor) -> Tensor:
        shifted = (stable.clamp_min(1) / 2).square() + (stable - 1).clamp_max(0) / 2
        return (shifted - 3 / 8) * self.gain + self.zero

    def inverse(self, stable: Tensor) -> Tensor:
        """Of a denoised value: the closed form of Makitalo and Foi (2013)."""
        root = math.sqrt(1.5)
        d = stable.clamp_min(root)
        counts = d * d / 4 - 1 / 8 + (root / 4 + (5 / 8 * root / d - 11 / 8) / d) / d
        return (counts + (stable - root).clamp_max(0) / 2) * self.gain + self.zero
