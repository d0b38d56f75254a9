"""Among a few photons the filter can't tell a shadow from what is beside it, and moves light there.

So the coarsest part of what it has removed is put back, which holds little of the noise. It
is measured in sigmas, so that the noise of a lamp doesn't spill into the dark around it.
"""

from dataclasses import dataclass

from torch import Tensor

from ... import ops
from ...core.frame import Frame
from ...core.resizing import RESIZING_REACH, enlarged, halved
from ...core.tiling import can_overwrite
from ...noise import law
from ..stage import Context, Footprint, Record, RestFootprint, Stage, per_image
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
    def measure(cls, frame: Frame, context: Context) -> "Light | None":
        noise = context.noise
        if noise is None or frame.dims != 2 or context.settings.quality is None:
            return None
        # Correlated noise is too strong at that scale.
        share = few_photons(frame, noise) * noise.whiteness
        if not context.needs(share):
            return None
        return cls(is_active=share > 0, share=per_image(share), **noise.law_for_counts._asdict())

    def inverse(self, before: Frame, after: Frame, output: Tensor) -> Tensor:
        knots = law.VarianceLaw(self.brightness, self.variance).knots()
        is_needed = self.is_active if can_overwrite(output) else None
        with ops.only_if_any(is_needed, output.dtype):
            coarse = _blurred(_in_sigmas(before.image, output, knots), _OCTAVES)
        return self.applied(_put_back, output, coarse, self.share, knots)

    def footprint(self, record: Record, rest: RestFootprint) -> Footprint:
        period = 2**_OCTAVES
        return rest(record).then(Footprint(RESIZING_REACH * (period - 1), period))


def _blurred(x: Tensor, octaves: int) -> Tensor:
    return enlarged(_blurred(halved(x), octaves - 1), x) if octaves else x


@ops.pointwise
def _in_sigmas(noisy: Tensor, denoised: Tensor, knots: law.Knots) -> Tensor:
    return (noisy - denoised) / law.variance_at(knots, denoised).sqrt()


@ops.pointwise
def _put_back(denoised: Tensor, removed: Tensor, share: Tensor, knots: law.Knots) -> Tensor:
    return denoised + share * removed * law.variance_at(knots, denoised).sqrt()


STAGE = Light
