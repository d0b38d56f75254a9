"""Averaging each frame with a neighbour on either side, warped onto it, wherever they agree.

Rounds with lags of 1, 3 and 9 frames average up to 27, with six warps for each. Every round knows
how much noise the one before left at each place, and measures how much of it the frames share.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.channels import pooled
from ..core.constants import constant
from ..core.ramps import Ramp
from ..core.sampling import quantiles
from . import flow as flows
from . import motion, noise_floor
from .noise_floor import Expected
from .planes import across, blurred, cell_means, channel_mean, in_rows, lines, sampling_step, spread
from .refining import refined
from .windows import windows

# This is the side, in cells, of the window that differences are averaged over.
_WINDOW = 3
# A difference is judged in pixels, in cells and in their surroundings. For each, these are the
# multiple of the noise's power that chance can give, and how fast a neighbour loses weight beyond
# that.
_BY_CHANCE, _DISTRUST = (1.0, 1.3, 2.0), (1.7, 0.12, 0.15)
# The noise counts as temporally correlated as the fraction that a difference lacks passes these
# limits.
_SHARED = Ramp(0.25, 0.45)
_LEAST_INDEPENDENT = 0.1
# A block with less than this fraction of the noise's finest power shows nothing about the noise.
_QUIET = 0.1
_FARTHEST = 1e6
_SAMPLE = 512
# A whole neighbour is rejected as this quantile of its difference, relative to the noise, passes
# these limits.
_QUIETER, _UNLIKE = 0.3, Ramp(1.0, 5.0)


class Nearest(NamedTuple):
    """The flow to an adjacent frame, and how the noise is related to that of the adjacent frames.

    `independent` is the fraction that the less correlated of them lacks, and `shared` is the
    fraction that the more correlated one has.
    """

    flow: Tensor
    independent: Tensor
    shared: Tensor


@dataclass(frozen=True)
class Merged:
    """A frame with white noise, as (1, C, H, W) planes in whole cells.

    Attributes:
        white: The frame as it came, or None once it has been merged.
        sigma: The noise level before any merging, for each cell or for all.
        residual_variance: The fraction of that noise's variance that is left in each cell.
        correlated_variance: The part of the residual variance that the farthest neighbours had too.
        present: The fraction of the noise that each block has, which is less where it is clipped.
        back: The flow to the frame `lag` before.
        nearest: None until it has been merged with any frame.
    """

    white: ImageBatch | None
    expected: Expected
    image: Tensor
    sigma: Tensor
    valid: Tensor | None
    residual_variance: Tensor
    correlated_variance: Tensor
    present: Tensor
    back: Tensor | None
    lag: int = 1
    nearest: Nearest | None = None

    @property
    def frame(self) -> ImageBatch:
        assert self.white is not None
        return self.white


class _Neighbour(NamedTuple):
    """A frame that has been warped onto another, with a weight and a residual variance per cell.

    `offset` is how much brighter it is, and `shared` is the correlation of the two frames' noise.
    """

    image: Tensor
    offset: Tensor
    weight: Tensor
    residual_variance: Tensor
    shared: Tensor


def merged(frames: Iterable[Merged], lag: int, steps: int, strength: float) -> Iterator[Merged]:
    """Run one round of merging, which reads `lag` frames ahead."""
    linked = (_linked(window, lag, steps) for window, _ in windows(frames, lag, 0))
    for window, at in windows(linked, lag, lag):
        own, others = window[at], []
        if own.back is not None:
            others.append((window[at - lag], own.back))
        if at + lag < len(window) and (back := window[at + lag].back) is not None:
            others.append((window[at + lag], flows.inverted(back)))
        neighbours = [_compared(own, *each, strength) for each in others]
        yield _averaged(own, neighbours, others[0][1]) if neighbours else own


def _linked(window: list[Merged], lag: int, steps: int) -> Merged:
    """Give the last frame its flow to the first, by composing the flows between and refining
    that."""
    own = window[-1]
    if own.lag == lag:
        return own
    if len(window) <= lag:
        return replace(own, back=None, lag=lag)
    hops = [each.back for each in window[: 0 : -own.lag] if each.back is not None]
    mine, theirs = (motion.brightness(each.image) for each in (own, window[0]))
    flow = refined(functools.reduce(flows.followed_by, hops), mine, theirs, steps)
    return replace(own, back=flow, lag=lag)


def _compared(own: Merged, other: Merged, flow: Tensor, strength: float) -> _Neighbour:
    image = flows.warped(other.image, flow, finely=True)
    residual_variance, usable = (
        flows.warped(other.residual_variance, flow),
        flows.stays_inside(flow),
    )
    if other.valid is not None:
        usable = usable * (cell_means(flows.warped(blurred(1 - other.valid, 5), flow)) == 0)
    if own.valid is not None:
        image = torch.where(own.valid > 0, image, own.image)
    difference, variance = (
        image.detach() - own.image.detach(),
        own.residual_variance + residual_variance,
    )
    offset, powers = _measured(difference, own.sigma, variance)
    shared = _shared(powers[:, 1:2], usable, own)
    if difference.shape[1] > 1:
        # Most of a scene's detail is common to the channels, and shows far better in their mean.
        sigma = pooled(own.sigma) * own.expected.common**0.5
        powers = torch.cat(
            [powers, _measured(difference.mean(1, keepdim=True), sigma, variance)[1]], 1
        )
    by_noise = tuple(each * min(strength, _FARTHEST) ** 2 for each in own.expected.of_differences)
    powers = blurred(powers, _WINDOW)
    typical = _quantile(powers[:, -1:], _QUIETER, usable)
    weight = _weight(
        ops.rows(powers[:, None], 2),
        ops.rows(constant(flow.device, flow.dtype, (by_noise,))),
        shared,
        typical,
        own.residual_variance,
        residual_variance,
        usable,
    )
    return _Neighbour(image, offset, weight, residual_variance, shared)


def _measured(difference: Tensor, sigma: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return each channel's offset, as from flicker or a fade, and the power of the rest.

    That power is given for the pixels, the cells and their surroundings, relative to the pair's
    variance.
    """
    mean, power = across(_moments(lines(difference)))
    offset = _quantile(mean, 0.5)
    powers = _powers(mean, power, blurred(mean, 3), offset, sigma, variance)
    return offset, channel_mean(powers)[:, 0]


def _quantile(cells: Tensor, fraction: float, usable: Tensor | None = None) -> Tensor:
    """Return the (N, C, 1) quantile of a sample of each plane."""
    usable = None if usable is None else usable.flatten(2)
    return quantiles(cells.flatten(2), (fraction,), usable, sampling_step(cells, _SAMPLE))


def _shared(of_cells: Tensor, usable: Tensor, own: Merged) -> Tensor:
    """Return the correlation of two frames' noise, from what their difference lacks of its
    variance."""
    power, usable = noise_floor.in_blocks(of_cells), noise_floor.in_blocks(usable)
    ratios, is_telling = _telling(power, usable, own.present)
    by_noise = constant(usable.device, usable.dtype, (own.expected.cell_floor,))
    return _lacking(noise_floor.floor_of(ratios, is_telling), by_noise, is_telling.amax())


@ops.pointwise
def _telling(power: Tensor, usable: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    return power / present.clamp(_QUIET, 1), (usable == 1) & (present > _QUIET)


@ops.pointwise
def _lacking(floor: Tensor, by_noise: Tensor, is_known: Tensor) -> Tensor:
    lacking = (1 - floor / by_noise).clamp_min(0) * is_known
    return lacking * _SHARED.at(lacking)


@ops.pointwise
def _moments(differences: list[Tensor]) -> Tensor:
    return ops.stacked([ops.mean(differences), ops.mean([d.square() for d in differences])], 0)


@ops.pointwise
def _powers(
    mean: Tensor,
    power: Tensor,
    wider: Tensor,
    offset: Tensor,
    sigma: Tensor,
    residual_variance: Tensor,
) -> Tensor:
    """Stack the three powers of a cell, without the offset and relative to the pair's variance."""
    of_mean, variance = (mean - offset).square(), residual_variance * sigma.square() + 1e-30
    both = power - mean.square() + of_mean, of_mean, (wider - offset).square()
    return ops.stacked([(each / variance).clamp_max(_FARTHEST) for each in both], 2)


@ops.pointwise
def _weight(
    powers: list[Tensor],
    expected: list[Tensor],
    shared: Tensor,
    typical: Tensor,
    own: Tensor,
    other: Tensor,
    usable: Tensor,
) -> Tensor:
    """Weigh a neighbour by its inverse variance, and less where it differs by more than noise.

    With several channels, `powers` has each scale twice. `expected` has what independent noise
    gives at each scale, and `typical` is a quantile of the last power over the frame.
    """
    by_noise = [each * (1 - shared).clamp_min(_LEAST_INDEPENDENT) for each in expected]
    # If most of the frame differs, as under a flash, so does what seems to agree.
    usable = usable * (1 - _UNLIKE.at(typical / (by_noise[-1] + 1e-12))).square()
    scales = itertools.cycle(zip(by_noise, _BY_CHANCE, _DISTRUST, strict=True))
    excess = [
        distrust * (power / (noise + 1e-12) - limit).clamp(0, _FARTHEST)
        for power, (noise, limit, distrust) in zip(powers, scales, strict=False)
    ]
    return usable * own / other / (1 + len(by_noise) * ops.mean(excess)).square()


def _averaged(own: Merged, neighbours: list[_Neighbour], flow: Tensor) -> Merged:
    *weights, residual_variance = _mixing_weights(
        own.residual_variance, tuple(each[2:] for each in neighbours)
    )
    parts = [
        (in_rows(each.image), each.offset, spread(weight))
        for each, weight in zip(neighbours, weights, strict=True)
    ]
    image = _mean(in_rows(own.image), tuple(parts))
    shared = [each.shared for each in neighbours]
    return replace(
        own,
        white=None,
        image=image.flatten(2, 3),
        residual_variance=residual_variance,
        correlated_variance=ops.least(shared) * own.residual_variance.amin(),
        nearest=own.nearest or Nearest(flow, 1 - ops.least(shared), ops.greatest(shared)),
    )


@ops.pointwise
def _mean(own: Tensor, neighbours: tuple[tuple[Tensor, ...], ...]) -> Tensor:
    return own + ops.total(
        [weight * (image - offset - own) for image, offset, weight in neighbours]
    )


@ops.pointwise
def _mixing_weights(own: Tensor, neighbours: tuple[tuple[Tensor, ...], ...]) -> tuple[Tensor, ...]:
    """Return each neighbour's weight in the mean, followed by the variance of that mean."""
    weights, residual_variances, shared = zip(*neighbours, strict=True)
    total = 1 + ops.total(weights)
    deviations = [
        weight * residual_variance.sqrt()
        for weight, residual_variance in zip(weights, residual_variances, strict=True)
    ]
    variance = own + ops.dot(deviations, deviations) + 2 * own.sqrt() * ops.dot(deviations, shared)
    if len(deviations) == 2:
        variance = variance + 2 * deviations[0] * deviations[1] * ops.least(shared)
    return *(weight / total for weight in weights), variance / total.square()
