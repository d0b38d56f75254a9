"""Noise power by frequency band, measured in the flat patches of an image.

Patches are chosen on one half of their DCT coefficients and measured on the other half. For any
stationary Gaussian noise the halves are nearly independent, so the choice doesn't bias the result.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

from ..core.checks import Size3
from ..core.dct import patch_dct
from ..core.frame import Frame
from .white import noisy_patches

# Radial frequencies, in sixteenths of a cycle per pixel.
LOW, MIDDLE, HIGH = (2.0, 4.0), (4.0, 6.0), (7.0, math.inf)
_CHOSEN_ON = (0.5, 6.0)
_FEWEST_PATCHES = 1000


def patch_for(size: Size3) -> Size3 | None:
    """The patch to analyse, or None if the image is too small to tell noise from texture."""
    long = [n >= 12 for n in size]
    patch = tuple((8 if sum(long) == 2 else 4) if is_long else 1 for is_long in long)
    positions = math.prod(n - side + 1 for n, side in zip(size, patch, strict=True))
    return patch if sum(long) >= 2 and positions >= _FEWEST_PATCHES else None


def halved(image: Tensor, valid: Tensor | None, patch: Size3) -> tuple[Tensor, Tensor | None]:
    """Half the resolution, scaled so that white noise keeps its level."""
    step = [2 if side > 1 else 1 for side in patch]
    smaller = avg_pool3d(image, step) * math.sqrt(math.prod(step))
    return smaller, None if valid is None else avg_pool3d(valid, step).floor()


class Spectra(NamedTuple):
    """Sampled patches: `power` is (B, C, coefficients, n); `means` and `usable` are (B, C, n)."""

    power: Tensor
    means: Tensor
    usable: Tensor
    radius: Tensor
    odd: Tensor

    @classmethod
    def of(cls, image: Tensor, valid: Tensor | None, patch: Size3, count: int = 4096) -> "Spectra":
        patches, usable = noisy_patches(image, valid, patch, count)
        means = patches.mean(2)
        power = (patch_dct(patch, image) @ (patches - means[:, :, None])).square_()
        orders = torch.cartesian_prod(*(torch.arange(side, device=image.device) for side in patch))
        radius = (orders * 8 / orders.new_tensor(patch)).norm(dim=1)
        return cls(power, means, usable, radius, orders.sum(1) % 2 == 1)

    def band(self, limits: tuple[float, float], odd: bool | None = None) -> Tensor:
        """Which coefficients lie in a band, and in one half if given."""
        inside = (self.radius >= limits[0]) & (self.radius < limits[1])
        return inside if odd is None else inside & (self.odd == odd)

    def energy(self, coefficients: Tensor) -> Tensor:
        """Each patch's mean power in those coefficients."""
        return (coefficients.to(self.power.dtype) / coefficients.sum()) @ self.power

    def flat_power(self, shares: tuple[float, ...]) -> Tensor:
        """(shares, B, C, coefficients): the mean power in those shares of the flattest patches."""
        usable = self.usable.to(self.power.dtype)
        count = usable.sum(-1, keepdim=True)
        typical = ((self.power[..., ::4] + 1e-20).log_() @ usable[..., ::4, None]).squeeze(-1)
        typical = (typical / usable[..., ::4].sum(-1, keepdim=True).clamp_min(1)).exp()
        halves = []
        for odd in (False, True):
            roughness = (
                (self.band(_CHOSEN_ON, not odd) / typical)[:, :, None] @ self.power
            ).squeeze(2)
            roughness = roughness.masked_fill(~self.usable, math.inf)
            ends = torch.cat([(share * count).long() for share in shares], -1)
            limits = roughness.sort(-1).values.gather(-1, ends.clamp_max(roughness.shape[-1] - 1))
            chosen = (roughness[..., None] <= limits[:, :, None]) * usable[..., None]
            halves.append(self.power @ chosen / chosen.sum(2, keepdim=True).clamp_min(1))
        return torch.where(self.odd[:, None], halves[1], halves[0]).movedim(-1, 0)

    def level(self, power: Tensor, limits: tuple[float, float]) -> Tensor:
        """The white noise with the geometric mean of `flat_power` over a band."""
        inside = self.band(limits).to(power.dtype)
        return ((power + 1e-30).log() @ inside / (2 * inside.sum())).exp()


def spectra_of(frame: Frame) -> Spectra | None:
    """None if the images are too small."""
    patch = patch_for(tuple(frame.image.shape[2:]))
    return None if patch is None else Spectra.of(frame.image.detach(), frame.valid, patch)
