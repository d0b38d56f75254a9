"""What a denoiser for white noise should be told about noise of any spectrum.

A spectrum is (B, C, BANDS): the power in each band, for each decorrelated channel.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import ops
from ..core.constants import constant
from ..core.ramps import Ramp
from .measures import BAND_EDGES, BAND_FRACTIONS

# Each band has this weight in the best sigma. Patches tell noise from detail at middle frequencies.
BAND_WEIGHTS = (0.12, 0.22, 0.26, 0.22, 0.11, 0.05, 0.02)
# These bands lie an octave apart, and stand for the full and half the resolution.
OCTAVE_BANDS = [3, 1]
# Noise counts as correlated as the log ratio of its low bands to its high ones passes these limits.
_CORRELATED = Ramp(0.2, 0.9)
# It stops counting as white as the factor by which a channel's power is raised passes these limits.
_RAISED = Ramp(1.0, 1.3)
# A channel is denoised for at least this fraction of the strongest one's power, so that one with
# little noise doesn't take over the matching of the others.
_FAINTEST = 0.5
# Noise that is far from white does best with this much more than its weighted power.
ALLOWANCE = 0.45
_WIDEST_BLUR = 1.2

# The bands' middles are in cycles per pixel. A cosine of a block also takes in frequencies a little
# above its own.
_MIDDLES = tuple(
    (lo + hi + 1.2) / 64 for lo, hi in zip(BAND_EDGES, (*BAND_EDGES[1:], 19), strict=True)
)


_weighted = ops.pointwise(ops.dot)


def weighted(power: Tensor, weights: Sequence[float]) -> Tensor:
    return _weighted(ops.rows(power), tuple(weights))


def variance(power: Tensor) -> Tensor:
    """Return the (B, C) variance of a pixel."""
    return weighted(power, BAND_FRACTIONS)


def correlation(power: Tensor) -> Tensor:
    """Return (B,) values that are zero for white noise, and one for clearly correlated noise."""
    return _correlation(ops.rows(power.sum(1)))


@ops.pointwise
def _correlation(bands: list[Tensor]) -> Tensor:
    low, high = ops.mean(bands[:4]), ops.mean(bands[5:])
    tilt = (low / high.clamp_min(1e-30)).clamp_min(1e-30).log().abs()
    return _CORRELATED.at(tilt * (low > 0))


def white_equivalent(power: Tensor, correlation: Tensor, spacing: Tensor) -> Tensor:
    """Return the (B, C) variance of the white noise to denoise each channel for."""
    level = _equivalent(ops.rows(power), correlation, ops.rows(spacing))
    return torch.maximum(level, _FAINTEST * level.amax(1, keepdim=True))


@ops.pointwise
def _equivalent(bands: list[Tensor], correlation: Tensor, spacing: list[Tensor]) -> Tensor:
    level = ops.dot(bands, BAND_WEIGHTS) * (1 + ALLOWANCE * correlation)
    whole = ops.dot(bands, BAND_FRACTIONS)
    # Fine-grained noise, such as dither, has most of its variance in the bands that weigh least.
    return torch.where(ops.greatest(spacing) > 1, whole, level.maximum(correlation * whole))


def whiteness(power: Tensor, correlation: Tensor, equivalent: Tensor) -> Tensor:
    """Return (B,) values that are one if `white_equivalent` describes the noise fully, and less
    if not."""
    return _whiteness(ops.rows(power), correlation, equivalent).amin(1)


@ops.pointwise
def _whiteness(bands: list[Tensor], correlation: Tensor, equivalent: Tensor) -> Tensor:
    level = ops.dot(bands, BAND_WEIGHTS)
    raised = torch.where(level > 0, equivalent / level.clamp_min(1e-30), 1)
    return (1 - correlation) * (1 - _RAISED.at(raised))


def gaussian_blur(power: Tensor) -> Tensor:
    """Return the (B,) width of the Gaussian blur that gives white noise about this spectrum."""
    low, high = power[..., 2].sum(1), power[..., 5].sum(1)
    fall = (low / high.clamp_min(1e-30)).clamp_min(1).log()
    squared = fall / (4 * math.pi**2 * (_MIDDLES[5] ** 2 - _MIDDLES[2] ** 2))
    return squared.sqrt().clamp_max(_WIDEST_BLUR)


def through(fine: Tensor, coarse: Tensor) -> Tensor:
    """Return the spectrum of blurred white noise that has these (B, C) powers in `OCTAVE_BANDS`."""
    high, low = (_MIDDLES[band] ** 2 for band in OCTAVE_BANDS)
    beyond = tuple((middle**2 - high) / (low - high) for middle in _MIDDLES)
    fall = (coarse / fine.clamp_min(1e-30)).clamp_min(1)
    return fine[..., None] * fall[..., None] ** constant(fine.device, fine.dtype, beyond)


def coloured(white: Tensor, power: Tensor) -> Tensor:
    """Give noise of variance one, (B or 1, C, slices, rows, columns), this spectrum."""
    rows, columns = white.shape[3:]
    down = torch.fft.fftfreq(rows, device=white.device, dtype=white.dtype)
    across = torch.fft.rfftfreq(columns, device=white.device, dtype=white.dtype)
    frequency = torch.hypot(down[:, None], across)
    logs = power.clamp_min(1e-30).log()[..., None, None, None] / 2
    response = logs[:, :, 0]
    for band in range(1, len(_MIDDLES)):
        passed = Ramp(_MIDDLES[band - 1], _MIDDLES[band]).at(frequency)
        response = response + passed * (logs[:, :, band] - logs[:, :, band - 1])
    return torch.fft.irfft2(torch.fft.rfft2(white) * response.exp(), (rows, columns))
