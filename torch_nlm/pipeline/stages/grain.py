"""A photograph's own grain and finest texture, which read as faint white noise.

If the noise that was found is that faint, some of what the denoiser removed is put back. The less
it could remove, the more detail the picture has, and the less it costs if that was noise after all.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch, Region
from ...core.ramps import Ramp
from ...core.sampling import quantiles, sample_pixels
from ...core.tiling import accumulate
from ...noise import quiet
from ..stage import Context, Stage, any_per_image, per_image

# Sigma, as a share of the contrast: under the first it may all be grain, and over the second none.
_FAINT = Ramp(0.018, 0.056)
# Nor is it grain if its log variance differs by so much between brightnesses.
_UNEQUAL = Ramp(2.5, 4.0)
# By the likely error of the reading.
_DOUBTFUL = Ramp(0.75, 1.05)
_CONTRAST_SAMPLE = 1024


@dataclass(frozen=True, kw_only=True)
class Grain(Stage):
    """`kept` is (B, C, 1, 1, 1): the share of what was removed that is put back."""

    kept: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Grain | None":
        noise, settings = context.noise, context.settings
        is_allowed = settings.quality is not None and settings.model.allows_for_grain
        if noise is None or not is_allowed or batch.dims != 2:
            return None
        relative = batch.sigma.detach().flatten(1) / _contrast(batch)
        least, most = noise.variance.aminmax(dim=-1)
        is_even = 1 - _UNEQUAL.at((most / least).log())
        # Correlated noise is a camera's, unless the reading is in doubt.
        is_like_grain = torch.maximum(1 - noise.correlation, _DOUBTFUL.at(noise.error))[:, None]
        is_grain = (1 - _FAINT.at(relative)) * is_even * is_like_grain
        return cls(is_active=any_per_image(is_grain), kept=is_grain[..., None, None, None])

    def calibrated(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> "Grain":
        with ops.only_if_any(self.is_active, output.dtype):
            left = (1 - _share_removed(before, output)).clamp_min(0)
        kept = self.kept * per_image(left).to(output.dtype)
        return replace(self, kept=kept.where(self.kept > 0, 0))

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        return torch.lerp(output, before.image, self.kept)


def _contrast(batch: ImageBatch) -> Tensor:
    """(B, C): from the first to the ninth decile."""
    deciles = quantiles(sample_pixels(batch.image, _CONTRAST_SAMPLE), (0.1, 0.9))
    return deciles.diff(dim=-1)[..., 0].clamp_min(1e-30)


def _share_removed(white: ImageBatch, output: Tensor) -> Tensor:
    """(B,): of the noise's power."""

    def powers(tile: ImageBatch, inner: Region) -> list[Tensor]:
        counted = quiet.counted(tile).crop(inner)
        removed = counted.image - counted.local(output)
        return [counted.total(removed.square()), counted.total(counted.sigma.square())]

    removed, noise = accumulate(powers, white, quiet.with_reach((0, 0, 0)))
    return removed / noise.clamp_min(1e-300)


STAGE = Grain
