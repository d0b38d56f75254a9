"""Flat areas that are wider than any search window keep some noise, at every scale.

It is taken out of the denoised picture's Laplacian pyramid, wherever a band is too faint to be
anything else.
"""

from dataclasses import dataclass

from torch import Tensor

from ...core.batch import ImageBatch
from ...core.tiling import tiled_over
from ...methods import pyramid
from ..stage import Context, Halo, Record, RestHalo, Stage

# By the octave of a band: the local energy at which half of it is removed, in the variance that the
# noise has at that resolution. From the simulator's tuning cases, but the first is lower for the
# sake of real captures.
_FAINT = (0.003, 0.005, 0.008, 0.02, 0.09, 0.24)


@dataclass(frozen=True, kw_only=True)
class Flattening(Stage):
    """For pictures, above the fast level. It has nothing to measure."""

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Flattening | None":
        if batch.dims != 2 or context.settings.quality == "fast":
            return None
        return cls()

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        def finest(tile: ImageBatch) -> Tensor:
            variance = tile.sigma.square()
            return pyramid.without_finest(tile.local(output), variance, tile.blur, _FAINT[0])

        def coarser(images: ImageBatch) -> Tensor:
            variance = images.sigma.square()
            return pyramid.without_coarser(images.local(finer), variance, images.blur, _FAINT)

        finer = tiled_over(output, finest, before, pyramid.FINEST_REACH)
        return tiled_over(finer, coarser, before, None)

    def halo(self, record: Record, rest: RestHalo) -> Halo:
        return rest(record).then(Halo(pyramid.reach(len(_FAINT)), 2 ** len(_FAINT)))


STAGE = Flattening
