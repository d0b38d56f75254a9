"""The sigma that the noise will have once it is white, and how far SURE can rely on it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.batch import ImageBatch
from ...core.ramps import Ramp
from ...core.sampling import sample_pixels
from ...noise import spectrum
from ...noise.estimate import OWN_IN_DEPTH, NoiseEstimate
from ..base import Context, Measurements, Transform, per_image

# Below this many photons, stabilised noise is far from Gaussian. An image counts as having low
# counts as the fraction of such pixels passes between these limits.
_FEW_PHOTONS, _DARK_FRACTION, _DARK_SAMPLE = 5.0, Ramp(0.02, 0.1), 2**10
# SURE is distrusted as the likely error of the log variance passes between these limits.
_UNSURE = Ramp(0.2, 0.4)
# The noise of low counts has long tails, and is filtered for at least this fraction more.
_FOR_LONG_TAILS = 0.14
# The line segments that best fit a parabola lie below it at the knots, by this fraction of its
# curvature. Underestimated noise stays in smooth areas, so that much is added to the variance.
_FOR_CURVATURE = 1 / 6


@dataclass(frozen=True)
class WhiteSigma(Transform):
    """Sets the fields of the batch that describe its noise to the filter.

    `module_unit` becomes the batch's unit, so that the module of a `WithNoise` sees a sigma of one.
    """

    stored = ("white_sigma", "sure_trust", "repeats", "module_unit")

    white_sigma: Tensor
    sure_trust: Tensor
    blur: Tensor | None = None
    repeats: Tensor | None = None
    module_unit: Tensor | None = None

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> Measurements | None:
        if (noise := context.noise) is None:
            return None
        trust = noise.whiteness * (1 - _UNSURE.at(noise.error))
        factor = noise.sigma_factor
        if factor is None or context.settings.quality is None:
            factor = torch.ones_like(trust)
        if "signal-dependent" in context.traits:
            low_counts = _low_count_level(batch, noise)
            trust = trust * (1 - low_counts)
            by_curve = (1 + _FOR_CURVATURE * noise.nlf.curvature().mean(1).clamp_min(0)).sqrt()
            least = by_curve * (1 + _FOR_LONG_TAILS * low_counts * noise.whiteness)
            factor = torch.maximum(factor, least * factor.clamp_max(1))
        if noise.in_depth is not None:
            trust = trust * OWN_IN_DEPTH.at(noise.in_depth)
            factor = factor * _for_depth(noise.in_depth, noise.correlation)
        sigma = noise.typical_deviation * per_image(noise.white_equivalent.amax(1).sqrt() * factor)
        measured = {"sure_trust": per_image(trust)}
        if (repeats := batch.with_sigma(sigma).repeats) is not None:
            # The noise of identical channels was measured in one decorrelated channel, as a sum.
            sigma, measured["repeats"] = sigma / repeats.sqrt(), repeats
        if context.settings.model.stabilises:
            measured["module_unit"] = torch.where(sigma > 0, 1 / sigma.clamp_min(1e-30), 1)
        return measured | {"white_sigma": sigma}

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "WhiteSigma":
        noise, blur = context.known_noise, None
        if "non-flat spectrum" in context.traits:
            blur = per_image(spectrum.gaussian_blur(noise.power) * ~noise.is_decimated)
        repeats = measured.get("repeats")
        # This flag saves one launch, so it is worth no wait. A stored fit is loaded on the CPU.
        if repeats is not None and repeats.is_cpu and not context.needs(repeats > 1):
            measured = {name: value for name, value in measured.items() if name != "repeats"}
        return cls(blur=blur, **measured)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        return replace(
            batch,
            sigma=self.white_sigma,
            sure_trust=self.sure_trust,
            blur=self.blur,
            repeats=self.repeats,
            unit=batch.unit if self.module_unit is None else self.module_unit,
        )


def _for_depth(in_depth: Tensor, correlation: Tensor) -> Tensor:
    """Return a factor on sigma for noise that slices share, which gains up to 12 dB.

    Noise that is also correlated within a slice has been allowed for already.
    """
    return (in_depth / OWN_IN_DEPTH.high).clamp(0.15, 1) ** (0.5 * (correlation - 1))


def _low_count_level(batch: ImageBatch, noise: NoiseEstimate) -> Tensor:
    """Return (B,) values that rise from 0 to 1 with the fraction of pixels of few photons."""
    gain, _ = noise.nlf.line()
    variance = noise.nlf.at(sample_pixels(batch.image, _DARK_SAMPLE))
    is_dark = variance < _FEW_PHOTONS * gain.square()[..., None]
    return _DARK_FRACTION.at(is_dark.to(gain.dtype).mean((1, 2)))
