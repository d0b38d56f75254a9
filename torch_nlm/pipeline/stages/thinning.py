"""Noise with long grains, as in streaks or ultrasound, is white between pixels a grain apart.

So rows and columns are put in another order: every so many from the first, then from the second,
and so on. Each such strip runs back against the one before, so that no edge comes between them.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.batch import ImageBatch
from ...noise import blocks
from ..stage import Context, Halo, Record, RestHalo, Stage

# In pieces of a picture, which have to agree, the order starts anew after strips this wide.
_STRIP = 128
_UNBOUNDED = 2**24


@dataclass(frozen=True, kw_only=True)
class Thinning(Stage):
    """Holds the noise's `spacing`, for all three axes."""

    spacing: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Thinning | None":
        noise, axes = context.noise, blocks.block_axes(batch)
        if noise is None or axes is None or not context.needs(noise.is_decimated):
            return None
        along = dict(zip(axes, noise.spacing.unbind(1), strict=True))
        ones = torch.ones_like(noise.error)
        spacing = torch.stack([along.get(axis, ones) for axis in (2, 3, 4)], 1)
        return cls(is_active=noise.is_decimated, spacing=spacing)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        orders = self._orders(batch)
        valid = None if batch.valid is None else _reordered(batch.valid, orders)
        image, sigma = (_reordered(each, orders) for each in (batch.image, batch.sigma))
        return replace(batch, image=image, valid=valid, sigma=sigma)

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        orders = self._orders(before)
        return _reordered(output, {axis: order.argsort(1) for axis, order in orders.items()})

    def halo(self, record: Record, rest: RestHalo) -> Halo:
        segments = [_STRIP * int(each) for each in self.spacing[0].tolist() if each > 1]
        strips = Halo(max(segments))
        for segment in segments:
            strips = strips.beside(Halo(0, segment))
        return strips.then(rest(record))

    def _orders(self, batch: ImageBatch) -> dict[int, Tensor]:
        """By axis: (B, length), the pixel that goes to each place."""
        strip = _STRIP if batch.may_be_tile else _UNBOUNDED
        spacings = dict(zip((2, 3, 4), self.spacing.long().split(1, 1), strict=True))
        axes = (2, 3, 4)[-batch.dims :]
        return {axis: _order(batch.image.shape[axis], spacings[axis], strip) for axis in axes}


def _order(length: int, spacing: Tensor, strip: int) -> Tensor:
    pixel = torch.arange(length, device=spacing.device)
    phase, along = pixel % spacing, pixel // spacing % strip
    along = torch.where(phase % 2 == 0, along, strip - 1 - along)
    start = pixel - pixel % (strip * spacing)
    return (start + phase * strip + along).argsort(1)


def _reordered(x: Tensor, orders: dict[int, Tensor]) -> Tensor:
    for axis, order in orders.items():
        if x.shape[axis] > 1:
            index = order[:, None, None, None].movedim(4, axis)
            x = x.gather(axis, index.expand(-1, *x.shape[1:]))
    return x


STAGE = Thinning
