"""Search offsets, taken a fan at a time: several that differ only in x, as one unfolded view."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...sizes import radii, widest
from ..contract import Sides, Window
from .sliding import budget, separable_sum, zero_pad


class Fan(NamedTuple):
    """The offsets (z, y, x), (z, y, x + 1), ...; they lie along axis 2 of a six-axis tensor."""

    z: int
    y: int
    x: int
    size: int

    def columns(self, like: Tensor) -> Tensor:
        return torch.arange(self.x, self.x + self.size, device=like.device).view(-1, 1, 1, 1)

    def codes(self, search: Sides, like: Tensor) -> Tensor:
        """The offsets' row-major ranks in a search window."""
        row = (self.z + search[0] // 2) * search[1] + self.y + search[1] // 2
        return (self.columns(like) + (row * search[2] + search[2] // 2)).to(like.dtype)


class Pairs:
    """The pixel pairs of a window: their differences, distances and weights."""

    def __init__(self, window: Window, planes: int) -> None:
        self.window = window
        values = window.values
        search = radii(widest(window.searches))
        self.reach = [min(r, n - 1) for r, n in zip(search, values.shape[2:], strict=True)]
        self.fan_size = max(1, budget(values) // (window.guide[:, 0].numel() * planes))
        self.valid = torch.ones_like(values[:1, :1]) if window.valid is None else window.valid
        self._padded = [zero_pad(t, self.reach) for t in (values, window.guide, self.valid)]

    def fans(self) -> Iterator[Fan]:
        depth, height, width = self.reach
        for z, y in itertools.product(range(-depth, depth + 1), range(-height, height + 1)):
            for lo, hi in [(-width, width + 1)] if z or y else [(-width, 0), (1, width + 1)]:
                for x in range(lo, hi, self.fan_size):
                    yield Fan(z, y, x, min(self.fan_size, hi - x))

    def neighbours(self, padded: Tensor, fan: Fan) -> Tensor:
        """A view of what each pixel sees at the fan's offsets."""
        for axis, (offset, reach) in enumerate(zip(fan[:3], self.reach, strict=True), start=2):
            length = padded.shape[axis] - 2 * reach
            padded = padded.narrow(axis, reach + offset, length + (fan.size - 1) * (axis == 4))
        return padded.unfold(4, length, 1).movedim(4, 2)

    def value_steps(self, fan: Fan) -> Tensor:
        return self.neighbours(self._padded[0], fan) - self.window.values[:, :, None]

    def guide_steps(self, fan: Fan) -> Tensor:
        return self.neighbours(self._padded[1], fan) - self.window.guide[:, :, None]

    def distances(self, guide_steps: Tensor) -> Tensor:
        squares = guide_steps.square()
        if squares.shape[1] > 1:
            squares = squares.sum(1, keepdim=True)
        return separable_sum(squares, self.window.taps).clamp_max(torch.finfo(squares.dtype).max)

    def present(self, fan: Fan, search: Sides) -> Tensor | None:
        """One for the pairs that exist and lie in the search window; None if none can."""
        last = fan.x + fan.size - 1
        nearest = (fan.z, fan.y, min(max(fan.x, 0), last))
        if any(abs(offset) > side // 2 for offset, side in zip(nearest, search, strict=True)):
            return None
        both = self.neighbours(self._padded[2], fan) * self.valid[:, :, None]
        if max(-fan.x, last) > search[2] // 2:
            both *= fan.columns(both).abs() <= search[2] // 2
        return both

    def weights(self, distances: Tensor, member: int, present: Tensor) -> Tensor:
        """The weights of patch pairs. Those too small to be normal numbers are zero."""
        exponent = distances * -self.window.decay[:, member, None, None]
        floor = math.log(torch.finfo(exponent.dtype).tiny) + 1
        weights = exponent.clamp_min_(floor).exp_()
        return torch.threshold_(weights, 1.001 * math.exp(floor), 0).mul_(present)

    def average(self, pairs: Tensor, present: Tensor) -> Tensor:
        """The mean over the aggregation box. It is its own transpose."""
        sides = self.window.aggregate
        if math.prod(sides) == 1:
            return pairs
        padded = zero_pad(pairs, radii(sides))
        return separable_sum(padded, [[1 / side] * side for side in sides]).mul_(present)

    def scatter(self, padded: Tensor, fan: Fan, pairs: Tensor) -> None:
        """Add each pair's value at its far end."""
        target = self.neighbours(padded, fan)
        for j in range(fan.size):
            target[:, :, j] += pairs[:, :, j]
