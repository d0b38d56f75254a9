"""From frames with white noise to denoised ones, as generators that each hold a few frames.

    gain ▸ merging ▸ the filter of single frames ▸ grouping ▸ events

Where no other frame shows the same, every step through time leaves the frame as it is, and the
result is that of `denoise`.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from ..core.ramps import Ramp
from ..pipeline.base import Context
from ..pipeline.white_filter import filter_white_noise
from . import events, gain, grouping, merging, noise_floor
from .designs import Design
from .grouping import Grouped
from .merging import Merged
from .noise_floor import Expected
from .pattern import FixedPattern
from .planes import CELL, blurred, cell_means, cropped, padded, resized

# By the mean share of the noise that merging left: SURE needs noise that is known and white.
_UNMERGED = Ramp(0.6, 0.9)
# By that share in each cell: where other frames show the same, so do groups from them.
_UNSUPPORTED = Ramp(0.4, 0.9)
# Where as little is left as this, the frame filtered singly keeps that share of the output.
_WELL_MERGED, _SINGLE = Ramp(0.12, 0.32), 0.25
# Beyond this share of supported cells, groups do the work of the best level.
_SUPPORTED = 0.9
# Misalignment adds to the noise that is left, by up to this share.
_MISALIGNED = 0.2
# By the logarithm of the power of the detail, in noise variances.
_DETAIL = Ramp(-9.0, -6.0)
# By the share of the noise that other frames have too.
_SHARED = Ramp(0.02, 0.1)
# By the supported share.
_ANY = Ramp(0.0, 0.2)


class Denoised(NamedTuple):
    """A white frame's denoised image. `supported` is the share of it that other frames showed too,
    under other noise."""

    image: Tensor
    supported: Tensor


class _Single(NamedTuple):
    """A frame before merging, and after it and the filter of single frames. `left` is None if it
    had no neighbour. `shared` is the share of its noise that others have too."""

    noisy: Merged
    estimate: Tensor
    residual_variance: Tensor | None
    shared: Tensor


def denoised(
    frames: Iterable[tuple[ImageBatch, Tensor | None]],
    design: Design,
    context: Context,
    *,
    follows_gain: bool,
) -> Iterator[Denoised]:
    """A shot's white frames, each with its flow to the one before. `context` holds the noise."""
    unmerged, singles, pattern = deque[Merged](), deque[_Single](), FixedPattern()

    def for_merging(each: Merged) -> Merged:
        unmerged.append(each)
        return each

    def for_groups(each: Merged) -> Grouped:
        singles.append(_filtered(unmerged.popleft(), each, pattern, context))
        return _for_groups(singles[-1], context.settings.strength)

    series = _unmerged(frames, context)
    if follows_gain and context.noise is not None:
        series = gain.followed(series, context.noise.error)
    series = map(for_merging, series)
    for lag in design.lags:
        series = merging.merged(series, lag, design.steps, context.settings.strength)
    grouped: Iterator[Grouped] = map(for_groups, series)
    for run in design.groups:
        grouped = grouping.grouped(grouped, run)
    return (_finished(singles.popleft(), each, context) for each in grouped)


def _unmerged(
    frames: Iterable[tuple[ImageBatch, Tensor | None]], context: Context
) -> Iterator[Merged]:
    expected = None
    for white, back in frames:
        expected = expected or Expected.of(white, context.noise)
        image, sigma = padded(white.image[:, :, 0]), _sigma_of(white)
        yield Merged(
            white=white,
            expected=expected,
            image=image,
            sigma=sigma if sigma.shape[2:].numel() == 1 else cell_means(sigma),
            valid=None if white.valid is None else padded(white.valid[:, :, 0]),
            residual_variance=torch.ones_like(image[:, :1, ::CELL, ::CELL]),
            correlated_variance=image.new_zeros(1),
            present=noise_floor.finest_power(image / sigma.clamp_min(1e-12))
            / expected.finest_floor,
            back=back,
        )


def _sigma_of(white: ImageBatch) -> Tensor:
    """One for each channel or for all, or planes in whole cells."""
    sigma = white.sigma.detach()[:, :, 0]
    if sigma.shape[2:].numel() == 1:
        return sigma
    return padded(sigma.expand(-1, -1, *white.image.shape[3:]))


def _filtered(noisy: Merged, merged: Merged, pattern: FixedPattern, context: Context) -> _Single:
    """By the filter of single frames, for the noise that merging has left."""
    frame, residual_variance, settings = noisy.frame, None, context.settings
    shared = torch.zeros_like(merged.correlated_variance)
    if merged.nearest is not None:
        frame = frame.with_image(cropped(merged.image, frame))
        residual_variance = pattern.included(frame, merged)
        shared = merged.nearest.shared + (0 if pattern.fraction is None else pattern.fraction)
        weight = resized(
            (residual_variance * (1 + _MISALIGNED * (1 - residual_variance))).sqrt(),
            merged.image.shape[2:],
        )
        trust = torch.ones_like(frame.unit) if frame.sure_trust is None else frame.sure_trust
        trust = trust * _UNMERGED.at(residual_variance.mean()[None])
        frame = replace(frame, sigma=frame.sigma * cropped(weight, frame), sure_trust=trust)
        if settings.quality == "best" and _supported(residual_variance) > _SUPPORTED:
            settings = replace(settings, quality="balanced")
    output = filter_white_noise(frame, replace(context, settings=settings, weights={}))
    return _Single(noisy, padded(output[:, :, 0]), residual_variance, shared)


def _supported(residual_variance: Tensor) -> Tensor:
    return 1 - _UNSUPPORTED.at(residual_variance).mean()[None]


def _for_groups(single: _Single, strength: float) -> Grouped:
    noisy, estimate, _, shared = single
    variance = (strength * _sigma_of(noisy.frame)).square().mean(1, keepdim=True)
    if noisy.frame.repeats is not None:  # the copies' noise all lies along one axis
        variance = variance * noisy.frame.repeats[0]
    image = noisy.image if noisy.valid is None else estimate.lerp(noisy.image, noisy.valid)
    return Grouped(
        image, variance.expand_as(image[:, :1]), estimate, 1 - _SHARED.at(shared), noisy.back
    )


def _finished(single: _Single, grouped: Grouped, context: Context) -> Denoised:
    noisy, estimate, residual_variance, _ = single
    if residual_variance is None:
        return Denoised(cropped(estimate, noisy.frame), estimate.new_zeros(1))
    supported = _supported(residual_variance)
    if grouped.pilot is not estimate:
        weight = supported * (1 - _SINGLE * (1 - _WELL_MERGED.at(residual_variance)))
        weight = weight * _has_detail(estimate, grouped.variance)
        weight = weight if context.noise is None else weight * (1 - context.noise.correlation)
        estimate = estimate.lerp(grouped.pilot, resized(weight, estimate.shape[2:]))
    sigma = noisy.sigma * context.settings.strength
    missed = events.missed(
        grouped.noisy - estimate, estimate, sigma, residual_variance, noisy.expected
    )
    return Denoised(cropped(estimate.addcmul(missed, _ANY.at(supported)), noisy.frame), supported)


def _has_detail(picture: Tensor, variance: Tensor) -> Tensor:
    """For each cell, from 0 to 1. In flat areas groups leave more noise than they find detail."""
    detail = picture.detach() - blurred(picture.detach(), 5)
    energy = cell_means((detail.square() / variance.clamp_min(1e-30)).mean(1, keepdim=True))
    return _DETAIL.at(blurred(energy, 3).clamp(1e-30, 1e30).log())
