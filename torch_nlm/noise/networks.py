"""Three small networks that read an image's noise from the statistics of its blocks and cells.

Each learns which of those to trust, averages the powers measured in them, and corrects the result
for the scene that is left. tools/fit_noise.py trains them on simulated noise.
"""

import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .. import ops
from ..core.sliding import box_count, box_sum
from . import cells
from .blocks import MOST_BLOCKS
from .features import ALONG_AXES, BANDS, FEATURES, POWERS, log_powers
from .level_function import KNOTS

WEIGHTS = Path(__file__).with_name("weights.npz")
WIDTH, _HEADS = 64, 4
LARGEST, _LARGEST_CORRECTION = 12.0, 3.0
_UNUSABLE = -1e4


def layers(*sizes: int) -> nn.Sequential:
    modules: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(sizes):
        modules += [nn.Linear(inputs, outputs), nn.SiLU()]
    return nn.Sequential(*modules[:-1])


def attention(scores: Tensor, usable: Tensor) -> Tensor:
    """Turn (B, C, n, k) scores into (B, C, k, n) weights that add up to one over the usable
    blocks."""
    return torch.softmax(_if_usable(scores.mT, usable[:, :, None]), -1)


@ops.pointwise
def _if_usable(score: Tensor, usable: Tensor) -> Tensor:
    return score + _UNUSABLE * (1 - usable)


def averages(weights: Tensor, values: Tensor, prior: float = 0.1) -> Tensor:
    """Average (..., n, m) values with (..., n, k) weights.

    Too little weight draws a mean toward zero.
    """
    return (weights.mT @ values) / (weights.sum(-2)[..., None] + prior)


class Encoder(nn.Module):
    """Describes each block, and from those descriptions the whole channel."""

    def __init__(self, context: int) -> None:
        super().__init__()
        self.block = layers(FEATURES + context, WIDTH, WIDTH)
        self.summary = Summary()

    def forward(self, features: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
        blocks = self.block(features.clamp(-LARGEST, LARGEST) / 2)
        return blocks, self.summary(blocks, usable)


class Summary(nn.Module):
    """Pools a channel's blocks, and lets the channels of an image inform one another."""

    def __init__(self) -> None:
        super().__init__()
        self.scores = nn.Linear(WIDTH, _HEADS)
        self.own = layers((_HEADS + 2) * WIDTH, WIDTH)
        self.shared = layers(2 * WIDTH, WIDTH, WIDTH)

    def forward(self, blocks: Tensor, usable: Tensor) -> Tensor:
        chosen = attention(self.scores(blocks), usable)
        pooled = chosen @ blocks
        spread = chosen[:, :, :1] @ (blocks - pooled[:, :, :1]).abs()
        mean = averages(usable[..., None], blocks)
        own = nn.functional.silu(self.own(torch.cat([pooled, spread, mean], 2).flatten(2)))
        present = usable.amax(-1, keepdim=True)
        everyone = averages(present, own, 1e-3).expand_as(own)
        return own + self.shared(torch.cat([own, everyone], -1))


def bounded(correction: Tensor) -> Tensor:
    """Limit a correction of log variance, so that no estimate strays far from what was measured."""
    return _LARGEST_CORRECTION * (correction / _LARGEST_CORRECTION).tanh()


def gate(score: Tensor) -> Tensor:
    """Return a factor of up to 1.5, since averaging flattens what it measures."""
    return 1.5 * score.sigmoid()


# `reading.nlf_inputs` adds this many features to those of the blocks.
_NLF_CONTEXT = 5
_KNOT_WIDTH = 24


class NLFReading(NamedTuple):
    """What `NLFNetwork` estimates.

    Attributes:
        log_variance: (B, C, KNOTS), relative to the reference of the features.
        bias: (B, C, KNOTS): how far the truth lies above the noise's mean, in sigmas.
        skew: (B, C): the skew of the noise before any clipping.
        is_cut: (B, C, 2): the log odds that pixels at the lowest value, and at the highest, were
            clipped.
        is_uneven: (B,): the log odds that the variance also depends on the position.
    """

    log_variance: Tensor
    bias: Tensor
    skew: Tensor
    is_cut: Tensor
    is_uneven: Tensor


class NLFNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = Encoder(_NLF_CONTEXT)
        self.from_summary = nn.Linear(WIDTH, WIDTH)
        self.from_brightness = nn.Linear(WIDTH, WIDTH)
        self.from_place = nn.Linear(WIDTH, WIDTH)
        self.block = layers(WIDTH, WIDTH)
        self.local = nn.Linear(WIDTH, POWERS + 2)
        self.summary = Summary()
        self.level = layers(WIDTH + 5, WIDTH, WIDTH)
        self.overall = nn.Linear(WIDTH, 5)
        self.knot = layers(WIDTH + 4, _KNOT_WIDTH)
        self.curves = layers(WIDTH + KNOTS * (_KNOT_WIDTH + 1), 2 * WIDTH, 3 * KNOTS)

    def forward(
        self, features: Tensor, usable: Tensor, bright: Tensor, near: Tensor, heights: Tensor
    ) -> NLFReading:
        """Estimate how the noise changes with brightness, and whether it changes with position.

        `bright` is (B, C, n, KNOTS) and `near` is (n, places). Both interpolate at the blocks.
        `heights` is (B, C, KNOTS): the logarithm of how far each knot lies above the first.
        """
        blocks, summary = self.encoder(features, usable)
        context = self.from_summary(summary)[:, :, None]
        for layer, hats in ((self.from_brightness, bright), (self.from_place, near)):
            context = context + hats @ layer(averages(hats * usable[..., None], blocks))
        blocks = blocks + self.block(nn.functional.silu(blocks + context))

        # Each block estimates its own variance, and how far that can be trusted.
        band_scores, correction, score = self.local(blocks).split([POWERS, 1, 1], -1)
        measured = (band_scores.softmax(-1) * log_powers(features)).sum(-1, keepdim=True)
        local = measured + bounded(correction)
        trust = attention(score, usable).mT
        level = trust.mT @ local
        counted = usable
        if usable.shape[-1] > MOST_BLOCKS:  # More blocks count as the most that it was trained on.
            counted = usable * (MOST_BLOCKS / usable.sum(-1, keepdim=True)).clamp_max(1)
        trust = trust * counted.sum(-1)[..., None, None]
        by_knot, by_place, departures = bright * trust, near * trust, local - level
        at_knots, at_places = averages(by_knot, departures), averages(by_place, departures)

        unexplained = [departures, departures - bright @ at_knots, departures - near @ at_places]
        misfits = averages(trust, torch.cat(unexplained, -1).abs())[:, :, 0]
        sizes = [at_knots.abs().mean(2), averages(by_place, unexplained[1]).abs().mean(2)]
        evidence = [self.summary(blocks, usable), 3 * torch.cat([misfits, *sizes], -1).log1p()]
        summary = self.level(torch.cat(evidence, -1))
        shift, skew, odds, is_cut = self.overall(summary).split([1, 1, 1, 2], -1)

        counts = [each.sum(2)[..., None].log1p() for each in (by_knot, bright * counted[..., None])]
        of_knots = [averages(by_knot, blocks), at_knots / 2, heights[..., None] / 2, *counts]
        knots = nn.functional.silu(self.knot(torch.cat(of_knots, -1))).flatten(2)
        at_knots = at_knots[..., 0]
        gates, nudges, bias = self.curves(torch.cat([summary, knots, at_knots / 2], -1)).chunk(
            3, -1
        )
        departures = gate(gates) * (at_knots + bounded(nudges)) + bounded(shift)
        return NLFReading(
            level[..., 0] + departures, bias / 8, skew[..., 0], is_cut, odds.mean((1, 2))
        )


# `reading.spectrum_inputs` adds this many features to those of the blocks.
_SPECTRUM_CONTEXT = 3
_OUTPUTS = (POWERS, BANDS, BANDS, 1, 1, 1, 1, 2)


class SpectrumReading(NamedTuple):
    """What `SpectrumNetwork` estimates.

    Attributes:
        log_power: (B, C, BANDS), relative to the reference of the features.
        log_error: (B, C): the likely error of their level.
        is_coarse: (B,): the log odds that the correlation is long enough for decimation.
        log_lengths: (B, 2): if it is, the logarithms of its longer and its shorter length.
        trust: (B, n): the weights of the blocks that show the noise best.
    """

    log_power: Tensor
    log_error: Tensor
    is_coarse: Tensor
    log_lengths: Tensor
    trust: Tensor


class SpectrumNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = Encoder(_SPECTRUM_CONTEXT)
        self.from_summary = nn.Linear(WIDTH, WIDTH)
        self.from_floor = nn.Linear(POWERS, WIDTH)
        self.floor_scores = nn.Linear(WIDTH, 1)
        self.block = layers(WIDTH, WIDTH)
        self.band_scores = nn.Linear(WIDTH, POWERS)
        self.summary = Summary()
        self.head = layers(WIDTH + 2 * POWERS + ALONG_AXES, 2 * WIDTH, 2 * WIDTH, sum(_OUTPUTS))

    def forward(self, features: Tensor, usable: Tensor) -> SpectrumReading:
        blocks, summary = self.encoder(features, usable)
        powers = log_powers(features)
        floor = attention(self.floor_scores(blocks), usable) @ powers
        above = self.from_floor((powers - floor).clamp(-LARGEST, LARGEST))
        context = self.from_summary(summary)[:, :, None] + above
        blocks = blocks + self.block(nn.functional.silu(blocks + context))

        chosen = attention(self.band_scores(blocks), usable)
        measured = (chosen * powers.mT).sum(-1)
        scatter = (chosen * (powers.mT - measured[..., None]).abs()).sum(-1)
        shape = measured - measured[..., 2:BANDS].mean(-1, keepdim=True)
        trust = chosen.mean(2, keepdim=True)
        along_axes = (trust @ features[..., 1 + POWERS : 1 + POWERS + ALONG_AXES])[:, :, 0]
        inputs = torch.cat([self.summary(blocks, usable), shape, 2 * scatter, along_axes / 2], -1)
        band_scores, gates, nudges, correlation, shift, error, odds, lengths = self.head(
            inputs
        ).split(_OUTPUTS, -1)
        # The spectrum is a flat level, plus the departures from it so far as they are believed.
        level = (band_scores.softmax(-1) * measured).sum(-1, keepdim=True)
        departures = correlation.sigmoid() * (
            gate(gates) * (measured[..., :BANDS] - level) + nudges
        )
        return SpectrumReading(
            log_power=level + shift + departures,
            log_error=nn.functional.softplus(error[..., 0]),
            is_coarse=odds[:, 0, 0],
            log_lengths=lengths[:, 0],
            trust=trust[:, 0, 0],
        )


_MAP_WIDTH = 24
# These are the windows' sides, in cells.
_WINDOWS = (3, 7, 15, 31)
_LEAST_TRUST = 1e-4


class _Round(nn.Module):
    """Estimates each cell's variance and the trust in it, and pools those over windows."""

    def __init__(self) -> None:
        super().__init__()
        self.local = nn.Linear(_MAP_WIDTH, cells.POWERS + 2)
        self.update = layers(_MAP_WIDTH + 3 * len(_WINDOWS), _MAP_WIDTH, _MAP_WIDTH)

    def forward(self, state: Tensor, log_power: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
        """Return the new state, and the cell's estimate followed by each window's.

        Features are last.
        """
        band_scores, correction, score = self.local(state).split([cells.POWERS, 1, 1], -1)
        own = (band_scores.softmax(-1) * log_power).sum(-1, keepdim=True) + correction
        trust = score.sigmoid() * usable + _LEAST_TRUST
        terms = torch.cat([trust, trust * own, trust * own.square()], -1).movedim(-1, 1)
        windows = [(1, side, side) for side in _WINDOWS]
        means = [box_sum(terms, window) / box_count(terms, window) for window in windows]
        weight, total, squares = torch.stack(means, -1).unbind(1)
        mean = total / weight
        scatter = (squares / weight - mean.square()).clamp_min(0).log1p()
        evidence = [state, (mean - own).asinh(), scatter, weight.log() / 2]
        return state + self.update(torch.cat(evidence, -1)), torch.cat([own, mean], -1)


class MapNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cell = layers(cells.POWERS + 2, _MAP_WIDTH, _MAP_WIDTH)
        self.rounds = nn.ModuleList(_Round() for _ in range(2))
        self.choice = nn.Linear(_MAP_WIDTH, len(_WINDOWS) + 2)

    def forward(self, log_power: Tensor, usable: Tensor) -> Tensor:
        """Estimate (B, slices, rows, columns) log variances, each over the widest window that is
        even."""
        log_power, usable = log_power.movedim(1, -1), usable.movedim(1, -1)
        level = log_power.mean(-1, keepdim=True)
        state = self.cell(torch.cat([(log_power - level).asinh(), level.asinh(), usable], -1))
        for each in self.rounds:
            state, readings = each(state, log_power, usable)
        choice = self.choice(state)
        return (choice[..., 1:].softmax(-1) * readings).sum(-1) + choice[..., 0]


class Networks(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.nlf, self.map, self.spectrum = NLFNetwork(), MapNetwork(), SpectrumNetwork()


@functools.cache
@torch.inference_mode(False)
def trained(device: torch.device, dtype: torch.dtype) -> Networks:
    # The first call may come from inside `vmap`, which refuses even the meta device's random ops.
    with torch._C._DisableFuncTorch():
        return _loaded(device, dtype)


def _loaded(device: torch.device, dtype: torch.dtype) -> Networks:
    import numpy

    with torch.device("meta"):  # No random numbers are drawn there.
        networks = Networks()
    with numpy.load(WEIGHTS, allow_pickle=False) as stored:
        state = {name: torch.from_numpy(stored[name]).to(dtype) for name in stored.files}
    state = {name: tensor.to(device, non_blocking=True) for name, tensor in state.items()}
    networks.load_state_dict(state, assign=True)
    for parameter in networks.parameters():
        parameter.requires_grad = False  # vmap refuses `requires_grad_` too.
    return networks
