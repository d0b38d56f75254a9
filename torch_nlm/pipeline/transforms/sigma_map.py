"""Giving the filter a map of sigma, for noise that varies over the image.

A map belongs to one picture, so a fit has none unless it is made for the tiles of one image.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from ...core.batch import ImageBatch
from ...noise import cells
from ..base import Context, Measurements, Transform


@dataclass(frozen=True)
class SigmaMap(Transform):
    needed_for = "map"

    log_map: Tensor

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "SigmaMap":
        return cls(context.known_noise.log_map)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        return replace(batch, sigma=batch.sigma * cells.map_deviation(batch, self.log_map))
