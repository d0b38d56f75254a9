"""Centre weights (Wu, Tracey, Natarajan and Noonan, 2013): how much of the noisy pixel stays."""

from dataclasses import dataclass

import torch
from torch import Tensor

from . import checks
from .checks import Size, Size3
from .frame import Frame
from .sliding import box_count, box_sum, radii

NAMED = ("one", "zero", "max", "stein")

# Squared residuals are capped at this many variances, so that one can't swamp a running sum.
_LARGEST_RATIO = 1e8


@dataclass(frozen=True)
class JamesStein:
    """Shrinkage over a block around each pixel, or over the image if `block` is None."""

    block: Size3 | None
    cap: float = 1.0

    @classmethod
    def checked(cls, block_size: Size | None, max_weight: float, dims: int) -> "JamesStein":
        block = (
            None
            if block_size is None
            else checks.sides("block_size", block_size, dims, checks.MAX_SEARCH)
        )
        return cls(block, checks.number("max_weight", max_weight, most=1))

    @property
    def reach(self) -> Size3 | None:
        return None if self.block is None else radii(self.block)

    def share(self, residual: Tensor, frame: Frame) -> Tensor:
        """The noisy pixel's share p = 1 - (m - 2) sigma^2 / |residual|^2 (Wu's 16 and 21)."""
        ratio = (residual / frame.noise.clamp_min(1e-12)).square().clamp_max(_LARGEST_RATIO)
        channels = residual.shape[1]
        if self.block is None:
            energy, count = (
                t.to(ratio.dtype).view(-1, 1, 1, 1, 1) for t in (frame.total(ratio), frame.count())
            )
        else:
            ratio = ratio if channels == 1 else ratio.sum(1, keepdim=True)
            if frame.valid is None:
                count = channels * box_count(ratio, self.block)
            else:
                ratio = ratio * frame.valid
                count = channels * box_sum(frame.valid, self.block)
            energy = box_sum(ratio, self.block)
        return (1 - (count - 2).clamp_min_(0) / energy.clamp_min(1e-6)).clamp(0, self.cap)


def constant_weight(center: str, h: Tensor, frame: Frame) -> Tensor | float:
    """The weight of the centre pixel, for the rules that don't look at its neighbours."""
    if center != "stein":
        return float(center == "one")
    variance = frame.noise.square().mean(1, keepdim=True)
    return torch.exp(-2 * variance / h.square())
