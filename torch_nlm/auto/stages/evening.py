"""By the map: the detail about a smooth local mean is scaled to the same noise everywhere.

A map belongs to one whole picture, so a shared fit has no such stage.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.frame import Frame
from ...core.sliding import SPACE
from ...noise import blocks
from ..stage import Context, Stage, any_per_image

# The local mean has knots this far apart, and at most so many.
_MEAN_SPACING, _MOST_MEAN_KNOTS = 24, 33


@dataclass(frozen=True, kw_only=True)
class Evening(Stage):
    log_map: Tensor

    @classmethod
    def measure(cls, frame: Frame, context: Context) -> "Evening | None":
        if context.noise is None or frame.is_piece or blocks.block_axes(frame) is None:
            return None
        return cls(is_active=any_per_image(context.noise.log_map), log_map=context.noise.log_map)

    def forward(self, frame: Frame) -> Frame:
        mean, deviation = _local_mean(frame), blocks.map_deviation(frame, self.log_map)
        return frame.with_image(torch.addcdiv(mean, frame.image - mean, deviation))

    def inverse(self, before: Frame, after: Frame, output: Tensor) -> Tensor:
        deviation = blocks.map_deviation(before, self.log_map)
        return torch.addcmul(before.image, output - after.image, deviation)


def _local_mean(frame: Frame) -> Tensor:
    image, axes = frame.image.detach(), blocks.block_axes(frame)
    assert axes is not None
    counts = [min(image.shape[axis] // _MEAN_SPACING + 2, _MOST_MEAN_KNOTS) for axis in axes]
    down, across = (blocks.pixel_hats(image, *pair) for pair in zip(axes, counts, strict=True))
    level = image.mean(SPACE, keepdim=True)
    slices = blocks.as_slices(image - level, axes)
    at_knots = (down / down.sum(0)).T @ slices @ (across / across.sum(0))
    return (down @ at_knots @ across.T).movedim((3, 4), axes) + level


STAGE = Evening
