"""Noise that is clipped at black and white, and so no longer has mean zero near them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.frame import Frame
from ..core.sampling import sample_patches
from ..core.sliding import SPACE
from .reading import believed

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_REACH = 4.0  # in sigmas; further from an end the bias is under 1e-5 sigma
_SAMPLE = 2**13
# A pile holds at least this share of the pixels, and this many.
_PILE_SHARE, _PILE_PIXELS = 1 / 500, 8
# In sigmas. A pile that lies this far from the next value is the lowest of a few counts, or fill.
_GAP = (0.25, 0.5)


class End(NamedTuple):
    """Black or white: (B, C, 1, 1, 1) values, whether pixels pile up at them, and how far off the
    nearest other value lies."""

    value: Tensor
    is_piled: Tensor
    gap: Tensor

    def clips(self, sigma: Tensor) -> Tensor:
        """From 0 to 1: whether noise of this level is cut off here."""
        return self.is_piled * (1 - believed(self.gap / sigma.clamp_min(1e-12), _GAP))


def find_ends(frame: Frame) -> tuple[End, End]:
    image = frame.image.detach()
    sample = sample_patches(image, (1, 1, 1), _SAMPLE)[:, :, None]
    least = max(_PILE_PIXELS, _PILE_SHARE * sample.shape[-1])

    def end(value: Tensor) -> End:
        distance = (sample - value).abs_()
        elsewhere = distance.sign()
        others = elsewhere.sum(-1, keepdim=True)
        gap = (distance + (1 - elsewhere) * 1e9).amin(-1, keepdim=True)
        return End(value, (sample.shape[-1] - others >= least) & (others > 0), gap)

    return end(image.amin(SPACE, keepdim=True)), end(image.amax(SPACE, keepdim=True))


def bias(distance: Tensor, sigma: Tensor) -> Tensor:
    """How far clipping has moved a mean that lies this far inside an end."""
    mean = distance / sigma.clamp_min(1e-12)
    # Newton's method for the t >= 0 at which max(t + noise, 0) has that mean.
    target = mean.clamp(1 / _ROOT_TWO_PI, _REACH)
    signal = target
    for _ in range(3):
        share = torch.special.ndtr(signal)
        signal = (target - torch.exp(-signal.square() / 2) / _ROOT_TWO_PI) / share
    return sigma * (mean.clamp_max(_REACH) - signal)
