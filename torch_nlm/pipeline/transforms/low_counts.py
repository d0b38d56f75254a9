"""Removing the bias that the filter has at low photon counts.

Among a few photons the filter can't tell a shadow from its surroundings, and moves light into it.
So the coarsest part of what was removed is put back, which holds little of the noise. That part is
taken in units of the local sigma, so that the noise of a lamp doesn't spill into the dark.
"""

from dataclasses import dataclass

from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch
from ...core.ramps import Ramp
from ...core.sampling import sample_pixels
from ...core.tiling import Halo
from ...methods.pyramid import RESIZING_REACH, enlarged, halved
from ...noise.estimate import NoiseEstimate
from ...noise.level_function import Knots, NoiseLevelFunction, variance_at
from ..base import Context, Measurements, Transform, per_image

# Below this many photons, stabilised noise is far from Gaussian. An image counts as having low
# counts as the fraction of such pixels passes between these limits.
_FEW_PHOTONS, _DARK_FRACTION, _DARK_SAMPLE = 5.0, Ramp(0.02, 0.1), 2**10
# This was tuned on the simulator. One more octave mends fewer shadows, and gains half as much.
_OCTAVES = 3


@dataclass(frozen=True)
class LowCounts(Transform):
    """Applies to pictures at a quality level. It also holds the noise level function."""

    needed_for = "signal-dependent"
    stored = ("low_count_weight",)
    restores_input = True

    low_count_weight: Tensor
    brightness: Tensor
    variance: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> Measurements | None:
        if batch.dims != 2 or context.settings.quality is None:
            return None
        noise = context.known_noise
        # Correlated noise is too strong at the coarse scale to be put back.
        return {"low_count_weight": per_image(low_count_level(batch, noise) * noise.whiteness)}

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "LowCounts | None":
        weight = measured["low_count_weight"]
        return cls(weight, *context.known_noise.nlf_for_counts) if context.needs(weight) else None

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        knots = NoiseLevelFunction(self.brightness, self.variance).knots()
        coarse = _low_pass(_residual_in_sigmas(before.image, output, knots), _OCTAVES)
        return _add_back(output, coarse, self.low_count_weight, knots)

    def halo(self) -> Halo:
        period = 2**_OCTAVES
        return Halo(RESIZING_REACH * (period - 1), period)


def low_count_level(batch: ImageBatch, noise: NoiseEstimate) -> Tensor:
    """Return (B,) values that rise from 0 to 1 with the fraction of pixels of few photons."""
    gain, _ = noise.nlf.line()
    variance = noise.nlf.at(sample_pixels(batch.image, _DARK_SAMPLE))
    is_dark = variance < _FEW_PHOTONS * gain.square()[..., None]
    return _DARK_FRACTION.at(is_dark.to(gain.dtype).mean((1, 2)))


def _low_pass(x: Tensor, octaves: int) -> Tensor:
    return enlarged(_low_pass(halved(x), octaves - 1), x) if octaves else x


@ops.pointwise
def _residual_in_sigmas(noisy: Tensor, denoised: Tensor, knots: Knots) -> Tensor:
    return (noisy - denoised) / variance_at(knots, denoised).sqrt()


@ops.pointwise
def _add_back(denoised: Tensor, residual: Tensor, weight: Tensor, knots: Knots) -> Tensor:
    return denoised + weight * residual * variance_at(knots, denoised).sqrt()
