"""A photograph's own grain and finest texture, which read as faint white noise.

If the noise that was found is that faint, some of what the denoiser removed is put back. The less
it could remove, the more detail the picture has, and the less it costs if that was noise after all.
"""

import torch
from torch import Tensor

from ..core.frame import Frame, Region, has_any
from ..core.ramps import Ramp
from ..core.sampling import sample_patches
from ..core.sliding import POINT
from ..core.tiling import accumulate
from ..noise import quiet
from ..noise.estimate import NoiseEstimate

# Sigma, as a share of the contrast: under the first it may all be grain, and over the second none.
_FAINT = Ramp(0.018, 0.056)
_CONTRAST_SAMPLE = 1024


@torch.no_grad()
def share_to_keep(white: Frame, output: Tensor, found: NoiseEstimate) -> Tensor | None:
    """(B, 1, 1, 1, 1): of the difference between a white frame and its denoised image."""
    sigma = white.noise.flatten()
    is_grain = (1 - _FAINT.at(sigma / _contrast(white))) * (1 - found.colour)
    if not has_any(is_grain):
        return None
    left = (1 - _share_removed(white, output)).clamp_min(0)
    return (is_grain * left).to(output.dtype).view(-1, 1, 1, 1, 1)


def _contrast(frame: Frame) -> Tensor:
    """(B,): from the first to the ninth decile, on average over the channels."""
    count = min(_CONTRAST_SAMPLE, frame.image[0, 0].numel() // 8 + 1)
    values = sample_patches(frame.image, POINT, count).flatten(2).sort(-1).values
    tenth = values.shape[-1] // 10
    return (values[..., -1 - tenth] - values[..., tenth]).mean(1).clamp_min(1e-30)


def _share_removed(white: Frame, output: Tensor) -> Tensor:
    """(B,): of the noise's power."""

    def powers(tile: Frame, inner: Region) -> list[Tensor]:
        counted = quiet.counted(tile).crop(inner)
        removed = counted.image - counted.local(output)
        return [counted.total(removed.square()), counted.total(counted.noise.square())]

    removed, noise = accumulate(powers, white, quiet.with_reach((0, 0, 0)))
    return removed / noise.clamp_min(1e-300)
