"""Holes and empty background are masked, so that they stay, and mislead no later stage."""

from dataclasses import dataclass

from torch import Tensor

from ...core.batch import ImageBatch, valid_without
from ...noise import nodata
from ..masking import Masking
from ..stage import Context, any_per_image


@dataclass(frozen=True, kw_only=True)
class Holes(Masking):
    """Holds the fields of `nodata.Fills`."""

    value: Tensor
    is_hole: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Holes | None":
        if batch.sigma is not None or context.settings.model.is_rician:
            return None
        fills = nodata.find_fills(batch)
        if fills is None:
            return None
        return cls(is_active=any_per_image(fills.is_hole), **fills._asdict())

    def kept(self, batch: ImageBatch) -> Tensor:
        return valid_without(
            batch, nodata.find(batch.image, nodata.Fills(self.value, self.is_hole))
        )


STAGE = Holes
