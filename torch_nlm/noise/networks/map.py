"""Reads the noise's variance in every cell, from as wide a window as has the same."""

import torch
from torch import Tensor, nn

from ...core.sliding import box_count, box_sum
from ..cells import POWERS
from .layers import layers

_WIDTH = 24
# The windows' sides, in cells.
_WINDOWS = (3, 7, 15, 31)
_LEAST_TRUST = 1e-4


class _Round(nn.Module):
    """Each cell's reading and the trust in it, and what the windows around it make of those."""

    def __init__(self) -> None:
        super().__init__()
        self.local = nn.Linear(_WIDTH, POWERS + 2)
        self.update = layers(_WIDTH + 3 * len(_WINDOWS), _WIDTH, _WIDTH)

    def forward(self, state: Tensor, log_power: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
        """The new state; and the cell's reading, then each window's. Features are last."""
        band_scores, correction, score = self.local(state).split([POWERS, 1, 1], -1)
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
        self.cell = layers(POWERS + 2, _WIDTH, _WIDTH)
        self.rounds = nn.ModuleList(_Round() for _ in range(2))
        self.choice = nn.Linear(_WIDTH, len(_WINDOWS) + 2)

    def forward(self, log_power: Tensor, usable: Tensor) -> Tensor:
        """From `Cells` to (B, slices, rows, columns) log variances."""
        log_power, usable = log_power.movedim(1, -1), usable.movedim(1, -1)
        level = log_power.mean(-1, keepdim=True)
        state = self.cell(torch.cat([(log_power - level).asinh(), level.asinh(), usable], -1))
        for each in self.rounds:
            state, readings = each(state, log_power, usable)
        choice = self.choice(state)
        return (choice[..., 1:].softmax(-1) * readings).sum(-1) + choice[..., 0]
