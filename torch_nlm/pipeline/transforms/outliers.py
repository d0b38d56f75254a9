"""Replacing hot, dead and blinking pixels and other impulses, before they reach the filter."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.batch import ImageBatch
from ...core.tiling import Halo
from ...noise import cells, impulses
from ...noise.level_function import KNOTS, NoiseLevelFunction
from ..base import Context, Measurements, Transform, per_image

# Below this factor on sigma, the estimator doubts that the image has noise, and its dots stay.
_LEFT_ALONE = 0.5


@dataclass(frozen=True)
class Outliers(Transform):
    """Holds the noise level function of a pixel, the noise's skew and its map.

    `has_noise` is (B, C, 1, 1, 1). All are None if the batch has a sigma of its own.
    """

    brightness: Tensor | None = None
    variance: Tensor | None = None
    skew: Tensor | None = None
    has_noise: Tensor | None = None
    log_map: Tensor | None = None

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "Outliers":
        if (noise := context.noise) is None:
            return cls()
        has_noise = noise.channel_variances.sign()[..., None, None, None]
        if noise.sigma_factor is not None:
            has_noise = has_noise * per_image(noise.sigma_factor > _LEFT_ALONE)
        log_map = noise.log_map if "map" in context.traits else None
        return cls(*noise.calibrated_nlf, noise.skew, has_noise, log_map)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        if self.brightness is None or self.variance is None or self.skew is None:
            ones = batch.image.new_ones(*batch.image.shape[:2], KNOTS)
            nlf, skew = NoiseLevelFunction(ones, ones), torch.zeros_like(ones[..., 0])
            return batch.with_image(impulses.replaced(batch, nlf, skew))
        nlf, factor = NoiseLevelFunction(self.brightness, self.variance), self.has_noise
        if self.log_map is not None and factor is not None:
            factor = factor * cells.map_deviation(batch, self.log_map)
        return batch.with_image(impulses.replaced(replace(batch, sigma=factor), nlf, self.skew))

    def halo(self, axis: int) -> Halo:
        return Halo() if axis == 2 else impulses.HALO
