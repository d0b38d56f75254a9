"""Blotches: noise that is stronger at coarse scales than the fine pass was told, and outlasts it.

What is left is removed at half the resolution, where it is nearly white.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch
from ...core.channels import mix
from ...core.resizing import RESIZING_REACH, enlarged, halved
from ...noise import blocks, spectrum
from ..stage import Context, Halo, Record, Rest, RestHalo, Stage, any_per_image, only_if, per_image
from .balancing import equalising

# How much each band matters at half the resolution.
_BAND_WEIGHTS = (0.5, 0.5, 0, 0, 0, 0, 0)
# The fine pass removes this much of its own level there. This share of the rest is denoised for.
_REMOVED, _SHARE = 0.8, 0.3
_FAINTEST = 0.1
_BRANCH = "coarse"


@dataclass(frozen=True, kw_only=True)
class Blotches(Stage):
    """Holds their sigma as a `share` of the frame's, and the matrices that make it the same in
    every channel and back."""

    share: Tensor
    scale: Tensor
    unscale: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Blotches | None":
        noise = context.noise
        if (
            noise is None
            or context.settings.quality is None
            or not context.needs(noise.correlation)
        ):
            return None
        coarse = spectrum.weighted(noise.power, _BAND_WEIGHTS)
        relative = coarse / noise.white_equivalent.clamp_min(1e-30)
        left = (
            _SHARE
            * (noise.correlation * ~noise.is_decimated)[:, None]
            * (relative - _REMOVED).clamp_min(0)
        )
        strongest = left.amax(1, keepdim=True)
        scale, unscale = equalising(noise.axes, torch.maximum(left, _FAINTEST * strongest))
        share = per_image(strongest.sqrt()) / 2
        return cls(is_active=any_per_image(left), share=share, scale=scale, unscale=unscale)

    def run(
        self, batch: ImageBatch, context: Context, rest: Rest, *, is_new: bool
    ) -> tuple[Stage, Tensor]:
        output = rest(batch, context)
        axes = (3, 4) if ops.is_onnx_export() else blocks.block_axes(batch)
        if axes is None or not (is_new or _BRANCH in context.record):
            return self, output
        small = mix(self.scale, halved(output, axes))
        valid = None if batch.valid is None else (halved(batch.valid, axes) > 0.5).to(small.dtype)
        sigma = batch.sigma if batch.sigma.shape[axes[0]] == 1 else halved(batch.sigma, axes)
        coarse = replace(batch, image=small, sigma=self.share * sigma, valid=valid, blur=None)
        with only_if(self.share, coarse, context):
            denoised = rest(coarse, context.branch(_BRANCH, quality="fast", may_separate=False))
        is_wanted = self.share > 0
        if ops.is_onnx_export():  # whose one graph is for small pictures too
            sides = torch.stack([output.new_full((), output.shape[axis]) for axis in axes])
            is_wanted = is_wanted & (sides.amin(0) >= blocks.SIDE)
        change = torch.where(is_wanted, denoised - small, 0)
        return self, output + enlarged(mix(self.unscale, change), output, axes)

    def halo(self, record: Record, rest: RestHalo) -> Halo:
        coarse = rest(record.get(_BRANCH, {}))
        return rest(record).then(Halo(2 * coarse.reach + RESIZING_REACH, 2 * coarse.period))


STAGE = Blotches
