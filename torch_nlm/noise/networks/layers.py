"""The parts that the networks share."""

import itertools

import torch
from torch import Tensor, nn

from ... import ops
from ..statistics import FEATURES

WIDTH, _HEADS = 64, 4
LARGEST, _LARGEST_CORRECTION = 12.0, 3.0
_UNUSABLE = -1e4


def layers(*sizes: int) -> nn.Sequential:
    modules: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(sizes):
        modules += [nn.Linear(inputs, outputs), nn.SiLU()]
    return nn.Sequential(*modules[:-1])


def attention(scores: Tensor, usable: Tensor) -> Tensor:
    """(B, C, n, k) scores as (B, C, k, n) weights that add up to one over the usable blocks."""
    return torch.softmax(_if_usable(scores.mT, usable[:, :, None]), -1)


@ops.pointwise
def _if_usable(score: Tensor, usable: Tensor) -> Tensor:
    return score + _UNUSABLE * (1 - usable)


def averages(weights: Tensor, values: Tensor, prior: float = 0.1) -> Tensor:
    """(..., n, k) weights on (..., n, m) values. Too little weight draws a mean toward zero."""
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
    """Of a log variance, so that no reading strays far from what was measured."""
    return _LARGEST_CORRECTION * (correction / _LARGEST_CORRECTION).tanh()


def gate(score: Tensor) -> Tensor:
    """Up to 1.5, since averaging flattens what it measures."""
    return 1.5 * score.sigmoid()
