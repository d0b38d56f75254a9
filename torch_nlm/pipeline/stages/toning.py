"""A tone curve bends noise that was even about the true light, so that its mean is another.

The result is moved from the one to the other.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch
from ...core.sliding import SPACE
from ...noise import level_function
from ...noise.level_function import Table
from ..stage import Context, Stage, any_per_image

# In sigmas. No mean of noise lies this near black or white, so what does is fill, and stays.
_FILL = 0.3


@dataclass(frozen=True, kw_only=True)
class Toning(Stage):
    """Holds the `shift` at each `brightness`; and (B, C, 2): the `ends`, black and white, and how
    far from each it has set in fully."""

    brightness: Tensor
    shift: Tensor
    ends: Tensor
    margins: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Toning | None":
        noise = context.noise
        if noise is None or noise.rician_sigma is not None or not context.needs(noise.bias):
            return None
        image, deviation = batch.image.detach(), noise.calibrated_nlf.variance.sqrt()
        return cls(
            is_active=any_per_image(noise.bias),
            brightness=noise.brightness,
            shift=noise.bias * deviation,
            ends=torch.stack([image.amin(SPACE), image.amax(SPACE)], -1),
            margins=_FILL * deviation[..., :: level_function.KNOTS - 1],
        )

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        tables = (self.brightness, self.shift, self.ends, self.margins)
        return self.applied(_shifted, output, *map(ops.rows, tables))


@ops.pointwise
def _shifted(mean: Tensor, brightness: Table, shift: Table, ends: Table, margins: Table) -> Tensor:
    """What the filter has spread into fill from the picture beside it is drawn back."""
    from_black, from_white = (mean - ends[0]) / margins[0], (ends[1] - mean) / margins[1]
    inside = torch.minimum(from_black, from_white)
    fill = torch.where(from_black < from_white, ends[0], ends[1])
    spread = (mean - fill) * (1 - inside.abs()).clamp_min(0)
    is_shifted = ops.total([each.abs() for each in shift]) > 0
    moved = inside.clamp(0, 1) * level_function.interpolated(mean, brightness, shift)
    return mean + moved - torch.where(is_shifted, spread, 0)


STAGE = Toning
