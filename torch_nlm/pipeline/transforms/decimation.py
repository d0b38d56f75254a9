"""Polyphase decimation, for noise that is correlated over several pixels, as in ultrasound.

Such noise is white between pixels that lie a correlation length apart. So the rows and columns are
reordered: every n-th from the first, then every n-th from the second, and so on. Each phase runs in
the opposite direction to the one before, so that no edge appears between them.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.batch import ImageBatch
from ...core.sliding import SPACE
from ...core.tiling import Halo
from ...noise import blocks
from ..base import Context, Measurements, Transform

# Tiles of one picture must agree, so in them the order restarts after phases of this length.
_PHASE_LENGTH = 128
_UNBOUNDED = 2**24


@dataclass(frozen=True)
class Decimation(Transform):
    """`decimation` is (B, 3): the factor along each spatial axis."""

    needed_for = "long correlation"
    stored = ("decimation",)

    decimation: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> Measurements | None:
        if (axes := blocks.block_axes(batch)) is None:
            return None
        along = dict(zip(axes, context.known_noise.spacing.unbind(1), strict=True))
        ones = torch.ones_like(along[axes[0]])
        return {"decimation": torch.stack([along.get(axis, ones) for axis in SPACE], 1)}

    def forward(self, batch: ImageBatch) -> ImageBatch:
        orders = self._orders(batch)
        valid = None if batch.valid is None else _reorder(batch.valid, orders)
        image, sigma = (_reorder(each, orders) for each in (batch.image, batch.sigma))
        return replace(batch, image=image, valid=valid, sigma=sigma)

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        orders = self._orders(before)
        return _reorder(output, {axis: order.argsort(1) for axis, order in orders.items()})

    def halo(self, axis: int) -> Halo:
        lengths = [_PHASE_LENGTH * int(each) for each in self.decimation[0].tolist() if each > 1]
        return Halo(max(lengths), math.lcm(*lengths))

    def _orders(self, batch: ImageBatch) -> dict[int, Tensor]:
        """Return for each axis the (B, length) indices of the pixels in their new order."""
        phase_length = _PHASE_LENGTH if batch.may_be_tile else _UNBOUNDED
        factors = dict(zip(SPACE, self.decimation.long().split(1, 1), strict=True))
        axes = SPACE[-batch.dims :]
        return {axis: _order(batch.image.shape[axis], factors[axis], phase_length) for axis in axes}


def _order(length: int, factor: Tensor, phase_length: int) -> Tensor:
    pixel = torch.arange(length, device=factor.device)
    phase, along = pixel % factor, pixel // factor % phase_length
    along = torch.where(phase % 2 == 0, along, phase_length - 1 - along)
    start = pixel - pixel % (phase_length * factor)
    return (start + phase * phase_length + along).argsort(1)


def _reorder(x: Tensor, orders: dict[int, Tensor]) -> Tensor:
    for axis, order in orders.items():
        if x.shape[axis] > 1:
            index = order[:, None, None, None].movedim(4, axis)
            x = x.gather(axis, index.expand(-1, *x.shape[1:]))
    return x
