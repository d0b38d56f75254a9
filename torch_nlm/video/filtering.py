"""Filtering frames with white noise, by generators that each hold a few frames.

The steps are gain, merging, the filter of single frames, and grouping. Where no other frame
shows the same scene, every temporal step leaves the frame as it is, and the result is that of
`denoise`.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from ..core.ramps import Ramp
from ..noise.spectrum import ALLOWANCE
from ..pipeline.base import Context
from ..pipeline.white_filter import filter_white_noise
from . import gain, grouping, merging, noise_floor
from .designs import Design
from .grouping import Grouped
from .merging import Merged
from .noise_floor import Expected
from .pattern import FixedPattern
from .planes import CELL, blurred, cell_means, cropped, padded, planes_of, resized

# SURE needs white noise of a known level, so it is trusted as the mean residual variance passes
# these limits.
_UNMERGED = Ramp(0.6, 0.9)
# A cell counts as unsupported by other frames as its residual variance passes these limits.
_UNSUPPORTED = Ramp(0.4, 0.9)
# Where the residual variance is this low, the filter of single frames keeps this weight in the
# output.
_WELL_MERGED, _SINGLE = Ramp(0.12, 0.32), 0.25
# Above this fraction of supported cells, the groups do the work of the best level, and the first
# pass needs no wider window than this. That saves 7% of the time, and costs under 0.01 dB.
_SUPPORTED, _MERGED_SEARCH = 0.9, 7
# Misalignment adds up to this fraction to the residual variance.
_MISALIGNED = 0.2
# A cell has detail as the log of its power, in noise variances, passes these limits.
_DETAIL = Ramp(-9.0, -6.0)
# Noise counts as temporally correlated as the fraction that other frames share passes these limits.
_SHARED = Ramp(0.02, 0.1)
# Noise that a codec carries from frame to frame stays in the pilot of the groups. As the shared
# fraction passes these limits, their variance rises by this fraction, which gains up to 1 dB. That
# is for noise that reads as white, since correlated noise has an allowance already.
_CARRIED, _FOR_CARRIED = Ramp(0.25, 0.5), 2.5


class Denoised(NamedTuple):
    """The denoised image of a whitened frame.

    `supported` is the fraction of it that other frames showed too, with independent noise.
    """

    image: Tensor
    supported: Tensor


class _Single(NamedTuple):
    """A frame before merging, and its estimate after merging and the filter of single frames.

    `residual_variance` is None if it had no neighbour. `shared` is the fraction of its noise that
    other frames have too.
    """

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
    """Denoise a shot's whitened frames, each of which comes with its flow to the one before."""
    unmerged, singles, pattern = deque[Merged](), deque[_Single](), FixedPattern()

    def for_merging(each: Merged) -> Merged:
        unmerged.append(each)
        return each

    def for_groups(each: Merged) -> Grouped:
        singles.append(_filtered(unmerged.popleft(), each, pattern, context))
        return _for_groups(singles[-1], context)

    series = _unmerged(frames, context)
    if follows_gain and context.noise is not None:
        series = gain.followed(series, context.noise.error)
    series = map(for_merging, series)
    for lag in design.lags:
        series = merging.merged(series, lag, design.steps, context.settings.strength)
    grouped: Iterator[Grouped] = map(for_groups, series)
    for run in design.groups:
        grouped = grouping.grouped(grouped, run)
    return (_finished(singles.popleft(), each) for each in grouped)


def _unmerged(
    frames: Iterable[tuple[ImageBatch, Tensor | None]], context: Context
) -> Iterator[Merged]:
    expected = None
    for white, back in frames:
        expected = expected or Expected.of(white, context.noise)
        image, sigma = padded(planes_of(white.image)), _sigma_of(white)
        yield Merged(
            white=white,
            expected=expected,
            image=image,
            sigma=sigma if sigma.shape[2:].numel() == 1 else cell_means(sigma),
            valid=None if white.valid is None else padded(planes_of(white.valid)),
            residual_variance=torch.ones_like(image[:, :1, ::CELL, ::CELL]),
            correlated_variance=image.new_zeros(1),
            present=noise_floor.finest_power(image / sigma.clamp_min(1e-12))
            / expected.finest_floor,
            back=back,
        )


def _sigma_of(white: ImageBatch) -> Tensor:
    """Return one sigma for each channel or for all, or else a map that is padded to whole cells."""
    sigma = planes_of(white.sigma.detach())
    if sigma.shape[2:].numel() == 1:
        return sigma
    return padded(sigma.expand(-1, -1, *white.image.shape[3:]))


def _filtered(noisy: Merged, merged: Merged, pattern: FixedPattern, context: Context) -> _Single:
    """Run the filter of single frames, for the noise that merging has left."""
    frame, residual_variance, settings = noisy.frame, None, context.settings
    shared = torch.zeros_like(merged.correlated_variance)
    if merged.nearest is not None:
        frame = frame.with_image(cropped(merged.image, frame))
        residual_variance = pattern.included(frame, merged)
        shared = merged.nearest.shared + (0 if pattern.fraction is None else pattern.fraction)
        variance = residual_variance * (1 + _MISALIGNED * (1 - residual_variance))
        if "correlated" in context.traits:
            # Merged cells do up to 0.5 dB better without the allowance for correlated noise.
            is_merged = 1 - _UNSUPPORTED.at(residual_variance)
            variance = variance / (1 + ALLOWANCE * _correlation(context) * is_merged)
        weight = resized(variance.sqrt(), merged.image.shape[2:])
        trust = torch.ones_like(frame.unit) if frame.sure_trust is None else frame.sure_trust
        trust = trust * _UNMERGED.at(residual_variance.mean()[None])
        frame = replace(frame, sigma=frame.sigma * cropped(weight, frame), sure_trust=trust)
        has_groups = settings.quality != "fast" and frame.dims == 2
        if has_groups and _supported(residual_variance) > _SUPPORTED:
            settings = replace(settings, quality="balanced", widest_search=_MERGED_SEARCH)
    output = filter_white_noise(frame, replace(context, settings=settings, weights={}))
    return _Single(noisy, padded(planes_of(output)), residual_variance, shared)


def _correlation(context: Context) -> Tensor | float:
    return 0.0 if context.noise is None else context.noise.correlation


def _supported(residual_variance: Tensor) -> Tensor:
    return 1 - _UNSUPPORTED.at(residual_variance).mean()[None]


def _for_groups(single: _Single, context: Context) -> Grouped:
    (noisy, estimate, _, shared), strength = single, context.settings.strength
    variance = (strength * _sigma_of(noisy.frame)).square().mean(1, keepdim=True)
    variance = variance * (1 + _FOR_CARRIED * _CARRIED.at(shared) * (1 - _correlation(context)))
    if noisy.frame.repeats is not None:  # The noise of identical channels lies along one axis.
        variance = variance * noisy.frame.repeats[0]
    image = noisy.image if noisy.valid is None else estimate.lerp(noisy.image, noisy.valid)
    return Grouped(
        image, variance.expand_as(image[:, :1]), estimate, 1 - _SHARED.at(shared), noisy.back
    )


def _finished(single: _Single, grouped: Grouped) -> Denoised:
    noisy, estimate, residual_variance, _ = single
    if residual_variance is None:
        return Denoised(cropped(estimate, noisy.frame), estimate.new_zeros(1))
    supported = _supported(residual_variance)
    if grouped.pilot is not estimate:
        weight = supported * (1 - _SINGLE * (1 - _WELL_MERGED.at(residual_variance)))
        weight = weight * _has_detail(estimate, grouped.variance)
        estimate = estimate.lerp(grouped.pilot, resized(weight, estimate.shape[2:]))
    return Denoised(cropped(estimate, noisy.frame), supported)


def _has_detail(picture: Tensor, variance: Tensor) -> Tensor:
    """Return a weight for each cell.

    In flat areas groups leave more noise than they find detail.
    """
    detail = picture.detach() - blurred(picture.detach(), 5)
    energy = cell_means((detail.square() / variance.clamp_min(1e-30)).mean(1, keepdim=True))
    return _DETAIL.at(blurred(energy, 3).clamp(1e-30, 1e30).log())
