"""The sigma that the noise will have once it is white, and how far SURE can rely on that."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.batch import ImageBatch, has_any
from ...core.ramps import Ramp
from ...core.sampling import sample_pixels
from ...noise import spectrum
from ...noise.estimate import NoiseEstimate
from ..stage import Context, Stage, per_image

# Under this many photons, stabilised noise is too far from Gaussian for SURE. It is trusted less
# as the share of such pixels passes between these limits.
_FEW_PHOTONS, _DARK_SHARE, _DARK_SAMPLE = 5.0, Ramp(0.02, 0.1), 2**10
# Nor can SURE be used if sigma is likely to be off by this much, in log variance.
_UNSURE = Ramp(0.2, 0.4)
# The noise of few photons has long tails, and does best with this share more than its sigma.
_FOR_LONG_TAILS = 0.14
# A missed decibel costs less than lost detail: so much less, as the error passes these limits.
_FOR_DOUBT, _DOUBT = 0.25, Ramp(0.8, 1.6)
# The lines that best fit a parabola lie under it at the knots, by this share of their sag. Noise
# that is read low stays in smooth areas, so that much is added to the variance.
_FOR_CURVATURE = 1 / 6


@dataclass(frozen=True, kw_only=True)
class WhiteSigma(Stage):
    """Holds the fields of `ImageBatch` that have these names."""

    sigma: Tensor
    sure_trust: Tensor
    blur: Tensor
    repeats: Tensor | None = None
    unit: Tensor | None = None

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "WhiteSigma | None":
        noise = context.noise
        if noise is None:
            return None
        few, whiteness = few_photons(batch, noise), noise.whiteness
        trust = whiteness * (1 - _UNSURE.at(noise.error)) * (1 - few)
        factor = 1 + _FOR_LONG_TAILS * few * whiteness - _FOR_DOUBT * _DOUBT.at(noise.error)
        if not noise.nlf.is_known_flat():
            factor = (
                factor * (1 + _FOR_CURVATURE * noise.nlf.curvature().mean(1).clamp_min(0)).sqrt()
            )
        sigma = noise.typical_deviation * per_image(noise.white_equivalent.amax(1).sqrt() * factor)
        repeats = batch.with_sigma(sigma).repeats
        if repeats is not None:
            # Copies of a channel pile their noise into one decorrelated channel, as measured.
            sigma = sigma / repeats.sqrt()
        unit = None
        if context.settings.model.stabilises:  # a module then sees noise of sigma one
            unit = torch.where(sigma > 0, 1 / sigma.clamp_min(1e-30), 1)
        blur = per_image(spectrum.gaussian_blur(noise.power) * ~noise.is_decimated)
        return cls(sigma=sigma, sure_trust=per_image(trust), blur=blur, repeats=repeats, unit=unit)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        return replace(
            batch,
            sigma=self.sigma,
            sure_trust=self.sure_trust,
            blur=self.blur if has_any(self.blur) else None,
            repeats=self.repeats,
            unit=batch.unit if self.unit is None else self.unit,
        )


def few_photons(batch: ImageBatch, noise: NoiseEstimate) -> Tensor:
    """(B,): from zero to one, as the share of pixels that have few grows."""
    if noise.nlf.is_known_flat():
        return torch.zeros_like(noise.error)
    gain, _ = noise.nlf.line()
    variance = noise.nlf.at(sample_pixels(batch.image, _DARK_SAMPLE))
    is_dark = variance < _FEW_PHOTONS * gain.square()[..., None]
    return _DARK_SHARE.at(is_dark.to(gain.dtype).mean((1, 2)))


STAGE = WhiteSigma
