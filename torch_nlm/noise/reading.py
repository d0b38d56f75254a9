"""The inputs of the networks, and the corrections of their outputs.

The noise level function is estimated first, and then the map if the noise is uneven. The blocks are
stabilised by both and rotated to their principal channels, and the spectrum is estimated in each of
those.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.channels import mix
from ..core.ramps import Ramp
from . import blocks, cells, level_function
from .blocks import Blocks
from .features import Statistics, describe
from .level_function import NoiseLevelFunction
from .networks import NLFReading, SpectrumReading, averages

# These limits are for departures from even noise, in mean log variance. Those below the first are
# taken for estimation error and dropped, and from the second on they count in full.
_NLF_BELIEF, _CHANNEL_BELIEF = Ramp(0.08, 0.16), Ramp(0.1, 0.2)
# The map is gated likewise by the probability that the noise is uneven, and the bias by its size in
# sigmas.
_MAP_BELIEF, _BIAS_BELIEF = Ramp(0.6, 0.9), Ramp(0.015, 0.04)
# A channel has at least this fraction of the loudest one's variance, if their contrasts are equal.
_FAINTEST_CHANNEL = 1 / 64
# A cell's log variance is at least this, relative to that of the mean.
_QUIETEST = -9.0
LOUDNESS = (0.03, 6.0)
# The contrast between blocks counts as at least this many typical deviations.
_LEAST_CONTRAST = 1 / 16
# The decimation factor is this many correlation lengths, up to a limit.
_APART, _WIDEST_SPACING = 1.3, 12
# Noise that is uneven within the loud blocks looks like a scene to the spectrum's network. These
# limits are for the square root of the log of its mean variance there minus its mean log variance.
_UNEVEN_WITHIN = Ramp(0.3, 0.7)


class NLFInputs(NamedTuple):
    """The features and the knots that an estimate belongs to, followed by `NLFNetwork`'s
    arguments."""

    statistics: Statistics
    knots: Tensor
    features: Tensor
    usable: Tensor
    bright: Tensor
    near: Tensor
    heights: Tensor


def nlf_inputs(sample: Blocks) -> NLFInputs:
    axes = principal_axes(sample.values)
    described = describe(sample.values, sample.valid, sample.at_ends, axes)
    usable, level = described.usable, described.features[..., 0]
    means, sigma = sample.values.mean((3, 4)), (described.reference / 2).exp()
    least = sigma * ((level * usable).amin(-1) / 2).exp()
    knots = level_function.brightness_knots(means, usable, least)
    bright = level_function.hats(means, knots)
    trend = (bright @ averages(bright * usable[..., None], level[..., None]))[..., 0]
    context, heights = (
        _nlf_context(means, level, trend, sigma, ops.rows(knots), ops.rows(sample.ends)),
        _heights(knots, knots[..., 0], least),
    )
    features = torch.cat([described.features, context], -1)
    return NLFInputs(described, knots, features, usable, bright, sample.near, heights)


@ops.pointwise
def _nlf_context(
    mean: Tensor,
    level: Tensor,
    trend: Tensor,
    sigma: Tensor,
    knots: level_function.Table,
    ends: level_function.Table,
) -> Tensor:
    """Stack the features that relate a block to the rest of its image.

    They are how its brightness stands out, the image's contrast, how its power stands out among
    equally bright blocks, and how many of its own sigmas it lies from either end of the range.
    """
    contrast = (knots[-3] - knots[2]) / 2 + _LEAST_CONTRAST * sigma
    own_sigma = sigma * (level / 2).exp()
    standing = (1 + (mean - knots[level_function.KNOTS // 2]).abs() / contrast).log()
    from_ends = [(0.2 + (mean - end).abs() / own_sigma).log().clamp_max(5) for end in ends]
    return ops.stacked([standing, (contrast / sigma).log(), level - trend, *from_ends])


@ops.pointwise
def _heights(knots: Tensor, first: Tensor, sigma: Tensor) -> Tensor:
    return (1 + (knots - first) / sigma).log()


def settled_nlf(inputs: NLFInputs, reading: NLFReading) -> tuple[NoiseLevelFunction, Tensor]:
    """Return the noise level function and the bias, without what lies within the estimate's error.

    Brightness is relative to the blocks' level.
    """
    usable, reference = inputs.usable, inputs.statistics.reference
    present = usable.amax(-1, keepdim=True)
    channels = present.sum(1, keepdim=True).clamp_min(1)
    fractions = (inputs.bright * usable[..., None]).sum(2) + 1e-3
    fractions = 0.7 * fractions / fractions.sum(-1, keepdim=True) + 0.3 / level_function.KNOTS

    def size(at_knots: Tensor) -> Tensor:
        """Return the mean magnitude over all channels, unless a channel's own is far larger."""
        own = (fractions * at_knots.abs()).sum(-1, keepdim=True)
        return torch.maximum(own.sum(1, keepdim=True) / channels, own / 2)

    level = (fractions * reading.log_variance).sum(-1, keepdim=True)
    shape, bias = (reading.log_variance - level) * present, reading.bias * present
    shape, bias = shape * _NLF_BELIEF.at(size(shape)), bias * _BIAS_BELIEF.at(size(bias))

    level = level + reference[..., None]
    common = (level * present).sum(1, keepdim=True) / channels
    apart = (level - common) * present
    apart = apart * _CHANNEL_BELIEF.at(apart.abs().sum(1, keepdim=True) / channels)
    variance = _with_floor((common + apart).exp(), inputs.knots, present) * shape.exp()
    return NoiseLevelFunction(inputs.knots, variance), bias


def _with_floor(variance: Tensor, knots: Tensor, present: Tensor) -> Tensor:
    """Put a floor under (B, C, 1) variances, so that no channel is magnified without limit.

    A channel in smaller units also has less contrast, and its floor is lower by as much.
    """
    spread = (knots[..., -1:] - knots[..., :1]).square() + variance
    loudest, channel = variance.max(1, keepdim=True)
    relative = (spread / spread.gather(1, channel)).clamp_max(1)
    floor = _FAINTEST_CHANNEL * loudest * relative
    return torch.where(present > 0, torch.maximum(variance, floor), variance.amin(1, keepdim=True))


def unevenness(reading: NLFReading) -> Tensor:
    """Return (B,) weights from 0 to 1, which say how far a map is called for."""
    return _MAP_BELIEF.at(reading.is_uneven.sigmoid())


def map_inputs(
    batch: ImageBatch, axes: tuple[int, int], level: Tensor, found: NoiseLevelFunction
) -> cells.Cells:
    """Measure the cells. The brightness of `found` is relative to the (B, C) `level`."""
    slices = cells.sampled_slices(batch.image.detach(), axes) - level[..., None, None, None]
    valid = None if batch.valid is None else cells.sampled_slices(batch.valid, axes)
    return cells.describe(found.for_counts().stabilised(slices), valid)


def settled_map(
    found: NoiseLevelFunction, reading: Tensor, belief: Tensor
) -> tuple[NoiseLevelFunction, Tensor]:
    """Normalise the network's map to a mean of one, and move that mean into the noise level
    function."""
    belief = belief.view(-1, 1, 1)
    log_map = torch.where(belief > 0, reading.mean(1) * belief, 0)
    mean = log_map.exp().mean((1, 2), keepdim=True)
    scaled = found._replace(variance=found.variance * mean)
    return scaled, (log_map - mean.log()).clamp_min(_QUIETEST)


def map_at_blocks(batch: ImageBatch, axes: tuple[int, int], log_map: Tensor) -> Tensor:
    """Return the (B, n, pixels) variance of the map in each block."""
    variance = cells.map_deviation(batch, log_map).square().expand_as(batch.image[:, :1])
    return blocks.cut_blocks(blocks.as_slices(variance, axes))[:, 0].flatten(2)


def principal_axes(values: Tensor) -> Tensor:
    """Return (B, C, C) rows that decorrelate the blocks' fine detail, with the strongest first.

    Every block has the same weight, so that edges don't drown the noise.
    """
    batch_size, channels = values.shape[:2]
    if channels == 1:
        return values.new_ones(batch_size, 1, 1)
    across, down = values.diff(dim=-1).flatten(3), values.diff(dim=-2).flatten(3)
    steps = torch.cat([across, down], -1)
    steps = (steps * steps.square().sum((1, 3), keepdim=True).clamp_min(1e-30).rsqrt()).flatten(2)
    return ops.eigenvectors(steps @ steps.mT)[1]


class SpectrumInputs(NamedTuple):
    """The blocks' statistics, the channels' axes, and the features for `SpectrumNetwork`.

    `leeway` is (B, 1, 1), from 0 to 1, and says how far that network may overrule the map.
    """

    statistics: Statistics
    axes: Tensor
    features: Tensor
    leeway: Tensor


def spectrum_inputs(
    sample: Blocks,
    earlier: Statistics,
    found: NoiseLevelFunction,
    is_flat: bool,
    at_blocks: Tensor | None,
) -> SpectrumInputs:
    """Stabilise the blocks and describe them again.

    `at_blocks` is from `map_at_blocks`, or None.
    """
    usable = earlier.usable.amax(1)
    by_map, within = torch.ones_like(usable), torch.zeros_like(usable)
    if at_blocks is not None:
        by_map = at_blocks.mean(-1)
        within = (by_map.log() - at_blocks.log().mean(-1)).sqrt().nan_to_num(0)
    if sample.values.shape[1] == 1 and is_flat and at_blocks is None:
        # Stabilising would only scale the blocks, which does not change their features.
        scale = found.for_counts().variance[..., 0]
        described = earlier._replace(reference=earlier.reference - scale.log())
        axes = principal_axes(sample.values)
    else:
        even = _evened(sample.values, found, is_flat) * by_map.rsqrt()[:, None, :, None, None]
        axes = principal_axes(even)
        at_ends = sample.at_ends.mean(1, keepdim=True)
        described = describe(mix(axes, even), sample.valid * usable, at_ends, None)

    # The network is told each block's relative variance, since the loud ones decide an image's
    # error.
    variance = found.for_counts().at(sample.values.mean((3, 4))).mean(1) * by_map
    mean = (variance * usable).sum(-1, keepdim=True) / usable.sum(-1, keepdim=True).clamp_min(1)
    relative = variance / mean.clamp_min(1e-30)
    loudness = relative.clamp(*LOUDNESS)
    context = _spectrum_context(loudness[:, None], within[:, None], described.reference)
    features = torch.cat([described.features, context], -1)
    if at_blocks is None:
        return SpectrumInputs(described, axes, features, torch.ones_like(mean[..., None]))
    in_loud = averages((relative * usable)[..., None], within[..., None])
    return SpectrumInputs(described, axes, features, 1 - _UNEVEN_WITHIN.at(in_loud))


def _evened(values: Tensor, found: NoiseLevelFunction, is_flat: bool) -> Tensor:
    """Return the blocks' detail, scaled so that its noise has about the variance of the map."""
    if is_flat:
        stable = values * found.variance[..., :1, None, None].rsqrt()
    else:
        stable = found.for_counts().stabilised(values)
    return stable - stable.mean((3, 4), keepdim=True)


@ops.pointwise
def _spectrum_context(loudness: Tensor, within: Tensor, reference: Tensor) -> Tensor:
    """The reference would be zero if the noise level function and the map were right."""
    return ops.stacked([loudness.log(), 3 * within, reference])


def spacing(reading: SpectrumReading, anisotropy: Tensor) -> Tensor:
    """Return the (B, 2) decimation factors, down and across.

    They are one unless decimation pays.
    """
    lengths = (_APART * reading.log_lengths.exp()).round().clamp(1, _WIDEST_SPACING)
    is_level = (reading.trust * anisotropy[:, 0]).sum(-1, keepdim=True) > 0
    oriented = torch.where(is_level, lengths.flip(-1), lengths)
    return torch.where(reading.is_coarse[:, None] > 0, oriented, 1)
