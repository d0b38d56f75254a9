"""Removing the bias that a tone curve gives to the mean of the noise.

Noise that was symmetric about the true light is skewed by the curve, so its mean is no longer the
toned value of that light.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch
from ...core.sliding import SPACE
from ...noise.level_function import KNOTS, Table, interpolated
from ..base import Context, Measurements, Transform

# The mean of noise never lies within this many sigmas of black or white. A result that does is a
# constant fill, which must not be shifted.
_FILL = 0.3


@dataclass(frozen=True)
class ToneCurve(Transform):
    """Holds the `shift` at each `brightness`.

    `value_range` is (B, C, 2): black and white. The shift fades in over `margins` from each.
    """

    needed_for = "bias"
    stored = ("value_range",)

    brightness: Tensor
    shift: Tensor
    value_range: Tensor
    margins: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> Measurements:
        image = batch.image.detach()
        return {"value_range": torch.stack([image.amin(SPACE), image.amax(SPACE)], -1)}

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "ToneCurve":
        noise = context.known_noise
        sigma = noise.calibrated_nlf.variance.sqrt()
        margins = _FILL * sigma[..., :: KNOTS - 1]
        return cls(noise.brightness, noise.bias * sigma, measured["value_range"], margins)

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        tables = (self.brightness, self.shift, self.value_range, self.margins)
        return _remove_bias(output, *map(ops.rows, tables))


@ops.pointwise
def _remove_bias(
    mean: Tensor, brightness: Table, shift: Table, ends: Table, margins: Table
) -> Tensor:
    """Shift the mean, and take back what the filter has spread from the picture into a fill."""
    from_black, from_white = (mean - ends[0]) / margins[0], (ends[1] - mean) / margins[1]
    inside = torch.minimum(from_black, from_white)
    fill = torch.where(from_black < from_white, ends[0], ends[1])
    spread = (mean - fill) * (1 - inside.abs()).clamp_min(0)
    is_shifted = ops.total([each.abs() for each in shift]) > 0
    moved = inside.clamp(0, 1) * interpolated(mean, brightness, shift)
    return mean + moved - torch.where(is_shifted, spread, 0)
