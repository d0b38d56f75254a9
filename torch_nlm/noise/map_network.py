"""A small network that reads uneven noise in each cell. It runs only if the noise is uneven."""

import torch
from torch import Tensor, nn

from ..core.sliding import box_count, box_sum
from . import cells
from .network import layers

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
