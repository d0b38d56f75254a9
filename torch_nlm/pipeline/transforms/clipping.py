"""Removing the bias of noise that was clipped at black or white, and so has a nonzero mean."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch
from ...core.ramps import Ramp
from ...core.sampling import sample_patches
from ...core.sliding import POINT, SPACE
from ...core.tiling import tiled
from ...noise import cells
from ..base import Context, Measurements, Transform

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# Further than this many sigmas from an end of the range, the bias is under 1e-5 sigma.
_REACH = 4.0
# A mean that lies this many sigmas beyond a fit's range shows that its image wasn't clipped there.
_BEYOND = 1.5
_SAMPLE, _CALIBRATION_SAMPLE = 2**13, 2**12
# An end counts as clipped if at least this fraction of the pixels lie at it, and this many.
_LEAST_FRACTION, _FEWEST_CLIPPED = 1 / 500, 8
# An end that lies this many sigmas from the next value is a count of zero photons, or a fill.
_GAP = Ramp(0.25, 0.5)
# Sigma is tried at these factors. Means within `_FILL` sigmas of an end are ignored as a fill.
_FACTORS, _FILL = (1.5, 1.0, 0.6, 0.35, 0.2), 0.1
_AS_GIVEN = _FACTORS.index(1.0)
# Every count starts from this, so that a few pixels decide nothing.
_PRIOR_PIXELS = 2.0
# Pixels at an end are true zeros if there are this many times as many as the values within
# `_BESIDE` sigmas of it explain.
_STANDS_ALONE, _BESIDE = Ramp(2.5, 4.0), 0.5
# The tail of the normal distribution is Abramowitz and Stegun's 26.2.17, which is right to 1e-7.
_TAIL_SCALE = 0.2316419
_TAIL_SERIES = (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.31938153)


@dataclass(frozen=True)
class Clipping(Transform):
    """All tensors but the map are (B, C, 2, 1, 1), for black and then white.

    Attributes:
        clip_values: The ends of the range.
        clip_gaps: The distance from each end to the nearest other value.
        clip_weights: From 0 to 1: how far the pixels at each end are clipped white noise.
        ends: The ends that have any weight.
        sigma: The noise at each end. It is used if the batch has no sigma of its own.
        clip_sigma_factors: A factor on sigma, estimated from the fraction of clipped pixels.
    """

    stored = ("clip_values", "clip_gaps", "clip_weights", "clip_sigma_factors")
    is_tied_to_noise = False

    clip_values: Tensor
    clip_gaps: Tensor
    clip_weights: Tensor
    ends: tuple[int, ...]
    sigma: Tensor | None = None
    log_map: Tensor | None = None
    clip_sigma_factors: Tensor | None = None

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> Measurements | None:
        if "rician" in context.traits:
            return None
        values, is_clipped, gaps = find_ends(batch)
        weights = is_clipped.to(values.dtype)
        if context.noise is not None:
            weights = weights * context.noise.clipping[..., None, None]
        return {"clip_values": values, "clip_gaps": gaps, "clip_weights": weights}

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "Clipping | None":
        is_used = context.needs_each(*measured["clip_weights"].unbind(2))
        if not (ends := tuple(end for end in (0, 1) if is_used[end])):
            return None
        noise, sigma, log_map = context.noise, None, None
        if noise is not None:
            sigma = noise.calibrated_nlf.at(measured["clip_values"]).sqrt()
            log_map = noise.log_map if "map" in context.traits else None
        return cls(ends=ends, sigma=sigma, log_map=log_map, **measured)

    def calibrate(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Measurements:
        count = min(_CALIBRATION_SAMPLE, output[0, 0].numel() // 2 + 1)

        def sample(x: Tensor) -> Tensor:
            return sample_patches(x.detach().expand_as(output), POINT, count)[:, :, None]

        sigma = torch.cat([sample(self._sigma(before, end)) for end in (0, 1)], 2)
        factors, is_tail = compare_with_clipped_noise(
            sample(before.image), sample(output), self.clip_values, self.clip_gaps, sigma
        )
        if before.sigma is not None:  # Only an estimated sigma is lowered by the clipping itself.
            factors = factors.clamp_max(1)
        return {"clip_weights": self.clip_weights * is_tail, "clip_sigma_factors": factors}

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        for end in self.ends:
            output = self._unclip(before, output, end)
        return output

    def _sigma(self, batch: ImageBatch, end: int) -> Tensor:
        if batch.sigma is not None:
            return batch.sigma
        assert self.sigma is not None
        sigma = self.sigma[:, :, end, None]
        return sigma if self.log_map is None else sigma * cells.map_deviation(batch, self.log_map)

    def _unclip(self, batch: ImageBatch, output: Tensor, end: int) -> Tensor:
        assert self.clip_sigma_factors is not None
        at_ends = self.clip_values, self.clip_weights, self.clip_gaps, self.clip_sigma_factors
        value, weight, gap, factor = (each[:, :, end, None] for each in at_ends)
        sigma = self._sigma(batch, end)
        weight = weight * (1 - _GAP.at(gap / sigma.clamp_min(1e-12)))

        def on_tile(tile: ImageBatch) -> list[Tensor]:
            limit, part = tile.local(value), tile.local(weight)
            return [unclipped(tile.image, limit, tile.sigma, part, 1 - 2 * end)]

        return tiled(on_tile, replace(batch, image=output, sigma=sigma * factor), (0, 0, 0))[0]


class Ends(NamedTuple):
    """The ends of each channel's range, as (B, C, 2, 1, 1) tensors for black and then white.

    `is_clipped` says whether many pixels lie there, and `gap` is the distance to the next value.
    """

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


@ops.pointwise
def _distances(values: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """Return which values are not at the end, and how far from it those lie."""
    distance = (values - end).abs()
    return distance > 0, torch.where(distance > 0, distance, 1e9)


def compare_with_clipped_noise(
    noisy: Tensor, mean: Tensor, end: Tensor, gap: Tensor, sigma: Tensor
) -> tuple[Tensor, Tensor]:
    """Compare the counts at each end with those of clipped Gaussian noise around these means.

    The samples are (B, C, 1, 1, n), and the other arguments broadcast against (B, C, 2, 1, n).

    Returns:
        The factor on sigma that explains each count, and a weight from 0 to 1 that says whether
        those pixels are the clipped tail of the values beside them, rather than true zeros.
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
    """Stack whether a pixel is at the end, how near it is otherwise, and what both should be.

    The expected nearness comes third, and the expected count under each of `_FACTORS` follows.
    """
    sigma = sigma.clamp_min(1e-12)
    value, mean = (noisy - end).abs() / sigma, (mean - end).abs() / sigma
    counts = mean > _FILL
    signals = [_signal(mean / factor) for factor in _FACTORS]
    # Rounding moves the values within half a step of the end onto it.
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
def unclipped(mean: Tensor, end: Tensor, sigma: Tensor, weight: Tensor, inward: int) -> Tensor:
    """Subtract `weight` times the bias of clipping. `inward` is 1 at black and -1 at white."""
    distance = inward * (mean - end)
    is_clipped = (_BEYOND + distance / sigma.clamp_min(1e-12)).clamp(0, 1)
    corrected = mean - inward * weight * is_clipped * _bias(distance, sigma)
    return torch.where(weight > 0, corrected, mean)


def _bias(distance: Tensor, sigma: Tensor) -> Tensor:
    """Return how far clipping has moved a mean that lies this far inside an end."""
    mean = distance / sigma.clamp_min(1e-12)
    return sigma * (mean.clamp_max(_REACH) - _signal(mean))


def _signal(mean: Tensor) -> Tensor:
    """Find the t >= 0, in sigmas, at which max(t + noise, 0) has this mean, by Newton's method."""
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
