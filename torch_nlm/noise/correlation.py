"""Recognising and measuring noise that is correlated between neighbouring pixels or channels."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.channels import mix, root_mean_square
from ..core.dct import dct_matrix
from ..core.frame import Frame
from . import bands
from .bands import HIGH, LOW, MIDDLE, Spectra

_FLAT_SHARE = 0.2
# The filters are tuned for white noise. Given low-pass noise they do best when told its power at
# low frequencies times this.
_ALLOWANCE = 1.3


class Correlation(NamedTuple):
    """Per image.

    Attributes:
        found: Whether the spectrum is that of noise, not of texture under white noise.
        level: The white noise to denoise for.
        blur: The deviation, in pixels, of the Gaussian that would give white noise this spectrum.
        scales: (B, 2, C), the levels at full and half resolution.
    """

    found: Tensor
    level: Tensor
    blur: Tensor
    scales: Tensor


def measure(
    frame: Frame, *, only_if_found: bool, spectra: Spectra | None = None
) -> Correlation | None:
    """None if the images are too small, or if asked for and none of them could qualify.
    `spectra` are those of the frame's own channels, if they are at hand."""
    image, valid = frame.image.detach(), frame.valid
    patch = bands.patch_for(tuple(image.shape[2:]))
    if patch is None or any(
        n < 4 * side for n, side in zip(image.shape[2:], patch, strict=True) if side > 1
    ):
        return None
    if image.shape[1] == 3:
        image, spectra = mix(dct_matrix(3, image)[None], image), None
    fine = Spectra.of(image, valid, patch) if spectra is None else spectra
    power = fine.flat_power((_FLAT_SHARE, 0.05, 0.4))
    high, middle, low = (fine.level(power[0], band) for band in (HIGH, MIDDLE, LOW))
    # Noise that the channels share, as after chroma subsampling. For exact copies see Frame.
    shared = torch.zeros_like(high[:, 0], dtype=torch.bool)
    if image.shape[1] == 3:
        copies = (frame.image == frame.image[:, :1]).flatten(1).all(1)
        shared = (high[:, 0] > 2.5 * high[:, 1:].amax(1)) & ~copies & (low[:, 0] < 1.5 * high[:, 0])
    tilted = low[:, 0] > 1.6 * high[:, 0]
    if only_if_found and not bool((tilted | shared).any()):
        return None

    coarse = Spectra.of(*bands.halved(image, valid, patch), patch)
    lower = coarse.level(coarse.flat_power((_FLAT_SHARE,))[0], LOW)
    # A scene's spectrum keeps rising toward low frequencies, and white noise under it only makes
    # the rise steeper there than higher up. The spectrum of filtered noise levels off.
    levels_off = (low / high)[:, 0] ** 0.4 > (lower / low)[:, 0]
    # Noise is about as strong in the flattest patches as in ordinary ones. Texture isn't.
    even = fine.level(power[2], LOW)[:, 0] < 1.8 * fine.level(power[1], LOW)[:, 0]

    # Texture leaks into the coarse band most. Noise rises no more than a Gaussian spectrum would.
    rise = (low / middle).clamp_min(1)
    lower = torch.minimum(lower, low * rise**0.62)
    level = (
        _ALLOWANCE * (lower[:, 0] * root_mean_square(lower, 1)[:, 0]).sqrt()
        if image.shape[1] == 3
        else root_mean_square(lower, 1)[:, 0]
    )
    level = level * fine.usable.flatten(1).any(1)
    # The bands' mean squared frequencies differ by about 0.055 cycles per pixel, squared.
    blur = (rise[:, 0].log() / (2 * math.pi**2 * 0.055)).sqrt()
    return Correlation(
        (tilted & levels_off & even) | shared, level, blur, torch.stack([low, lower], 1)
    )
