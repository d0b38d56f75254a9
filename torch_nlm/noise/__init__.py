"""Noise models. Pass one, or its name, as `noise` to `denoise`, `Denoise` or `WithNoise`."""

from .models import Auto, Correlated, Gaussian, PoissonGaussian, Rician
from .profile import NoiseProfile

__all__ = [
    "Auto",
    "Correlated",
    "Gaussian",
    "NoiseProfile",
    "PoissonGaussian",
    "Rician",
]
