"""Making Rician noise nearly Gaussian. The inverse also removes the bias of the magnitude."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.batch import ImageBatch
from ...core.tiling import Halo
from ...noise import rician
from ..base import Context, Measurements, Transform


@dataclass(frozen=True)
class RicianMagnitude(Transform):
    """`sigma` is that of the real and imaginary parts.

    A fit stores `rician.table_of_means`, so that a call has nothing to copy to a GPU.
    """

    needed_for = "rician"
    stored = ("rician_table",)

    sigma: Tensor
    rician_table: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> Measurements:
        table = rician.table_of_means(batch.image.device, batch.image.dtype)
        return {"rician_table": table.expand(len(batch.image), -1, -1)}

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "RicianMagnitude | None":
        sigma = context.known_noise.rician_sigma
        return None if sigma is None else cls(sigma, **measured)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        return batch.with_image(rician.stabilise(batch.image, self.sigma))

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        signal = rician.signal_from(output, self.sigma, self.rician_table[0])
        return torch.where(self.sigma > 0, signal, before.image)

    def halo(self, axis: int) -> Halo:
        return Halo(rician.FAINT_SIDE // 2)
