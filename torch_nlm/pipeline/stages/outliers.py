"""Hot pixels and fireflies are masked, so that they stay as they are and don't spread."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch
from ...noise import cells, outliers
from ...noise.level_function import NoiseLevelFunction
from ..masking import Masking
from ..stage import Context, Halo, Record, RestHalo, per_image


@dataclass(frozen=True, kw_only=True)
class Outliers(Masking):
    """Holds the law of a pixel's variance, and the fields of `NoiseEstimate` with these names."""

    brightness: Tensor
    variance: Tensor
    skew: Tensor
    log_map: Tensor | None = None

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Outliers | None":
        noise = context.noise
        if noise is None or noise.rician_sigma is not None:
            return None
        # Other images may have some even if these have none.
        is_sought = noise.has_outliers | context.is_shared
        if not context.needs(is_sought):
            return None
        log_map = noise.log_map if noise.may_have_map else None
        nlf = noise.calibrated_nlf._asdict()
        return cls(is_active=is_sought, skew=noise.skew, log_map=log_map, **nlf)

    def kept(self, batch: ImageBatch) -> Tensor:
        by_map = None if self.log_map is None else cells.map_deviation(batch, self.log_map)
        nlf = NoiseLevelFunction(self.brightness, self.variance)
        with ops.only_if_any(self.is_active, batch.image.dtype):
            kept = outliers.kept(replace(batch, sigma=by_map), nlf, self.skew)
        if self.is_active is None:
            return kept
        return torch.where(
            per_image(self.is_active), kept, 1 if batch.valid is None else batch.valid
        )

    def halo(self, record: Record, rest: RestHalo) -> Halo:
        return Halo(outliers.REACH).then(super().halo(record, rest))


STAGE = Outliers
