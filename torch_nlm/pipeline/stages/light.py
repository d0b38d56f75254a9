"""Among a few photons the filter can't tell a shadow from what is beside it, and moves light there.

So the coarsest part of what it has removed is put back, which holds little of the noise. It
is measured in sigmas, so that the noise of a lamp doesn't spill into the dark around it.
"""

from dataclasses import dataclass

from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch
from ...core.resizing import RESIZING_REACH, enlarged, halved
from ...core.tiling import can_overwrite
from ...noise import level_function
from ..stage import Context, Halo, Record, RestHalo, Stage, per_image
from .sigma import few_photons

# From the simulator's tuning cases. One more mends fewer shadows, and gains half as much.
_OCTAVES = 3


@dataclass(frozen=True, kw_only=True)
class Light(Stage):
    """For pictures, at a quality level. Holds the `share` that is put back, and the noise's law."""

    share: Tensor
    brightness: Tensor
    variance: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Light | None":
        noise = context.noise
        if noise is None or batch.dims != 2 or context.settings.quality is None:
            return None
        # Correlated noise is too strong at that scale.
        share = few_photons(batch, noise) * noise.whiteness
        if not context.needs(share):
            return None
        return cls(is_active=share > 0, share=per_image(share), **noise.nlf_for_counts._asdict())

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        knots = level_function.NoiseLevelFunction(self.brightness, self.variance).knots()
        is_needed = self.is_active if can_overwrite(output) else None
        with ops.only_if_any(is_needed, output.dtype):
            coarse = _blurred(_in_sigmas(before.image, output, knots), _OCTAVES)
        return self.applied(_put_back, output, coarse, self.share, knots)

    def halo(self, record: Record, rest: RestHalo) -> Halo:
        period = 2**_OCTAVES
        return rest(record).then(Halo(RESIZING_REACH * (period - 1), period))


def _blurred(x: Tensor, octaves: int) -> Tensor:
    return enlarged(_blurred(halved(x), octaves - 1), x) if octaves else x


@ops.pointwise
def _in_sigmas(noisy: Tensor, denoised: Tensor, knots: level_function.Knots) -> Tensor:
    return (noisy - denoised) / level_function.variance_at(knots, denoised).sqrt()


@ops.pointwise
def _put_back(
    denoised: Tensor, removed: Tensor, share: Tensor, knots: level_function.Knots
) -> Tensor:
    return denoised + share * removed * level_function.variance_at(knots, denoised).sqrt()


STAGE = Light
