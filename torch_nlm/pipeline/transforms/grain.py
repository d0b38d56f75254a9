"""Keeping a photograph's own grain and finest texture, which look like faint white noise.

If the estimated noise is that faint, some of what the filter removed is put back. The less it could
remove, the more detail the picture has, and the less it costs if that was noise after all.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch, Region
from ...core.ramps import Ramp
from ...core.sampling import quantiles, sample_pixels
from ...core.tiling import accumulate
from ...noise import quiet
from ..base import Context, Measurements, Transform, per_image

# Sigma as a fraction of the contrast. Below the first limit it may all be grain, and above the
# second none of it is.
_FAINT = Ramp(0.018, 0.056)
# Noise is not grain if its log variance differs by this much between brightnesses.
_UNEQUAL = Ramp(2.5, 4.0)
# Correlated noise is a camera's, unless the likely error of its estimate is this large.
_DOUBTFUL = Ramp(0.75, 1.05)
_CONTRAST_SAMPLE = 1024


@dataclass(frozen=True)
class Grain(Transform):
    """`grain_weight` is (B, C, 1, 1, 1): the fraction of what was removed that is put back."""

    stored = ("grain_weight",)
    restores_input = True

    grain_weight: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> Measurements | None:
        noise, settings = context.noise, context.settings
        is_allowed = settings.quality is not None and settings.model.allows_for_grain
        if noise is None or not is_allowed or batch.dims != 2:
            return None
        deciles = quantiles(sample_pixels(batch.image, _CONTRAST_SAMPLE), (0.1, 0.9))
        tables = ops.rows(deciles), ops.rows(noise.variance)
        weight = _weight(*tables, batch.sigma.detach().flatten(1), noise.correlation, noise.error)
        return {"grain_weight": weight[..., None, None, None]}

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "Grain | None":
        return cls(**measured) if context.needs(measured["grain_weight"]) else None

    def calibrate(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Measurements:
        """Scale the weight by the fraction of the noise's power that the filter did not remove."""

        def powers(tile: ImageBatch, inner: Region) -> list[Tensor]:
            counted = quiet.counted(tile).crop(inner)
            removed = counted.image - counted.local(output)
            return [counted.total(removed.square()), counted.total(counted.sigma.square())]

        removed, noise = accumulate(powers, before, quiet.with_reach((0, 0, 0)))
        remaining = (1 - removed / noise.clamp_min(1e-300)).clamp_min(0)
        weight = self.grain_weight * per_image(remaining).to(output.dtype)
        return {"grain_weight": weight.where(self.grain_weight > 0, 0)}

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        return torch.lerp(output, before.image, self.grain_weight)


@ops.pointwise
def _weight(
    deciles: list[Tensor], variance: list[Tensor], sigma: Tensor, correlation: Tensor, error: Tensor
) -> Tensor:
    is_faint = 1 - _FAINT.at(sigma / (deciles[1] - deciles[0]).clamp_min(1e-30))
    is_even = 1 - _UNEQUAL.at((ops.greatest(variance) / ops.least(variance)).log())
    return is_faint * is_even * (1 - correlation).maximum(_DOUBTFUL.at(error))
