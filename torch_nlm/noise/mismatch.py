"""Testing whether an image has the noise that a fit describes."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from ..core.sampling import sample_pixels
from .estimate import NoiseEstimate
from .models import Auto, Rician

# Sigmas that differ by more than this factor, times the likely error of the image's own reading,
# don't match. benchmarks/fitting.py counts the alarms.
_TOLERATED = 1.5
_SAMPLE = 2**10
_SMALLEST_RATIO = 0.01


@torch.no_grad()
def ratios(batch: ImageBatch, fitted: NoiseEstimate) -> list[float | None]:
    """Return each image's own sigma over the fit's, or None if they match."""
    model = Auto() if fitted.rician_sigma is None else Rician()
    own = model.estimate(replace(batch, filler=None, sigma=None))
    assert own is not None
    pixels = sample_pixels(batch.image, _SAMPLE)
    ratio = (_variance(own, pixels) / _variance(fitted, pixels)).sqrt()
    limit = _TOLERATED * (own.error / 2).exp()
    # In a constant image there is nothing for the wrong sigma to harm.
    has_detail = (batch.image != batch.image[..., :1, :1, :1]).flatten(1).any(1)
    differs = has_detail & ((ratio > limit) | (ratio < 1 / limit))
    ratio = ratio.clamp(_SMALLEST_RATIO, 1 / _SMALLEST_RATIO)
    pairs = zip(ratio.tolist(), differs.tolist(), strict=True)
    return [round(each, 3) if is_told else None for each, is_told in pairs]


def _variance(noise: NoiseEstimate, pixels: Tensor) -> Tensor:
    """Return the (B,) variance of white noise that is as hard to remove, at these pixels'
    brightness."""
    if noise.rician_sigma is not None:
        by_nlf = noise.rician_sigma.square().flatten(1).mean(1)
    else:
        by_nlf = noise.nlf_for_counts.at(pixels).mean((1, 2))
    return (by_nlf * noise.white_equivalent.mean(1)).clamp_min(1e-30)
