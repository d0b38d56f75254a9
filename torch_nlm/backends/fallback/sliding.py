"""Padding and separable sums over the last three axes."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..contract import Sides


def budget(like: Tensor) -> int:
    """How many values one temporary may hold: cache-sized on a CPU, launch-saving elsewhere."""
    return 2**20 if like.device.type == "cpu" else 2**25


def zero_pad(x: Tensor, margins: Sides) -> Tensor:
    """Add `margins` zeros at both ends of each axis. Negative margins crop."""
    return pad(x, [m for m in reversed(margins) for _ in range(2)]) if any(margins) else x


def fold(positions: Tensor, length: int) -> Tensor:
    """The pixels that a mirrored axis shows at `positions`, however far outside they are."""
    period = positions.new_full((), max(2 * (length - 1), 1))  # ONNX needs it as a tensor
    phase = positions % period
    return torch.minimum(phase, period - phase)


def separable_sum(x: Tensor, taps: Sequence[Sequence[float | Tensor]]) -> Tensor:
    """Weighted sums over every box that fits. A tap may be a tensor that broadcasts."""
    for axis, weights in zip((-3, -2, -1), taps, strict=True):
        length = x.shape[axis] - len(weights) + 1
        first = weights[0]
        if len(weights) == 1 and not isinstance(first, Tensor) and first == 1:
            continue
        total = x.narrow(axis, 0, length) * first
        for i, weight in enumerate(weights[1:], start=1):
            if isinstance(weight, Tensor):
                total.addcmul_(x.narrow(axis, i, length), weight)
            else:
                total.add_(x.narrow(axis, i, length), alpha=weight)
        x = total
    return x
