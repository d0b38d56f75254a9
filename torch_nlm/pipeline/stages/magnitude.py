"""Rician noise is made nearly Gaussian, and the way back removes the magnitude's bias."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.batch import ImageBatch
from ...noise import rician
from ..stage import Context, Halo, Record, RestHalo, Stage


@dataclass(frozen=True, kw_only=True)
class Magnitude(Stage):
    """`sigma` is that of the real and imaginary parts. `table` is `rician.table_of_means`, for each
    image, which is held so that applying needs nothing from the host."""

    sigma: Tensor
    table: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Magnitude | None":
        sigma = None if context.noise is None else context.noise.rician_sigma
        if sigma is None:
            return None
        table = rician.table_of_means(sigma.device, sigma.dtype)
        return cls(sigma=sigma, table=table.expand(len(batch.image), -1, -1))

    def forward(self, batch: ImageBatch) -> ImageBatch:
        return batch.with_image(rician.stabilise(batch.image, self.sigma))

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        signal = rician.signal_from(output, self.sigma, self.table[0])
        return torch.where(self.sigma > 0, signal, before.image)

    def halo(self, record: Record, rest: RestHalo) -> Halo:
        return Halo(rician.FAINT_SIDE // 2).then(rest(record))


STAGE = Magnitude
