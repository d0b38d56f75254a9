"""By the spectra: each decorrelated channel is scaled to the same noise, about a typical value."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.batch import ImageBatch
from ...core.channels import changed_back, mix
from ...noise.level_function import KNOTS
from ..stage import Context, Stage, any_per_image


@dataclass(frozen=True, kw_only=True)
class Balancing(Stage):
    """`scale` and `unscale` are (B, C, C)."""

    scale: Tensor
    unscale: Tensor
    middle: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Balancing | None":
        noise = context.noise
        if noise is None or batch.image.shape[1] == 1:
            return None
        each = noise.white_equivalent
        is_unequal = any_per_image(each != each[:, :1])
        if not context.needs(is_unequal):
            return None
        scale, unscale = equalising(noise.axes, each)
        middle = noise.brightness[..., KNOTS // 2, None, None, None]
        return cls(is_active=is_unequal, scale=scale, unscale=unscale, middle=middle)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        return batch.with_image(mix(self.scale, batch.image - self.middle) + self.middle)

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        return changed_back(self.unscale, before.image, after.image, output)


def equalising(axes: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix that raises (B, C) variances along `axes` to the largest, and its inverse."""
    largest = variances.amax(1, keepdim=True)
    gain = torch.where(largest > 0, largest / variances.clamp_min(1e-30), 1).sqrt()[..., None]
    return axes.mT @ (gain * axes), axes.mT @ (axes / gain)


STAGE = Balancing
