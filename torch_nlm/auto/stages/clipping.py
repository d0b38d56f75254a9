"""Where noise was cut off at black or white, the shift in its mean is taken out of the result."""

from dataclasses import dataclass, replace

from torch import Tensor

from ...core.frame import Frame, has_any
from ...core.tiling import tiled
from ...noise import blocks, clipping
from ..stage import Context, Stage, any_per_image, per_image


@dataclass(frozen=True, kw_only=True)
class Clipping(Stage):
    """All but the map are (B, C, 2, 1, 1): for black, then white.

    Attributes:
        share: How far pixels pile up at `value`, under white noise.
        gap: How far off the nearest other value lies.
        sigma: The noise there. A frame's own comes first.
    """

    value: Tensor
    share: Tensor
    gap: Tensor
    sigma: Tensor | None = None
    log_map: Tensor | None = None

    @classmethod
    def measure(cls, frame: Frame, context: Context) -> "Clipping | None":
        noise = context.noise
        if noise is not None and noise.rician_sigma is not None:
            return None
        value, is_piled, gap = clipping.find_ends(frame)
        if not context.needs(is_piled):
            return None
        share, sigma, log_map = is_piled.to(value.dtype), None, None
        if noise is not None:
            share = share * per_image(noise.whiteness)
            sigma = noise.calibrated_law.at(value).sqrt()
            log_map = None if frame.is_piece else noise.log_map
        is_active = any_per_image(share)
        return cls(
            is_active=is_active, value=value, share=share, gap=gap, sigma=sigma, log_map=log_map
        )

    def inverse(self, before: Frame, after: Frame, output: Tensor) -> Tensor:
        for end in (0, 1):
            output = self._unclipped(before, output, end)
        return output

    def _unclipped(self, frame: Frame, output: Tensor, end: int) -> Tensor:
        value, share, gap = (x[:, :, end, None] for x in (self.value, self.share, self.gap))
        sigma = frame.sigma
        if sigma is None:
            assert self.sigma is not None
            sigma = self.sigma[:, :, end, None]
        share = share * clipping.is_cut_off(gap, sigma)
        if not has_any(share):
            return output
        if self.log_map is not None and has_any(self.log_map):
            sigma = sigma * blocks.map_deviation(frame, self.log_map)

        def undo(tile: Frame) -> list[Tensor]:
            limit, part = tile.local(value), tile.local(share)
            return [clipping.unclipped(tile.image, limit, tile.noise, part, 1 - 2 * end)]

        return tiled(undo, replace(frame, image=output, sigma=sigma), (0, 0, 0))[0]


STAGE = Clipping
