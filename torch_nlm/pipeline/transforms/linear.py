"""Letting linear filters compete, which do best on a smooth scene that lies far under its noise.

In each band of a Laplacian pyramid, a fraction of the filter's output is dropped, and a fraction of
what it removed is put back. With the right fractions that is a blur of the input, a blur of the
output, or any mix of those.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch
from ...core.sliding import binomial_blur
from ...core.tiling import Halo, tiled_over
from ...methods.pyramid import RESIZING_REACH, larger, smaller
from ...noise.network import OCTAVES
from ...sizes import cube, radii
from ..base import Context, Measurements, Transform

# Detail of the output is dropped only while it is under about this many sigmas, by band. So a star
# stays sharp even if the blocks that the fractions were chosen on had none.
_LARGEST = (3.0, 2.0, 2.0, 1.5, 1.0)
# The fractions are trained with those limits, but applied with this part of them. That keeps a
# quarter more of a faint, sharp star's light, and costs 0.01 dB on the wide family of noise.
_CAUTION = 0.35
_PERIOD = 2 ** (OCTAVES - 1)
_HALO = Halo(RESIZING_REACH * (_PERIOD - 1), _PERIOD)


@dataclass(frozen=True)
class LinearFilter(Transform):
    """`weights` is (B, C, 2, OCTAVES): the fractions to drop and to put back, from the finest."""

    needed_for = "linear"
    restores_input = True

    weights: Tensor

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "LinearFilter | None":
        weights = context.known_noise.linear
        if weights is None or context.settings.quality is None:
            return None
        return cls(min(context.settings.strength, 1) ** 2 * weights)

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        def on_tile(tile: ImageBatch) -> Tensor:
            denoised = tile.local(output)
            return denoised + change(tile, denoised, tile.local_images(self.weights))

        reach = radii(cube(2 * _HALO.reach + 1, before.dims))
        return tiled_over(output, on_tile, before, reach, _HALO.period)


def change(batch: ImageBatch, denoised: Tensor, weights: Tensor) -> Tensor:
    """Return what these weights add to the denoised image."""
    parts = [
        _weighted(*band, ops.rows(weights[..., octave]))
        for octave, band in enumerate(bands(batch, denoised, _CAUTION))
    ]
    total = parts.pop()
    while len(parts) > 1:
        finer = parts.pop()
        total = finer + larger(total, finer, batch.dims)
    return parts[0] + total


@ops.pointwise
def _weighted(droppable: Tensor, removed: Tensor, weights: list[Tensor]) -> Tensor:
    return weights[1] * removed - weights[0] * droppable


def bands(batch: ImageBatch, denoised: Tensor, caution: float = 1.0) -> list[tuple[Tensor, Tensor]]:
    """Return each band of what may be dropped, and of what was removed.

    The first two have the full resolution, and each of the others half that of the one before.
    """
    removed = batch.image - denoised
    level = torch.cat([denoised, removed if batch.valid is None else removed * batch.valid], 1)
    finer = level
    coarser = binomial_blur(level, batch.dims) / binomial_blur(
        torch.ones_like(level[:1, :1]), batch.dims
    )
    sigma, found = batch.sigma.detach(), []
    for octave, largest in enumerate(_LARGEST):
        if octave:
            finer = coarser if octave == 1 else level
            level = smaller(level, batch.dims)
            coarser = larger(level, finer, batch.dims)
        own, of_removed = (finer - coarser).chunk(2, 1)
        found.append((_if_small(own, sigma, caution * largest), of_removed))
    return found


@ops.pointwise
def _if_small(detail: Tensor, sigma: Tensor, largest: float) -> Tensor:
    ratio = (detail / (largest * sigma + 1e-30)).clamp(-1e3, 1e3)
    return detail / (1 + ratio.square().square())
