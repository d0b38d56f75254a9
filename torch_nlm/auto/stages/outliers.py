"""Hot pixels and fireflies are masked, so that they stay as they are and don't spread."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.frame import FILL_REACH, Frame, has_any, without
from ...noise import outliers
from ...noise.law import VarianceLaw
from ..stage import Context, Footprint, Record, RestFootprint, Stage, per_image


@dataclass(frozen=True, kw_only=True)
class Outliers(Stage):
    """Holds the law of a pixel's variance."""

    is_active: Tensor
    brightness: Tensor
    variance: Tensor

    @classmethod
    def measure(cls, frame: Frame, context: Context) -> "Outliers | None":
        noise = context.noise
        if noise is None or noise.rician_sigma is not None:
            return None
        # Other images may have some even if these have none.
        is_sought = noise.has_outliers | context.is_shared
        if not context.needs(is_sought):
            return None
        brightness, variance = noise.calibrated_law
        return cls(is_active=is_sought, brightness=brightness, variance=variance)

    def forward(self, frame: Frame) -> Frame:
        is_outlier = outliers.find(frame, VarianceLaw(self.brightness, self.variance))
        is_outlier = is_outlier & per_image(self.is_active)
        return without(frame, is_outlier) if has_any(is_outlier) else frame

    def inverse(self, before: Frame, after: Frame, output: Tensor) -> Tensor:
        if after.valid is None or after.valid is before.valid:
            return output
        return torch.where(after.valid > 0, output, before.image)

    def footprint(self, record: Record, rest: RestFootprint) -> Footprint:
        return Footprint(outliers.REACH + FILL_REACH).then(rest(record))


STAGE = Outliers
