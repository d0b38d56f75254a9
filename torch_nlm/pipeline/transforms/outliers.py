"""Masking hot pixels and fireflies, so that they stay as they are and don't spread."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.batch import FILL_REACH, ImageBatch
from ...core.tiling import Halo
from ...noise import cells, outliers
from ...noise.level_function import NoiseLevelFunction
from ..base import Context, Measurements, Transform, per_image


@dataclass(frozen=True)
class Outliers(Transform):
    """Holds the noise level function of a pixel, the noise's skew and its map.

    `is_searched` says which images to search. None means all of them.
    """

    needed_for = "outliers"

    brightness: Tensor
    variance: Tensor
    skew: Tensor
    log_map: Tensor | None
    is_searched: Tensor | None

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "Outliers":
        noise = context.known_noise
        log_map = noise.log_map if "map" in context.traits else None
        is_searched = noise.has_outliers if context.needs(~noise.has_outliers) else None
        return cls(*noise.calibrated_nlf, noise.skew, log_map, is_searched)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        factor = None if self.log_map is None else cells.map_deviation(batch, self.log_map)
        nlf = NoiseLevelFunction(self.brightness, self.variance)
        valid = outliers.kept(replace(batch, sigma=factor), nlf, self.skew)
        if self.is_searched is not None:
            before = 1 if batch.valid is None else batch.valid
            valid = torch.where(per_image(self.is_searched), valid, before)
        return batch.masked(valid)

    def halo(self) -> Halo:
        return Halo(outliers.REACH + FILL_REACH)
