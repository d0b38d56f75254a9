"""Two small networks that read an image's noise from the statistics of its blocks.

Each learns which blocks to trust, averages the powers measured in those, and corrects the result
for the scene that is left in them. tools/fit_noise.py trains both on simulated noise.
"""

import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .. import ops
from .blocks import MOST_BLOCKS
from .statistics import BANDS, FEATURES, POWERS

WEIGHTS = Path(__file__).with_name("weights.npz")

_WIDTH, _HEADS = 64, 4
_UNUSABLE = -1e4
_LARGEST = 12.0


def _layers(*sizes: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), nn.SiLU()]
    return nn.Sequential(*layers[:-1])


def _attention(scores: Tensor, usable: Tensor) -> Tensor:
    """(B, C, n, k) scores as (B, C, k, n) weights that add up to one over the usable blocks."""
    return torch.softmax(_if_usable(scores.mT, usable[:, :, None]), -1)


@ops.pointwise
def _if_usable(score: Tensor, usable: Tensor) -> Tensor:
    return score + _UNUSABLE * (1 - usable)


def _averages(weights: Tensor, values: Tensor, prior: float = 0.1) -> Tensor:
    """(..., n, k) weights on (..., n, m) values. Too little weight draws a mean toward zero."""
    return (weights.mT @ values) / (weights.sum(-2)[..., None] + prior)


class _Encoder(nn.Module):
    """Describes each block, and from those descriptions the whole channel."""

    def __init__(self) -> None:
        super().__init__()
        self.block = _layers(FEATURES, _WIDTH, _WIDTH)
        self.summary = _Summary()

    def forward(self, features: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
        blocks = self.block(features.clamp(-_LARGEST, _LARGEST) / 2)
        return blocks, self.summary(blocks, usable)


class _Summary(nn.Module):
    """Pools a channel's blocks, and lets the channels of an image inform one another."""

    def __init__(self) -> None:
        super().__init__()
        self.scores = nn.Linear(_WIDTH, _HEADS)
        self.own = _layers((_HEADS + 2) * _WIDTH, _WIDTH)
        self.shared = _layers(2 * _WIDTH, _WIDTH, _WIDTH)

    def forward(self, blocks: Tensor, usable: Tensor) -> Tensor:
        chosen = _attention(self.scores(blocks), usable)
        pooled = chosen @ blocks
        spread = chosen[:, :, :1] @ (blocks - pooled[:, :, :1]).abs()
        mean = _averages(usable[..., None], blocks)
        own = nn.functional.silu(self.own(torch.cat([pooled, spread, mean], 2).flatten(2)))
        present = usable.amax(-1, keepdim=True)
        everyone = _averages(present, own, 1e-3).expand_as(own)
        return own + self.shared(torch.cat([own, everyone], -1))


class LawReading(NamedTuple):
    """Logarithms of variances: (B, C, knots) by brightness, and (B, knots) as factors by place.
    `is_uneven` is (B, 1): the log odds that those factors are more than an error of the reading."""

    by_brightness: Tensor
    by_place: Tensor
    is_uneven: Tensor


class LawNetwork(nn.Module):
    """Reads how the noise's variance changes with brightness and over the frame."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = _Encoder()
        self.from_summary = nn.Linear(_WIDTH, _WIDTH)
        self.from_brightness = nn.Linear(_WIDTH, _WIDTH)
        self.from_place = nn.Linear(_WIDTH, _WIDTH)
        self.block = _layers(_WIDTH, _WIDTH)
        self.local = nn.Linear(_WIDTH, POWERS + 2)
        self.summary = _Summary()
        self.level = _layers(_WIDTH + 5, _WIDTH, _WIDTH)
        self.knot = _layers(2 * _WIDTH + 3, _WIDTH // 2, 2)
        self.overall = nn.Linear(_WIDTH, 3)

    def forward(self, features: Tensor, usable: Tensor, bright: Tensor, near: Tensor) -> LawReading:
        """`bright`, (B, C, n, knots), and `near`, (n, knots), interpolate knots at the blocks."""
        blocks, summary = self.encoder(features, usable)
        context = self.from_summary(summary)[:, :, None]
        for layer, hats in ((self.from_brightness, bright), (self.from_place, near)):
            context = context + hats @ layer(_averages(hats * usable[..., None], blocks))
        blocks = blocks + self.block(nn.functional.silu(blocks + context))

        # Each block's own reading of its variance, and how far that can be trusted.
        band_scores, correction, score = self.local(blocks).split([POWERS, 1, 1], -1)
        measured = (band_scores.softmax(-1) * features[..., :POWERS]).sum(-1, keepdim=True)
        local = measured + correction
        trust = _attention(score, usable).mT
        level = trust.mT @ local
        counted = usable
        if usable.shape[-1] > MOST_BLOCKS:  # more count as the most that it was trained on
            counted = usable * (MOST_BLOCKS / usable.sum(-1, keepdim=True)).clamp_max(1)
        trust = trust * counted.sum(-1)[..., None, None]
        departures = local - level
        at_knots = _averages(bright * trust, departures)
        at_places = _averages(near * trust, departures)

        unexplained = [departures, departures - bright @ at_knots, departures - near @ at_places]
        misfits = _averages(trust, torch.cat(unexplained, -1).abs())[:, :, 0]
        sizes = [at_knots.abs().mean(2), _averages(near * trust, unexplained[1]).abs().mean(2)]
        evidence = [self.summary(blocks, usable), 4 * torch.cat([misfits, *sizes], -1)]
        summary = self.level(torch.cat(evidence, -1))
        shift, place_score, odds = self.overall(summary)[:, :, None].split(1, -1)

        knot_inputs = [
            summary[:, :, None].expand(-1, -1, at_knots.shape[2], -1),
            _averages(bright * trust, blocks),
            at_knots,
            (bright * trust).sum(2)[..., None].log1p(),
            (bright * counted[..., None]).sum(2)[..., None].log1p(),
        ]
        gate, nudge = self.knot(torch.cat(knot_inputs, -1)).split(1, -1)
        by_brightness = _gate(gate) * (at_knots + nudge / 4)
        left = _averages(near * trust, departures - bright @ by_brightness, prior=0.5)
        by_place = (_gate(place_score) * left).mean(1)
        return LawReading(
            (level + shift + by_brightness)[..., 0], by_place[..., 0], odds.mean(1)[..., 0]
        )


def _gate(score: Tensor) -> Tensor:
    """Up to 1.5, since averaging flattens what it measures."""
    return 1.5 * score.sigmoid()


class SpectrumReading(NamedTuple):
    """(B, C, BANDS) logarithms of powers, and (B, C): how far off their level is likely to be."""

    log_power: Tensor
    log_error: Tensor


class SpectrumNetwork(nn.Module):
    """Reads the noise's power in each band, once it has been made even."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = _Encoder()
        self.from_summary = nn.Linear(_WIDTH, _WIDTH)
        self.from_floor = nn.Linear(POWERS, _WIDTH)
        self.floor_scores = nn.Linear(_WIDTH, 1)
        self.block = _layers(_WIDTH, _WIDTH)
        self.band_scores = nn.Linear(_WIDTH, POWERS)
        self.summary = _Summary()
        self.head = _layers(_WIDTH + 2 * POWERS, 2 * _WIDTH, _WIDTH, POWERS + 2 * BANDS + 3)

    def forward(self, features: Tensor, usable: Tensor) -> SpectrumReading:
        blocks, summary = self.encoder(features, usable)
        powers = features[..., :POWERS]
        floor = _attention(self.floor_scores(blocks), usable) @ powers
        context = self.from_summary(summary)[:, :, None] + self.from_floor(
            (powers - floor).clamp(-_LARGEST, _LARGEST)
        )
        blocks = blocks + self.block(nn.functional.silu(blocks + context))

        chosen = _attention(self.band_scores(blocks), usable)
        measured = (chosen * powers.mT).sum(-1)
        scatter = (chosen * (powers.mT - measured[..., None]).abs()).sum(-1)
        shape = measured - measured[..., 2:BANDS].mean(-1, keepdim=True)
        inputs = torch.cat([self.summary(blocks, usable), shape, 2 * scatter], -1)
        band_scores, gates, nudges, colour, shift, error = self.head(inputs).split(
            [POWERS, BANDS, BANDS, 1, 1, 1], -1
        )
        # A level, as of white noise; then departures from it, so far as they are believed.
        level = (band_scores.softmax(-1) * measured).sum(-1, keepdim=True)
        departures = colour.sigmoid() * (_gate(gates) * (measured[..., :BANDS] - level) + nudges)
        return SpectrumReading(level + shift + departures, nn.functional.softplus(error[..., 0]))


class Networks(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.law, self.spectrum = LawNetwork(), SpectrumNetwork()


@functools.cache
@torch.inference_mode(False)
def trained(device: torch.device, dtype: torch.dtype) -> Networks:
    import numpy

    with torch.device("meta"):  # so that no random numbers are drawn
        networks = Networks()
    with numpy.load(WEIGHTS, allow_pickle=False) as stored:
        state = {name: torch.from_numpy(stored[name]).to(dtype) for name in stored.files}
    state = {name: tensor.to(device, non_blocking=True) for name, tensor in state.items()}
    networks.load_state_dict(state, assign=True)
    return networks.requires_grad_(False)
