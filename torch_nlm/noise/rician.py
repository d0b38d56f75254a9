"""Rician noise, the magnitude of a complex signal with white noise on both parts."""

import math

import torch
from torch import Tensor

from ..core.constants import cached
from ..core.sliding import box_sum
from .level_function import NoiseLevelFunction

# z + _LIFT * tanh(z / _KNEE) has a standard deviation within 2% of one at every signal level.
_LIFT, _KNEE = 3.2433, 0.424
_TOP = 20.0
# A faint signal is averaged over a box of this side.
FAINT_SIDE = 7
_SMALLEST_SIGMA = 1e-7
# These are the moments of pure noise, in sigmas.
RAYLEIGH_MEAN, RAYLEIGH_VARIANCE = math.sqrt(math.pi / 2), 2 - math.pi / 2


def sigma_from(nlf: NoiseLevelFunction) -> Tensor:
    """Estimate the (B, C) sigma from the magnitude's noise level function.

    Where the signal is strong the variance is sigma squared, and toward pure noise it falls to 43%
    of that.
    """
    variance = nlf.variance.amax(-1, keepdim=True)
    for _ in range(4):
        strength = (nlf.brightness / variance.sqrt()).clamp_min(RAYLEIGH_MEAN)
        fraction = 1 - (1 - RAYLEIGH_VARIANCE) * (RAYLEIGH_MEAN / strength) ** 2.6
        weights = fraction.square()
        variance = (weights * nlf.variance / fraction).sum(-1, keepdim=True)
        variance = variance / weights.sum(-1, keepdim=True)
    return variance[..., 0].sqrt()


def stabilise(image: Tensor, sigma: Tensor) -> Tensor:
    """Transform a magnitude so that its noise has a variance of about one."""
    return _lifted(image / sigma.clamp_min(_SMALLEST_SIGMA))


def stabilising_slope(image: Tensor, sigma: Tensor) -> Tensor:
    sigma = sigma.clamp_min(_SMALLEST_SIGMA)
    return (1 + _LIFT / _KNEE * (1 - torch.tanh(image / sigma / _KNEE).square())) / sigma


def signal_from(stable: Tensor, sigma: Tensor, table: Tensor) -> Tensor:
    """Map a denoised stabilised magnitude to the signal, without the magnitude's bias."""
    signal, mean = table
    # Below about one sigma the mean hardly depends on the signal, so the inverse magnifies any
    # noise that is left. There the mean is taken over a wider area.
    faint = ((mean[0] + 0.9 - stable) / 0.5).clamp(0, 1)
    sides = tuple(FAINT_SIDE if n > 1 else 1 for n in stable.shape[2:])
    wider = box_sum(stable * faint, sides) / box_sum(faint, sides).clamp_min(1e-6)
    stable = torch.lerp(stable, wider, faint)
    # What remains under half a sigma is more likely noise than signal.
    signal = signal**5 / (signal**4 + 0.5**4)
    inside = stable.clamp(mean[0], mean[-1])
    cell = torch.bucketize(inside.detach().contiguous(), mean[1:-1], out_int32=True)
    slope = signal.diff() / mean.diff()
    in_sigmas = signal[cell] + slope[cell] * (inside - mean[cell]) + (stable - inside).clamp_min(0)
    return in_sigmas * sigma.clamp_min(_SMALLEST_SIGMA)


def _lifted(z: Tensor) -> Tensor:
    return z + _LIFT * torch.tanh(z / _KNEE)


@cached
def table_of_means(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return two rows: signal levels, and the mean of the stabilised magnitude at each."""
    signal = _TOP * torch.linspace(0, 1, 200, dtype=torch.float64, device="cpu")[:, None] ** 1.5
    z = torch.linspace(0, _TOP + 8, 2801, dtype=torch.float64, device="cpu")
    density = z * torch.exp(-((z - signal) ** 2) / 2) * torch.special.i0e(z * signal)
    table = torch.stack([signal[:, 0], density @ _lifted(z) / density.sum(1)])
    return table.to(dtype).to(device, non_blocking=True)
