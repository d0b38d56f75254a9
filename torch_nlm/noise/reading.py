"""From an image's blocks to its variance law, its map and its spectra.

The law and the map are read first. The blocks are then evened out by them and turned to their
principal channels, and the spectrum is read in each of those.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.channels import mix
from ..core.frame import has_any
from ..core.ramps import Ramp
from . import law, statistics
from .blocks import Blocks
from .law import VarianceLaw
from .networks import LawReading
from .statistics import Statistics

# Departures from evenness, in mean log variance: those under the first are taken for the error of
# the reading and dropped, and from the second on they count in full.
_LAW_BELIEF, _CHANNEL_BELIEF = Ramp(0.08, 0.16), Ramp(0.1, 0.2)
# The same for the map, in the probability that the noise is uneven.
_MAP_BELIEF = Ramp(0.25, 0.6)
# The faintest channel's share of the strongest one's variance.
_FAINTEST_CHANNEL = 1 / 64
_LOUDNESS = (0.03, 6.0)


class LawInputs(NamedTuple):
    """For `LawNetwork`, with the brightness knots that its result belongs to."""

    statistics: Statistics
    knots: Tensor
    bright: Tensor
    near: Tensor


def law_inputs(blocks: Blocks) -> LawInputs:
    others = None
    if blocks.values.shape[1] > 1:
        minor = mix(principal_axes(blocks.values)[:, 1:], blocks.values)
        others = statistics.band_powers(minor).mean(1, keepdim=True)
    described = statistics.describe(blocks.values, blocks.valid, blocks.at_extreme, others)
    means = blocks.values.mean((3, 4))
    knots = law.brightness_knots(means, described.usable, (described.reference / 2).exp())
    return LawInputs(described, knots, law.hats(means, knots), blocks.near)


def law_and_map(inputs: LawInputs, reading: LawReading) -> tuple[VarianceLaw, Tensor]:
    """The law, about the blocks' level, and the map's log variance at its (B, knots)."""
    usable, reference = inputs.statistics.usable, inputs.statistics.reference
    present = usable.amax(-1, keepdim=True)
    shares = (inputs.bright * usable[..., None]).sum(2) + 1e-3
    shares = 0.7 * shares / shares.sum(-1, keepdim=True) + 0.3 / law.KNOTS
    level = (shares * reading.by_brightness).sum(-1, keepdim=True)
    shape = (reading.by_brightness - level) * present
    channels = present.sum(1, keepdim=True).clamp_min(1)
    size = (shares * shape.abs()).sum((1, 2), keepdim=True) / channels
    shape = shape * _LAW_BELIEF.at(size)

    level = level + reference[..., None]
    common = (level * present).sum(1, keepdim=True) / channels
    apart = (level - common) * present
    apart = apart * _CHANNEL_BELIEF.at(apart.abs().sum(1, keepdim=True) / channels)
    apart = torch.maximum(apart, apart.amax(1, keepdim=True) + math.log(_FAINTEST_CHANNEL))

    by_place = reading.by_place * _MAP_BELIEF.at(reading.is_uneven.sigmoid())
    return VarianceLaw(inputs.knots, (common + apart + shape).exp()), by_place


def evened(blocks: Blocks, found: VarianceLaw, log_map: Tensor) -> Tensor:
    """The blocks' detail, with noise of a variance near one."""
    if has_any(found.variance.diff(dim=-1)):
        stable = law.stabilised(found.for_counts().knots, blocks.values)
    else:
        stable = blocks.values * found.variance[..., :1, None, None].rsqrt()
    factor = torch.exp(-log_map @ blocks.near.T / 2)
    return (stable - stable.mean((3, 4), keepdim=True)) * factor[:, None, :, None, None]


def loudness(blocks: Blocks, found: VarianceLaw, log_map: Tensor, usable: Tensor) -> Tensor:
    """(B, n): each block's variance over the mean. The loud ones decide an image's error."""
    by_law = found.for_counts().at(blocks.values.mean((3, 4))).mean(1)
    variance = by_law * torch.exp(log_map @ blocks.near.T)
    mean = (variance * usable).sum(-1, keepdim=True) / usable.sum(-1, keepdim=True).clamp_min(1)
    return (variance / mean.clamp_min(1e-30)).clamp(*_LOUDNESS)


def principal_axes(values: Tensor) -> Tensor:
    """(B, C, C): rows that decorrelate the blocks' fine detail, the strongest first. Every block
    has the same say, so that the noise has its share."""
    batch, channels = values.shape[:2]
    if channels == 1:
        return values.new_ones(batch, 1, 1)
    across, down = values.diff(dim=-1).flatten(3), values.diff(dim=-2).flatten(3)
    steps = torch.cat([across, down], -1)
    steps = (steps * steps.square().sum((1, 3), keepdim=True).clamp_min(1e-30).rsqrt()).flatten(2)
    return ops.eigenvectors(steps @ steps.mT)[1]


class SpectrumInputs(NamedTuple):
    """For `SpectrumNetwork`, with the axes of the channels that its result belongs to."""

    statistics: Statistics
    axes: Tensor
    loudness: Tensor


def spectrum_inputs(
    blocks: Blocks, earlier: Statistics, found: VarianceLaw, log_map: Tensor
) -> SpectrumInputs:
    is_uneven = has_any(found.variance.diff(dim=-1)) or has_any(log_map)
    if blocks.values.shape[1] == 1 and not is_uneven and not has_any(earlier.usable == 0):
        # Evening out would only scale the blocks, which their statistics can't tell.
        described = statistics.without_brightness(earlier, found.variance[..., 0])
        described.features[..., statistics.STANDING] = 0
        return SpectrumInputs(
            described, principal_axes(blocks.values), torch.ones_like(blocks.valid)
        )
    even = evened(blocks, found, log_map)
    axes, others = principal_axes(even), None
    if even.shape[1] > 1:
        even = mix(axes, even)
        power = statistics.band_powers(even)
        leading = power[:, :1].expand_as(power[:, 1:])
        others = torch.cat([power[:, 1:].mean(1, keepdim=True), leading], 1)
    at_extreme = blocks.at_extreme.mean(1, keepdim=True).expand_as(blocks.at_extreme)
    usable = earlier.usable.amax(1)
    described = statistics.describe(even, blocks.valid * usable, at_extreme, others)
    relative = loudness(blocks, found, log_map, usable)
    described.features[..., statistics.STANDING] = relative.log()[:, None]
    return SpectrumInputs(described, axes, relative)
