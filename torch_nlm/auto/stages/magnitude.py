"""Rician noise is made nearly Gaussian, and the way back removes the magnitude's bias."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.frame import Frame
from ...noise import rician
from ..stage import Context, Footprint, Record, RestFootprint, Stage


@dataclass(frozen=True, kw_only=True)
class Magnitude(Stage):
    """`sigma` is that of the real and imaginary parts. `table` is `rician.table_of_means`, for each
    image, which is held so that applying needs nothing from the host."""

    sigma: Tensor
    table: Tensor

    @classmethod
    def measure(cls, frame: Frame, context: Context) -> "Magnitude | None":
        sigma = None if context.noise is None else context.noise.rician_sigma
        if sigma is None:
            return None
        table = rician.table_of_means(sigma.device, sigma.dtype)
        return cls(sigma=sigma, table=table.expand(len(frame.image), -1, -1))

    def forward(self, frame: Frame) -> Frame:
        return frame.with_image(rician.stabilise(frame.image, self.sigma))

    def inverse(self, before: Frame, after: Frame, output: Tensor) -> Tensor:
        signal = rician.signal_from(output, self.sigma, self.table[0])
        return torch.where(self.sigma > 0, signal, before.image)

    def footprint(self, record: Record, rest: RestFootprint) -> Footprint:
        return Footprint(rician.FAINT_SIDE // 2).then(rest(record))


STAGE = Magnitude
