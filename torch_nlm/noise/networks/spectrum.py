"""Reads the noise's power in each band, once it has been made even, and the size of its grains."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..measures import BANDS
from ..statistics import ALONG_AXES, POWERS, log_powers
from .layers import LARGEST, WIDTH, Encoder, Summary, attention, gate, layers

# The features that `reading.spectrum_inputs` adds to the statistics.
_CONTEXT = 3
_OUTPUTS = (POWERS, BANDS, BANDS, 1, 1, 1, 1, 2)


class SpectrumReading(NamedTuple):
    """Attributes:
    log_power: (B, C, BANDS), less the statistics' reference.
    log_error: (B, C): how far off their level is likely to be.
    is_coarse: (B,): the log odds that the grains are long enough for thinning.
    log_lengths: (B, 2): if so, the logarithms of their length and their width.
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
        self.encoder = Encoder(_CONTEXT)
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
        # A level, as of white noise; then departures from it, so far as they are believed.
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
