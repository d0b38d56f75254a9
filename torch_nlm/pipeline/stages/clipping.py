"""Where noise was cut off at black or white, the shift in its mean is taken out of the result."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.batch import ImageBatch, has_any
from ...core.sampling import sample_patches
from ...core.sliding import POINT
from ...core.tiling import tiled
from ...noise import cells, clipping
from ..stage import Context, Stage, any_per_image

_SAMPLE = 2**12


@dataclass(frozen=True, kw_only=True)
class Clipping(Stage):
    """All but the map are (B, C, 2, 1, 1): for black, then white.

    Attributes:
        share: How far pixels pile up at `value`, under white Gaussian noise.
        gap: How far off the nearest other value lies.
        sigma: The noise there. A frame's own comes first.
        factor: On either sigma, by the size of the pile.
    """

    value: Tensor
    share: Tensor
    gap: Tensor
    sigma: Tensor | None = None
    factor: Tensor | None = None
    log_map: Tensor | None = None

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Clipping | None":
        noise = context.noise
        if noise is not None and noise.rician_sigma is not None:
            return None
        value, is_clipped, gap = clipping.find_ends(batch)
        if not context.needs(is_clipped):
            return None
        share, sigma, log_map = is_clipped.to(value.dtype), None, None
        if noise is not None:
            share = share * noise.clipping[..., None, None]
            sigma = noise.calibrated_nlf.at(value).sqrt()
            log_map = noise.log_map if noise.may_have_map else None
        is_active = any_per_image(share)
        return cls(
            is_active=is_active, value=value, share=share, gap=gap, sigma=sigma, log_map=log_map
        )

    def calibrated(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> "Clipping":
        count = min(_SAMPLE, output[0, 0].numel() // 2 + 1)

        def sampled(x: Tensor) -> Tensor:
            return sample_patches(x.detach().expand_as(output), POINT, count)[:, :, None]

        sigma = torch.cat([sampled(self._sigma(before, end)) for end in (0, 1)], 2)
        factor, is_tail = clipping.check_clipped_counts(
            sampled(before.image), sampled(output), self.value, self.gap, sigma
        )
        if before.sigma is not None:  # only a measured one is lowered by the clipping itself
            factor = factor.clamp_max(1)
        return replace(self, share=self.share * is_tail, factor=factor)

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        for end in (0, 1):
            output = self._unclipped(before, output, end)
        return output

    def _sigma(self, batch: ImageBatch, end: int) -> Tensor:
        if batch.sigma is not None:
            return batch.sigma
        assert self.sigma is not None
        sigma = self.sigma[:, :, end, None]
        if self.log_map is not None and has_any(self.log_map):
            return sigma * cells.map_deviation(batch, self.log_map)
        return sigma

    def _unclipped(self, batch: ImageBatch, output: Tensor, end: int) -> Tensor:
        assert self.factor is not None
        value, share, gap, factor = (
            each[:, :, end, None] for each in (self.value, self.share, self.gap, self.factor)
        )
        if not has_any(share):
            return output
        sigma = self._sigma(batch, end)
        share, sigma = share * clipping.is_cut_off(gap, sigma), sigma * factor

        def undo(tile: ImageBatch) -> list[Tensor]:
            limit, part = tile.local(value), tile.local(share)
            return [clipping.unclipped(tile.image, limit, tile.sigma, part, 1 - 2 * end)]

        return tiled(undo, replace(batch, image=output, sigma=sigma), (0, 0, 0))[0]


STAGE = Clipping
