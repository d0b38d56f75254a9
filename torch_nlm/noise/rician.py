"""Rician noise, the magnitude of a complex signal with white noise on both parts."""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.frame import Frame
from ..core.sliding import SPACE, box_count, box_sum, cube
from . import white

# z + _LIFT * tanh(z / _KNEE) has a standard deviation within 2% of one at every signal level.
_LIFT, _KNEE = 3.2433, 0.424
_TOP = 20.0


def _stabilise(z: Tensor) -> Tensor:
    return z + _LIFT * torch.tanh(z / _KNEE)


@functools.cache
def _table() -> tuple[list[float], list[float]]:
    """Signal levels, and the mean of the stabilised magnitude at each."""
    signal = _TOP * torch.linspace(0, 1, 200, dtype=torch.float64, device="cpu")[:, None] ** 1.5
    z = torch.linspace(0, _TOP + 8, 2801, dtype=torch.float64, device="cpu")
    density = z * torch.exp(-((z - signal) ** 2) / 2) * torch.special.i0e(z * signal)
    return signal[:, 0].tolist(), (density @ _stabilise(z) / density.sum(1)).tolist()


class RicianTransform:
    """To noise of variance about one, and back to the signal without the magnitude's bias."""

    is_accurate = True

    def __init__(self, sigma: Tensor) -> None:
        self.sigma = sigma.clamp_min(1e-7)

    def forward(self, image: Tensor) -> Tensor:
        return _stabilise(image / self.sigma)

    def exact_inverse(self, stable: Tensor) -> Tensor:
        # Newton's method, from the inner side of the root.
        size = stable.abs()
        z = torch.maximum(size - _LIFT, size / (1 + _LIFT / _KNEE)) * stable.sign()
        for _ in range(6):
            z = z - (_stabilise(z) - stable) / (
                1 + _LIFT / _KNEE * (1 - torch.tanh(z / _KNEE) ** 2)
            )
        return z * self.sigma

    def inverse(self, stable: Tensor) -> Tensor:
        signal, mean = (stable.new_tensor(column) for column in _table())
        # Under about one sigma the mean hardly depends on the signal, so the way back magnifies
        # any noise that is left. There the mean is taken over a wider area.
        faint = ((mean[0] + 0.9 - stable) / 0.5).clamp(0, 1)
        sides = tuple(7 if n > 1 else 1 for n in stable.shape[2:])
        wider = box_sum(stable * faint, sides) / box_sum(faint, sides).clamp_min(1e-6)
        stable = torch.lerp(stable, wider, faint)
        # What remains under half a sigma is more likely noise than signal.
        signal = signal**5 / (signal**4 + 0.5**4)
        inside = stable.clamp(mean[0], mean[-1])
        cell = torch.bucketize(inside.detach().contiguous(), mean[1:-1], out_int32=True)
        slope = signal.diff() / mean.diff()
        return (
            signal[cell] + slope[cell] * (inside - mean[cell]) + (stable - inside).clamp_min(0)
        ) * self.sigma


def estimate(frame: Frame) -> Tensor:
    """(B, C, 1, 1, 1). Where the signal is strong, Rician noise is white noise of the same sigma.
    An image with too little of that is taken for pure noise, whose deviation is 0.655 sigma."""
    image, sides = frame.image.detach(), cube(5, frame.dims)
    overall = white.estimate(frame)
    signal = box_sum(image.mean(1, keepdim=True), sides) / box_count(image, sides)
    strong = (signal > 4.5 * overall.mean(1, keepdim=True)).to(image.dtype)
    strong = strong if frame.valid is None else strong * frame.valid
    inside = white.estimate(replace(frame, valid=strong))
    # Few or scattered strong pixels give an estimate that can't be right.
    plausible = (inside > 0.9 * overall) & (inside < 2 * overall)
    weak = strong.mean(SPACE, keepdim=True) < 0.7
    return torch.where(
        plausible, inside, torch.where(weak, overall / math.sqrt(2 - math.pi / 2), overall)
    )
