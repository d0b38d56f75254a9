"""A stage that leaves some pixels as they are."""

from dataclasses import dataclass

from torch import Tensor

from ..core import checks
from ..core.batch import FILL_REACH, ImageBatch, where_valid, with_valid
from .stage import Halo, Record, RestHalo, Stage


@dataclass(frozen=True, kw_only=True)
class Masking(Stage):
    def kept(self, batch: ImageBatch) -> Tensor:
        """The frame's `valid`, with zeros for those pixels too."""
        raise NotImplementedError

    def forward(self, batch: ImageBatch) -> ImageBatch:
        kept = self.kept(batch)
        if checks.can_read(kept) and (
            kept.amin() > 0 if batch.valid is None else kept.equal(batch.valid)
        ):
            return batch
        return with_valid(batch, kept)

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        if after.valid is None or after.valid is before.valid:
            return output
        return where_valid(after.valid, output, before.image)

    def halo(self, record: Record, rest: RestHalo) -> Halo:
        return Halo(FILL_REACH).then(rest(record))
