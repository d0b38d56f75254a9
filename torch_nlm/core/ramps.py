"""Soft thresholds, so that no result jumps when a measurement crosses a limit."""

from typing import NamedTuple

from torch import Tensor

from .. import ops


class Ramp(NamedTuple):
    """Zero up to `low`, one from `high` on, and a line between.

    tools/ablate.py measures what each one that is a module's constant earns.
    """

    low: float
    high: float

    def at(self, x: Tensor) -> Tensor:
        return _ramp(x, self.low, self.high)


@ops.pointwise
def _ramp(x: Tensor, low: float, high: float) -> Tensor:
    return ((x - low) / (high - low)).clamp(0, 1)
