"""The network that reads an image's noise from the features of its blocks.

It learns which blocks to trust, averages the powers that were measured in them, and corrects the
result for the scene that is left. In each round, a block learns what the others look like: all of
them, those that are as bright, and those that lie near it. A last head tunes the filter.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from .. import ops
from ..core.constants import constant
from .blocks import MOST_BLOCKS, PLACES
from .features import FEATURES, POSITION, POWERS
from .level_function import KNOTS
from .measures import BAND_FRACTIONS, BANDS
from .spectrum import BAND_WEIGHTS, weighted

_WIDTH, _KNOT_WIDTH, HIDDEN, _ROUNDS = 80, 12, 160, 2
# The blocks are pooled this many times as a whole, and then for each knot and each place.
_HEADS = 4
_LARGEST, _UNUSABLE = 12.0, -1e4
# A block has at least this weight in every pool, so that an empty one gets the image's mean.
_LEAST_WEIGHT = 1e-4
# The head's outputs have these lengths, in the order of `Outputs`.
_LENGTHS = (KNOTS, KNOTS, 1, BANDS, BANDS, 1, KNOTS, 1, 2, 1, 2, 7, 2 * BANDS)
# In training, the filter is tried at these factors on sigma.
FACTORS = (0.55, 0.8, 1.0, 1.3, 1.8, 2.8)
# The linear filter has this many bands.
OCTAVES = 5
_TUNING_WIDTH, _CHOICE_LENGTHS = 96, (len(FACTORS), OCTAVES, OCTAVES, 1, 1)


class Outputs(NamedTuple):
    """What the head says about each view. The values lie along the last axis.

    Attributes:
        knot_gains, knot_shifts, flat_shift: These correct the log variance that was measured at
            each knot, and in the whole image.
        band_gains, band_shifts, ratio_shift: These correct the spectrum, and its mean.
        bias: How far the truth lies above the noise's mean at each knot, in eighths of a sigma.
        skew: The skew of the noise before any clipping.
        is_cut: The log odds that pixels at the lowest value, and at the highest, were clipped.
        error: The likely error of the log variance, before a softplus.
        log_lengths: The logarithms of the longer and the shorter correlation length.
        odds: The log odds of the `Beliefs`.
        scene: What the network guesses about the scene's spectrum. It serves only in training.
    """

    knot_gains: Tensor
    knot_shifts: Tensor
    flat_shift: Tensor
    band_gains: Tensor
    band_shifts: Tensor
    ratio_shift: Tensor
    bias: Tensor
    skew: Tensor
    is_cut: Tensor
    error: Tensor
    log_lengths: Tensor
    odds: Tensor
    scene: Tensor


class Beliefs(NamedTuple):
    """The ways in which noise departs from white noise of one level.

    The first is judged for each channel, and the others for the whole image.

    Attributes:
        curved: The variance depends on brightness.
        apart: It differs between the channels.
        shaped: The spectrum is not flat.
        unequal: It differs between the principal channels.
        biased: A tone curve has moved the mean.
        uneven: The variance depends on the position.
        coarse: The correlation is long enough for decimation.
    """

    curved: Tensor
    apart: Tensor
    shaped: Tensor
    unequal: Tensor
    biased: Tensor
    uneven: Tensor
    coarse: Tensor


class Reading(NamedTuple):
    """The network's result, for V views of n blocks. Powers are relative to the reference.

    Attributes:
        odds: The log odds of each belief. `curved` is (B, C, 1), and the others are (B, 1, 1).
        local: (B, V, n): the log variance in each block.
        trust: (B, V, n): the weights of the blocks that show the noise best.
        level: (B, V, 1): the mean of `local` under those weights.
        at_knots: (B, V, KNOTS): how far it lies above that at each knot.
        bands: (B, V, BANDS): the log power in each band, over what white noise would have.
        in_depth: (B, V, 1): in a volume, the power of the differences between slices, over the
            noise's. It is about one if each slice has noise of its own.
        present: (B, V, 1): 1 if a view has any usable block.
        summary: (B, V, SUMMARY): what the network has learnt of a view, and its typical features.
    """

    outputs: Outputs
    odds: Beliefs
    local: Tensor
    trust: Tensor
    level: Tensor
    at_knots: Tensor
    bands: Tensor
    in_depth: Tensor
    present: Tensor
    summary: Tensor


SUMMARY = HIDDEN + 2 * BANDS + FEATURES


def layers(*sizes: int) -> nn.Sequential:
    modules: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(sizes):
        modules += [nn.Linear(inputs, outputs), nn.SiLU()]
    return nn.Sequential(*modules[:-1])


class _Attention(nn.Module):
    """Weighs the blocks in each pool. Pools of one kind share their scores."""

    def __init__(self, *pools: int) -> None:
        super().__init__()
        self.kinds = tuple(kind for kind, count in enumerate(pools) for _ in range(count))
        self.scores = nn.Linear(_WIDTH, len(pools), bias=False)

    def forward(self, blocks: Tensor, log_members: Tensor) -> Tensor:
        """Return (N, pools, n) weights for (N, n, width) blocks and (N, n, pools) members."""
        rows = self.scores.weight.index_select(0, constant(blocks.device, torch.int64, self.kinds))
        scores = log_members.flatten(0, 1).addmm(blocks.flatten(0, 1), rows.T)
        # On the last axis, a CPU's softmax of a few blocks is five times as slow.
        return scores.view(log_members.shape).softmax(1).mT


class _Summary(nn.Module):
    """Describes a view from its pooled blocks, and lets the views inform one another."""

    def __init__(self) -> None:
        super().__init__()
        self.own = nn.Linear(_HEADS * _WIDTH, _WIDTH)
        self.shared = nn.Linear(2 * _WIDTH, _WIDTH)

    def forward(self, pooled: Tensor, mean_of_views: Tensor) -> Tensor:
        own = silu(self.own(pooled[:, :_HEADS].flatten(1))).unflatten(0, (len(mean_of_views), -1))
        return self.shared(torch.cat([own, (mean_of_views @ own).expand_as(own)], -1)).flatten(0, 1)


class _Round(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.attention = _Attention(*[1] * _HEADS, KNOTS, PLACES**2)
        self.summary = _Summary()
        self.own, self.values, self.update = (nn.Linear(_WIDTH, _WIDTH) for _ in range(3))

    def forward(
        self, blocks: Tensor, members: Tensor, log_members: Tensor, mean_of_views: Tensor
    ) -> Tensor:
        pooled = self.attention(blocks, log_members) @ self.values(blocks)
        own = self.own(blocks) + self.summary(pooled, mean_of_views)[:, None]
        # The knots hand on one part of what they have pooled, and the places the rest.
        handed_on = pooled * constant(pooled.device, pooled.dtype, _HANDED_ON)
        return blocks + self.update(silu(own.baddbmm(members.mT, handed_on)))


_OF_KNOTS = tuple(float(at < 0.6 * _WIDTH) for at in range(_WIDTH))
_OF_PLACES = tuple(1 - each for each in _OF_KNOTS)
_HANDED_ON = (*[(0.0,) * _WIDTH] * _HEADS, *[_OF_KNOTS] * KNOTS, *[_OF_PLACES] * PLACES**2)


class NoiseNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = layers(FEATURES, _WIDTH, _WIDTH)
        self.rounds = nn.ModuleList(_Round() for _ in range(_ROUNDS))
        self.choice, self.corrections = nn.Linear(_WIDTH, POWERS), nn.Linear(_WIDTH, 1 + BANDS)
        self.attention = _Attention(*[1] * _HEADS, KNOTS, *[1] * BANDS)
        self.summary, self.knot = _Summary(), nn.Linear(_WIDTH, _KNOT_WIDTH)
        self.hidden = layers(_WIDTH + KNOTS * (_KNOT_WIDTH + 4) + 2 * BANDS, HIDDEN, HIDDEN)
        self.head = nn.Linear(HIDDEN, sum(_LENGTHS))

    def forward(
        self, features: Tensor, usable: Tensor, near: Tensor, heights: Tensor, axes: Tensor
    ) -> Reading:
        """The arguments are the first fields of `Features`."""
        size, channels = usable.shape[:2], axes.shape[1]
        present = usable.amax(-1, keepdim=True)
        mean_of_views = (present / present.sum(1, keepdim=True).clamp_min(1)).mT
        features, usable = features.flatten(0, 1), usable.flatten(0, 1)
        members, log_members = _pools(features[..., POSITION], usable, ops.rows(near[None]))

        bounded = features.clamp(-_LARGEST, _LARGEST)
        blocks = self.encoder(bounded)
        for each in self.rounds:
            blocks = each(blocks, members, log_members, mean_of_views)

        # Each block estimates its own variance, and how far each band departs from that.
        level, powers, corrections = (
            features[..., :1],
            features[..., 1:POSITION],
            self.corrections(blocks),
        )
        chosen = (self.choice(blocks).softmax(-1) * powers).sum(-1, keepdim=True)
        local, measured = level + chosen + corrections[..., :1], level + powers[..., :BANDS]
        expected = _if_independent(local.detach().view(*size, -1), axes).view_as(local)
        departures = measured + corrections[..., 1:] - expected

        whole = log_members[..., :1].expand(-1, -1, BANDS)
        weights = self.attention(blocks, torch.cat([log_members[..., : _HEADS + KNOTS], whole], 2))
        pooled, at_pools = (weights[:, :-BANDS] @ each for each in (blocks, local))
        level, at_knots = at_pools[:, 0], at_pools[:, _HEADS:, 0] - at_pools[:, :1, 0]
        bands = (weights[:, -BANDS:] * departures.mT).sum(-1)
        totals = members[:, :1] @ torch.cat([measured, local.detach()], -1).clamp_max(60).exp()
        excess = _log_ratio(totals[:, 0, :-1], totals[:, 0, -1])

        # More blocks count as the most that it was trained on.
        counts = members[:, _HEADS : _HEADS + KNOTS].sum(-1) * min(1, MOST_BLOCKS / usable.shape[1])
        of_knots = _of_knots(at_knots.detach(), level[:, 0].detach(), heights.flatten(0, 1), counts)
        evidence = [
            silu(self.summary(pooled, mean_of_views)),
            silu(self.knot(pooled[:, _HEADS:])).flatten(1),
            of_knots.flatten(1),
            excess / 2,
            bands,
        ]
        hidden = silu(self.hidden(torch.cat(evidence, -1).clamp(-_LARGEST, _LARGEST)))
        outputs = Outputs(*self.head(hidden).unflatten(0, size).split(_LENGTHS, -1))
        of_image = (mean_of_views @ outputs.odds).split(1, -1)
        odds = Beliefs(outputs.odds[:, :channels, :1], *of_image[1:])
        typical = (weights[:, :1] @ bounded)[:, 0]
        summary = torch.cat([hidden, excess, bands, typical], -1)
        by_view = (
            local[..., 0],
            weights[:, 0],
            level,
            at_knots,
            bands,
            _in_depth(ops.rows(typical[:, None, :POSITION]), level),
            present.flatten(0, 1),
            summary,
        )
        return Reading(outputs, odds, *(each.unflatten(0, size) for each in by_view))


@ops.pointwise
def _pools(position: Tensor, usable: Tensor, near: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Return how far each block belongs to each pool, and the logarithm of that."""
    knots = [(1 - (2 * position + KNOTS // 2 - at).abs()).clamp_min(0) for at in range(KNOTS)]
    members = [usable] * _HEADS + [usable * each for each in knots + near]
    logs = [(each + _LEAST_WEIGHT).log() + _UNUSABLE * (1 - usable) for each in members]
    return ops.stacked(members, 1), ops.stacked(logs)


@ops.pointwise
def _in_depth(powers: list[Tensor], level: Tensor) -> Tensor:
    return ops.dot([(powers[0] + each - level).exp() for each in powers[-BANDS:]], BAND_FRACTIONS)


def _if_independent(local: Tensor, axes: Tensor) -> Tensor:
    """Return the log variance that each view would have if the channels' noise were independent."""
    if axes.shape[1] == 1:
        return local
    own = local[:, : axes.shape[1]]
    return torch.cat([own, (axes.square() @ own.clamp(-60, 60).exp()).log()], 1)


@ops.pointwise
def _of_knots(at_knots: Tensor, level: Tensor, heights: Tensor, counts: Tensor) -> Tensor:
    """A knot's height is given in typical sigmas, and also in its own."""
    in_own = (1 + (heights.exp() - 1) * (-0.5 * (level + at_knots)).clamp_max(30).exp()).log()
    return ops.stacked([each / 2 for each in (at_knots, heights, (1 + counts).log(), in_own)], 1)


@ops.pointwise
def _log_ratio(power: Tensor, noise: Tensor) -> Tensor:
    return ((power + 1e-30).log() - (noise + 1e-30).log()).clamp(-_LARGEST, _LARGEST)


def log_variance(reading: Reading, reference: Tensor, curved: Tensor, apart: Tensor) -> Tensor:
    """Return the (B, C, KNOTS) noise level function, under these beliefs from 0 to 1."""
    own, outputs = slice(reference.shape[1]), reading.outputs
    of_view = reference, *(x[:, own] for x in (reading.level, outputs.flat_shift, reading.present))
    of_knots = tuple(x[:, own] for x in (reading.at_knots, outputs.knot_gains, outputs.knot_shifts))
    totals = ops.rows(_flat_if_present(*of_view).sum(1, keepdim=True))
    return _log_variance(of_view, of_knots, totals, curved, apart)


@ops.pointwise
def _flat_if_present(reference: Tensor, level: Tensor, shift: Tensor, present: Tensor) -> Tensor:
    return ops.stacked([(level + reference + shift) * present, present])


@ops.pointwise
def _log_variance(
    of_view: tuple[Tensor, ...],
    of_knots: tuple[Tensor, ...],
    totals: list[Tensor],
    curved: Tensor,
    apart: Tensor,
) -> Tensor:
    (reference, level, flat_shift, present), (at_knots, gains, shifts) = of_view, of_knots
    level, common = level + reference, totals[0] / totals[1].clamp_min(1)
    # Averaging flattens what it measures, so a gain may be over one.
    curve = level + at_knots + (1.5 * gains.sigmoid() - 1) * at_knots.clamp(-1, 1) + shifts
    flat = common + apart * present * (level + flat_shift - common)
    return flat + curved * present * (curve - flat)


def log_power(reading: Reading, channels: int, shaped: Tensor, unequal: Tensor) -> Tensor:
    """Return the (B, C, BANDS) spectrum of each principal channel, under these beliefs."""
    outputs = reading.outputs
    of_views = reading.bands, outputs.band_gains, outputs.band_shifts, outputs.ratio_shift
    own = tuple(each[:, -channels:] for each in of_views)
    return _log_power(own, weighted(own[0], BAND_WEIGHTS), shaped, unequal if channels > 1 else 0.0)


@ops.pointwise
def _log_power(
    own: tuple[Tensor, ...], mean: Tensor, shaped: Tensor, unequal: Tensor | float
) -> Tensor:
    bands, gains, shifts, ratio_shift = own
    spectrum = mean + 1.5 * gains.sigmoid() * (bands - mean) + shifts
    flat = unequal * (mean + ratio_shift)
    return flat + shaped * (spectrum - flat)


class Choices(NamedTuple):
    """What the tuning head chooses. The values lie along the last axis.

    Attributes:
        factors: (B, 1, FACTORS): the log odds of each factor on sigma.
        dropped, restored: (B, C, OCTAVES): in each band, the fraction of the filter's output that
            is dropped, and the fraction of what it removed that is put back.
        is_linear: (B, C, 1): the log odds that those two are worth their time.
        falls_short: (B, 1, 1): the log odds that other choices would do over 1 dB better.
    """

    factors: Tensor
    dropped: Tensor
    restored: Tensor
    is_linear: Tensor
    falls_short: Tensor

    def linear(self) -> Tensor:
        """Return the (B, C, 2, OCTAVES) weights, which are yet to be clamped.

        Only a blur puts anything back. Otherwise that loses 0.1 dB on real cameras.
        """
        return torch.stack([self.dropped, self.restored * self.dropped[..., :1].clamp(0, 1)], 2)


class TuningHead(nn.Module):
    """Tunes the filter to the image at hand.

    It is trained on the error of the filter's real results, so it also allows for what the
    description of the noise is likely to have wrong.
    """

    def __init__(self) -> None:
        super().__init__()
        self.own = layers(SUMMARY, _TUNING_WIDTH, _TUNING_WIDTH)
        self.shared = layers(3 * _TUNING_WIDTH, _TUNING_WIDTH, sum(_CHOICE_LENGTHS))

    def forward(self, summary: Tensor, present: Tensor) -> Choices:
        """The arguments are those fields of a `Reading`. The fractions are yet to be clamped."""
        views, channels = self.own(summary), (summary.shape[1] + 1) // 2
        means = [
            _mean(views[:, each], present[:, each])
            for each in (slice(channels), slice(-channels, None))
        ]
        first = views[:, :channels]
        chosen = self.shared(silu(torch.cat([first, *(m.expand_as(first) for m in means)], -1)))
        of_image = Choices(*_mean(chosen, present[:, :channels]).split(_CHOICE_LENGTHS, -1))
        own = Choices(*chosen.split(_CHOICE_LENGTHS, -1))
        return own._replace(factors=of_image.factors, falls_short=of_image.falls_short)


def _mean(views: Tensor, present: Tensor) -> Tensor:
    return present.mT @ views / present.sum(1, keepdim=True).clamp_min(1)
