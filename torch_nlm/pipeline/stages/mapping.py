"""Noise that varies over the frame: the filter gets its map as sigma.

A map belongs to one whole picture, so a shared fit has no such stage.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from ...core.batch import ImageBatch
from ...noise import cells
from ..stage import Context, Stage, any_per_image


@dataclass(frozen=True, kw_only=True)
class Mapping(Stage):
    log_map: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Mapping | None":
        if context.noise is None or not context.noise.may_have_map:
            return None
        return cls(is_active=any_per_image(context.noise.log_map), log_map=context.noise.log_map)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        return replace(batch, sigma=batch.sigma * cells.map_deviation(batch, self.log_map))


STAGE = Mapping
