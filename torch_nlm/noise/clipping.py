"""Noise that is clipped at black and white, and so no longer has mean zero near them."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.ramps import Ramp
from ..core.sampling import sample_patches
from ..core.sliding import POINT, SPACE

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_REACH = 4.0  # in sigmas; further from an end the bias is under 1e-5 sigma
# In sigmas. A mean this far beyond the end of a shared fit shows that its image wasn't clipped.
_BEYOND = 1.5
_SAMPLE = 2**13
# A pile holds at least this share of the pixels, and this many.
_LEAST_FRACTION, _FEWEST_CLIPPED = 1 / 500, 8
# In sigmas. A pile that lies this far from the next value is the lowest of a few counts, or fill.
_GAP = Ramp(0.25, 0.5)
# Sigma is tried at these factors. Means this many sigmas from an end are fill, and say nothing.
_FACTORS, _FILL = (1.5, 1.0, 0.6, 0.35, 0.2), 0.1
_AS_GIVEN = _FACTORS.index(1.0)
# Every count starts from this, so that a few pixels decide nothing.
_PRIOR_PIXELS = 2.0
# By the factor that a pile is larger than the values within so many sigmas of it explain.
_STANDS_ALONE, _BESIDE = Ramp(2.5, 4.0), 0.5
# Of the normal distribution's tail: Abramowitz and Stegun's 26.2.17, which is right to 1e-7.
_TAIL_SCALE = 0.2316419
_TAIL_SERIES = (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.31938153)


class Ends(NamedTuple):
    """(B, C, 2, 1, 1), for black and then white: the values, whether pixels pile up at them, and
    how far off the nearest other value lies."""

    value: Tensor
    is_clipped: Tensor
    gap: Tensor


def find_ends(batch: ImageBatch) -> Ends:
    image = batch.image.detach()
    sample = sample_patches(image, POINT, _SAMPLE)[:, :, None]
    value = torch.cat([image.amin(SPACE, keepdim=True), image.amax(SPACE, keepdim=True)], 2)
    is_other, distance = _distances(sample, value)
    others, count = is_other.sum(-1, keepdim=True), sample.shape[-1]
    is_clipped = (others <= count - max(_FEWEST_CLIPPED, _LEAST_FRACTION * count)) & (others > 0)
    return Ends(value, is_clipped, distance.amin(-1, keepdim=True))


def is_cut_off(gap: Tensor, sigma: Tensor) -> Tensor:
    """From 0 to 1: whether a pile is where noise of this level was cut off."""
    return 1 - _GAP.at(gap / sigma.clamp_min(1e-12))


@ops.pointwise
def _distances(values: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """Which values aren't at the end, and how far off those are."""
    distance = (values - end).abs()
    return distance > 0, torch.where(distance > 0, distance, 1e9)


def check_clipped_counts(
    noisy: Tensor, mean: Tensor, end: Tensor, gap: Tensor, sigma: Tensor
) -> tuple[Tensor, Tensor]:
    """Sets the piles against those that clipped Gaussian noise would leave around these means.
    The samples are (B, C, 1, 1, n), and the rest broadcasts against (B, C, 2, 1, n).

    Returns:
        The factor on sigma that explains the size of each pile. And how far the pile is
        the cut-off tail of the values beside it: true zeros stand alone.
    """
    sums = _clipping_terms(noisy, mean, end, gap, sigma).sum(-2, keepdim=True)
    clipped, beside, expected_beside, *expected = (sums + _PRIOR_PIXELS).unbind(-1)
    factor = torch.full_like(clipped, _FACTORS[0])
    for (high, low), (more, fewer) in zip(pairwise(_FACTORS), pairwise(expected), strict=True):
        passed = ((more - clipped) / (more - fewer).clamp_min(1e-6)).clamp(0, 1)
        factor = factor - (high - low) * passed
    excess = (clipped / beside) / (expected[_AS_GIVEN] / expected_beside)
    return factor, 1 - _STANDS_ALONE.at(excess)


@ops.pointwise
def _clipping_terms(noisy: Tensor, mean: Tensor, end: Tensor, gap: Tensor, sigma: Tensor) -> Tensor:
    """Whether a pixel is in the pile; how near beside it; the latter's expectation; and the
    former's under each of `_FACTORS`."""
    sigma = sigma.clamp_min(1e-12)
    value, mean = (noisy - end).abs() / sigma, (mean - end).abs() / sigma
    counts = mean > _FILL
    signals = [_signal(mean / factor) for factor in _FACTORS]
    # Rounding moves half a step of the values beside the pile into it.
    half_step = gap / sigma / 2
    expected = [
        _density(signal) * (_tail_over_density(signal) + half_step.clamp_max(_GAP.high) / factor)
        for signal, factor in zip(signals, _FACTORS, strict=True)
    ]
    beside = (value > 0) * (1 - (value - half_step) / _BESIDE).clamp_min(0)
    expected_beside = _density(signals[_AS_GIVEN] - _BESIDE / 3) * (_BESIDE / 2)
    terms = [value <= 0, beside, expected_beside, *expected]
    return ops.stacked([term * counts for term in terms])


@ops.pointwise
def unclipped(mean: Tensor, end: Tensor, sigma: Tensor, fraction: Tensor, inward: int) -> Tensor:
    """Less a share of what clipping at an end has added. `inward` is 1 at black and -1 at white."""
    distance = inward * (mean - end)
    is_clipped = (_BEYOND + distance / sigma.clamp_min(1e-12)).clamp(0, 1)
    return torch.where(
        fraction > 0, mean - inward * fraction * is_clipped * _bias(distance, sigma), mean
    )


def _bias(distance: Tensor, sigma: Tensor) -> Tensor:
    """How far clipping has moved a mean that lies this far inside an end."""
    mean = distance / sigma.clamp_min(1e-12)
    return sigma * (mean.clamp_max(_REACH) - _signal(mean))


def _signal(mean: Tensor) -> Tensor:
    """In sigmas: the t >= 0 at which max(t + noise, 0) has this mean, by Newton's method."""
    target = mean.clamp(1 / _ROOT_TWO_PI, _REACH)
    signal = target
    for _ in range(3):
        density = _density(signal)
        signal = (target - density) / (1 - density * _tail_over_density(signal))
    return signal


def _density(t: Tensor) -> Tensor:
    return (-0.5 * t.square()).exp() * (1 / _ROOT_TWO_PI)


def _tail_over_density(t: Tensor) -> Tensor:
    nearness = 1 / (1 + _TAIL_SCALE * t)
    ratio = _TAIL_SERIES[0] * nearness
    for coefficient in _TAIL_SERIES[1:]:
        ratio = (ratio + coefficient) * nearness
    return ratio
