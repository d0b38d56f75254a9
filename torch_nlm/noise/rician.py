"""Rician noise, the magnitude of a complex signal with white noise on both parts."""

import functools

import torch
from torch import Tensor

from ..core import sigma as white
from ..core.frame import Frame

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
            z = z - (_stabilise(z) - stable) / (1 + _LIFT / _KNEE * (1 - torch.tanh(z / _KNEE) ** 2))
        return z * self.sigma

    def inverse(self, stable: Tensor) -> Tensor:
        signal, mean = (stable.new_tensor(column) for column in _table())
        inside = stable.clamp(mean[0], mean[-1])
        cell = torch.bucketize(inside.detach().contiguous(), mean[1:-1], out_int32=True)
        slope = signal.diff() / mean.diff()
        return (signal[cell] + slope[cell] * (inside - mean[cell]) + (stable - inside).clamp_min(0)) * self.sigma


def estimate(frame: Frame) -> Tensor:
    """(B, C, 1, 1, 1): the sigma at which the stabilised noise has variance one."""
    sigma = white.estimate(frame)
    for _ in range(3):
        sigma = sigma * white.estimate(frame.with_image(RicianTransform(sigma).forward(frame.image.detach())))
    return sigma
