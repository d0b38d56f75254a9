"""Reads how the noise changes with brightness, and whether it also does over the frame."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..blocks import MOST_BLOCKS
from ..level_function import KNOTS
from ..statistics import POWERS, log_powers
from .layers import WIDTH, Encoder, Summary, attention, averages, bounded, gate, layers

# The features that `reading.nlf_inputs` adds to the statistics.
_CONTEXT = 5
_KNOT_WIDTH = 24


class NLFReading(NamedTuple):
    """Attributes:
    log_variance: (B, C, KNOTS), less the statistics' reference.
    bias: (B, C, KNOTS): how far the truth lies above the noise's mean, in sigmas.
    skew: (B, C): of the noise, before any clipping.
    is_cut: (B, C, 2): the log odds that a pile at the lowest value, and one at the highest, is
        noise that was cut off.
    is_uneven: (B,): the log odds that the variance depends on the place too.
    """

    log_variance: Tensor
    bias: Tensor
    skew: Tensor
    is_cut: Tensor
    is_uneven: Tensor


class NLFNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = Encoder(_CONTEXT)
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
        """`bright`, (B, C, n, KNOTS), and `near`, (n, places), interpolate at the blocks.
        `heights` is (B, C, KNOTS): the logarithms of how far each knot lies above the first."""
        blocks, summary = self.encoder(features, usable)
        context = self.from_summary(summary)[:, :, None]
        for layer, hats in ((self.from_brightness, bright), (self.from_place, near)):
            context = context + hats @ layer(averages(hats * usable[..., None], blocks))
        blocks = blocks + self.block(nn.functional.silu(blocks + context))

        # Each block's own reading of its variance, and how far that can be trusted.
        band_scores, correction, score = self.local(blocks).split([POWERS, 1, 1], -1)
        measured = (band_scores.softmax(-1) * log_powers(features)).sum(-1, keepdim=True)
        local = measured + bounded(correction)
        trust = attention(score, usable).mT
        level = trust.mT @ local
        counted = usable
        if usable.shape[-1] > MOST_BLOCKS:  # more count as the most that it was trained on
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
