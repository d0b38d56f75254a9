"""Noise models. Pass one, or its name, as `noise` to `denoise`, `Denoise` or `WithNoise`."""

from ..core.profile import NoiseProfile
from .models import Auto, Correlated, Gaussian, PoissonGaussian, Rician

__all__ = [
    "Auto",
    "Correlated",
    "Gaussian",
    "NoiseProfile",
    "PoissonGaussian",
    "Rician",
]
