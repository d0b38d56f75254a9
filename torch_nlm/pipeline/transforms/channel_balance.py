"""Scaling each decorrelated channel so that all of them have the same noise."""

from dataclasses import dataclass

from torch import Tensor

from ...core.batch import ImageBatch
from ...core.channels import changed_back, equalising_matrices, mix
from ...noise.level_function import KNOTS
from ..base import Context, Measurements, Transform


@dataclass(frozen=True)
class ChannelBalance(Transform):
    """`scale` and `unscale` are (B, C, C) matrices, which act about the `middle` brightness."""

    needed_for = "unequal channels"

    scale: Tensor
    unscale: Tensor
    middle: Tensor

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "ChannelBalance":
        noise = context.known_noise
        middle = noise.brightness[..., KNOTS // 2, None, None, None]
        return cls(*equalising_matrices(noise.axes, noise.white_equivalent), middle)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        return batch.with_image(mix(self.scale, batch.image - self.middle) + self.middle)

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        return changed_back(self.unscale, before.image, after.image, output)
