"""Soft thresholds, so that no result jumps when a measurement crosses a limit."""

from typing import NamedTuple

from torch import Tensor

from .. import ops


class Ramp(NamedTuple):
    """Is zero up to `low`, one from `high` on, and linear in between.

    tools/ablate.py measures what each ramp earns, if it is a constant of its module.
    """

    low: float
    high: float

    def at(self, x: Tensor) -> Tensor:
        return _ramp(x, self.low, self.high)


@ops.pointwise
def _ramp(x: Tensor, low: float, high: float) -> Tensor:
    return ((x - low) / (high - low)).clamp(0, 1)
