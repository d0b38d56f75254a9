"""The coarse-scale pass, for noise that is stronger at low frequencies than the filter assumed.

What the fine pass has left of that noise is nearly white at half the resolution.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch
from ...core.channels import equalising_matrices, mix
from ...methods.pyramid import enlarged, halved
from ...noise import blocks, spectrum
from ..base import Context, Measurements, Transform, per_image

# How much each band of the spectrum matters at half the resolution.
_BAND_WEIGHTS = (0.5, 0.5, 0, 0, 0, 0, 0)
# The fine pass removes this fraction of the variance that it assumed. The coarse pass is run for
# the following fraction of the rest.
_REMOVED, _FILTERED = 0.8, 0.3
# A channel counts as having at least this fraction of the strongest one's variance.
_FAINTEST = 0.1


@dataclass(frozen=True)
class CoarseScale(Transform):
    """Halves the output of the fine pass. The inverse adds the coarse pass's change to it.

    `sigma_ratio` is the coarse sigma over the fine one. The (B, C, C) matrices give every channel
    that sigma, and undo that.
    """

    needed_for = "correlated"

    sigma_ratio: Tensor
    scale: Tensor
    unscale: Tensor

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "CoarseScale | None":
        noise = context.known_noise
        coarse = spectrum.weighted(noise.power, _BAND_WEIGHTS)
        relative = coarse / noise.white_equivalent.clamp_min(1e-30)
        weight = _FILTERED * (noise.correlation * ~noise.is_decimated)[:, None]
        variance = weight * (relative - _REMOVED).clamp_min(0)
        # Unless the noise is decimated, this step nearly always has work, so it is worth no wait.
        asks = variance.is_cpu or "long correlation" in context.traits
        if context.settings.quality is None or (asks and not context.needs(variance)):
            return None
        strongest = variance.amax(1, keepdim=True)
        matrices = equalising_matrices(noise.axes, torch.maximum(variance, _FAINTEST * strongest))
        return cls(per_image(strongest.sqrt()) / 2, *matrices)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        axes = halved_axes(batch)
        assert axes is not None
        image = mix(self.scale, halved(batch.image, axes))
        valid = None if batch.valid is None else (halved(batch.valid, axes) > 0.5).to(image.dtype)
        sigma = batch.sigma if batch.sigma.shape[axes[0]] == 1 else halved(batch.sigma, axes)
        return replace(batch, image=image, sigma=self.sigma_ratio * sigma, valid=valid, blur=None)

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        fine, axes, is_used = before.image, halved_axes(before), self.sigma_ratio > 0
        assert axes is not None
        if ops.is_onnx_export():  # Its one graph also serves pictures that are too small.
            sides = torch.stack([fine.new_full((), fine.shape[axis]) for axis in axes])
            is_used = is_used & (sides.amin(0) >= blocks.SIDE)
        change = torch.where(is_used, output - after.image, 0)
        return fine + enlarged(mix(self.unscale, change), fine, axes)


def halved_axes(batch: ImageBatch) -> tuple[int, int] | None:
    """Return the two axes to halve, or None if the image is too small for a coarse scale."""
    return (3, 4) if ops.is_onnx_export() else blocks.block_axes(batch)
