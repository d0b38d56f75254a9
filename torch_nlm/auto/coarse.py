"""Blotches: noise that is stronger at coarse scales than the fine pass was told, and outlasts it.

What is left is removed at half the resolution, where it is nearly white.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.filter import Filter
from ..core.frame import Frame, has_any
from ..core.resizing import enlarged, halved
from ..core.tiling import tiled
from ..noise import blocks, spectrum
from ..noise.estimate import NoiseEstimate
from ..noise.whitening import Balancing
from .levels import fit_level

# How much each band matters at half the resolution.
_BAND_WEIGHTS = (0.5, 0.5, 0, 0, 0, 0, 0)
# The fine pass removes this much of its own level there. This share of the rest is denoised for.
_REMOVED, _SHARE = 0.8, 0.3
_FAINTEST = 0.1


@dataclass(frozen=True)
class CoarsePass:
    """A filter on a halved copy of a frame's denoised image."""

    frame: Frame
    balancing: Balancing
    fitted: Filter
    axes: tuple[int, int]

    def run(self, output: Tensor) -> Tensor:
        return self.corrected(output, self.balancing.forward(halved(output, self.axes)))

    def corrected(self, output: Tensor, balanced: Tensor) -> Tensor:
        """`balanced` is the copy of `output`."""
        denoised = tiled(self.fitted.run, self.frame.with_image(balanced), self.fitted.reach)[0]
        change = self.balancing.backward(denoised, torch.zeros_like(balanced), balanced)
        return output + enlarged(change, output, self.axes)


def denoise(white: Frame, output: Tensor, found: NoiseEstimate) -> tuple[Tensor, CoarsePass | None]:
    axes = blocks.block_axes(tuple(output.shape[2:]))
    relative = spectrum.weighted(found.power, _BAND_WEIGHTS) / found.white_equivalent.clamp_min(
        1e-30
    )
    left = _SHARE * found.colour[:, None] * (relative - _REMOVED).clamp_min(0)
    if axes is None or not has_any(left):
        return output, None
    small = halved(output, axes)
    strongest = left.amax(1, keepdim=True)
    each = torch.maximum(left, _FAINTEST * strongest).clamp_min(1e-30)
    ratio = torch.where(strongest > 0, strongest / each, 1).sqrt()[..., None]
    scale, unscale = (found.axes.mT @ (factor * found.axes) for factor in (ratio, 1 / ratio))
    balancing = Balancing(scale, unscale, small.detach().mean((2, 3, 4), keepdim=True))
    sigma = white.noise * strongest.sqrt().view(-1, 1, 1, 1, 1) / 2
    valid = None if white.valid is None else (halved(white.valid, axes) > 0.5).to(small.dtype)
    frame = replace(white, image=balancing.forward(small), sigma=sigma, valid=valid, blur=None)
    coarser = CoarsePass(frame, balancing, fit_level(frame, "fast"), axes)
    return coarser.corrected(output, frame.image), coarser
