"""Noise that is clipped at black and white, and so no longer has mean zero near them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.frame import Frame
from ..core.sliding import SPACE

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_REACH = 4.0  # in sigmas; further from an end the bias is under 1e-5 sigma


class Clipping(NamedTuple):
    """Per image and channel: the extremes, and whether values pile up at each."""

    black: Tensor
    white: Tensor
    at_black: Tensor
    at_white: Tensor

    @classmethod
    def of(cls, frame: Frame) -> "Clipping":
        image = frame.image.detach()
        black, white = image.amin(SPACE, keepdim=True), image.amax(SPACE, keepdim=True)
        least = max(8, image[0, 0].numel() // 500)
        piles = (
            (image == end).sum(SPACE, keepdim=True, dtype=torch.int32) >= least
            for end in (black, white)
        )
        return cls(black, white, *(pile & (black < white) for pile in piles))

    @property
    def found(self) -> Tensor:
        return (self.at_black | self.at_white).flatten(1).any(1)

    def undo(self, frame: Frame, mean: Tensor, sigma: Tensor) -> Tensor:
        """The signal whose clipped noisy values have this mean."""
        black, white, at_black, at_white = (frame.local(t) for t in self)
        sigma = sigma.clamp_min(1e-12)
        down, up = _bias((mean - black) / sigma), _bias((white - mean) / sigma)
        return mean - sigma * (down * at_black - up * at_white)


def _bias(mean: Tensor) -> Tensor:
    """m - t for the t >= 0 at which max(t + noise, 0) has mean m, by Newton's method."""
    target = mean.clamp(1 / _ROOT_TWO_PI, _REACH)
    signal = target
    for _ in range(3):
        share = torch.special.ndtr(signal)
        signal = (target - torch.exp(-signal.square() / 2) / _ROOT_TWO_PI) / share
    return mean.clamp_max(_REACH) - signal
