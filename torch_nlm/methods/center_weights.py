"""Centre weights (Wu, Tracey, Natarajan and Noonan, 2013): how much of the noisy pixel stays."""

from dataclasses import dataclass
from typing import get_args

import torch
from torch import Tensor

from ..core import checks
from ..core.batch import ImageBatch
from ..core.checks import Size, Size3
from ..core.choices import CenterName
from ..core.sliding import box_count, box_sum
from ..sizes import radii, widest
from .smoothing import SMALLEST_H

NAMED = get_args(CenterName)

# Squared residuals are capped at this many variances, so that one can't swamp a running sum.
_LARGEST_RATIO = 1e8
# A total weight well under this counts as nothing to average.
_NO_WEIGHT = {torch.float32: 1e-30, torch.float64: 1e-290}
_OVERWHELMING_WEIGHT = 1e30


@dataclass(frozen=True)
class JamesStein:
    """Shrinkage over a block around each pixel, or over the image if `block` is None."""

    block: Size3 | None
    cap: float = 1.0

    @classmethod
    def checked(cls, block_size: Size | None, max_weight: float, dims: int) -> "JamesStein":
        block = None
        if block_size is not None:
            block = checks.sides("block_size", block_size, dims, checks.MAX_SEARCH)
        return cls(block, checks.number("max_weight", max_weight, most=1))


Center = str | JamesStein


def stein_weight(h: Tensor, sigma: Tensor) -> Tensor:
    """Equation 6: the weight of a patch that differs by its noise alone."""
    variance = sigma.square().mean(1, keepdim=True)
    return torch.exp(-2 * variance / h.clamp_min(SMALLEST_H).square())


def fixed_weight(center: Center, h: Tensor, batch: ImageBatch) -> Tensor:
    """Equations 4 to 6. For the rules that look at the pixel's neighbours it is next to nothing."""
    least = _NO_WEIGHT[h.dtype]
    if center == "stein":
        weight = least + stein_weight(h, batch.sigma)
    else:
        weight = torch.full_like(h, least + (center == "one"))
    # With h = 0 not even an identical patch counts.
    return weight.masked_fill(h == 0, _OVERWHELMING_WEIGHT)


def with_largest(center: Center, fixed: Tensor, largest: Tensor) -> Tensor:
    """Equation 7: under "max" the pixel weighs as much as its best match."""
    return fixed + largest if is_max(center) else fixed


def james_stein_fraction(rule: JamesStein, residual: Tensor, batch: ImageBatch) -> Tensor:
    """Equations 16 and 21: the noisy pixel's weight, p = 1 - (m - 2) sigma^2 / |residual|^2."""
    energy, count = _energy_and_count(residual_energy(residual, batch.sigma), rule.block, batch)
    fraction = 1 - (count - 2).clamp_min_(0) / energy.clamp_min(1e-6)
    return fraction.clamp(0, rule.cap)


def shrink(center: Center, step: Tensor, batch: ImageBatch) -> Tensor:
    """Equations 17 and 19, on the step from the noisy pixel to the average of the others."""
    if not isinstance(center, JamesStein):
        return step
    return torch.addcmul(step, step, james_stein_fraction(center, step, batch), value=-1)


def residual_energy(residual: Tensor, sigma: Tensor) -> Tensor:
    """Squares, in noise variances."""
    return (residual / sigma.clamp_min(1e-12)).square().clamp_max(_LARGEST_RATIO)


def _energy_and_count(
    energy: Tensor, block: Size3 | None, batch: ImageBatch
) -> tuple[Tensor, Tensor]:
    """The sum over each block's valid values, in all channels, and their number."""
    if block is None:
        total, count = batch.total(energy).to(energy.dtype), batch.count().to(energy.dtype)
        return total.view(-1, 1, 1, 1, 1), count.view(-1, 1, 1, 1, 1)
    channels = energy.shape[1]
    if channels > 1:
        energy = energy.sum(1, keepdim=True)
    if batch.valid is None:
        return box_sum(energy, block), channels * box_count(energy, block)
    return box_sum(energy * batch.valid, block), channels * box_sum(batch.valid, block)


def checked(center: object) -> Center:
    if isinstance(center, JamesStein) or (isinstance(center, str) and center in NAMED):
        return center
    raise ValueError(
        f"center must be one of {', '.join(map(repr, NAMED))}, "
        f"an LJSCenterWeight or a JSCenterWeight, got {center!r}"
    )


def is_max(center: Center) -> bool:
    return isinstance(center, str) and center == "max"


def is_fixed(center: Center) -> bool:
    """Whether the weight doesn't depend on the pixels."""
    return isinstance(center, str) and center != "max"


def needs_sigma(center: Center) -> bool:
    return isinstance(center, JamesStein) or center == "stein"


def family(center: Center) -> str:
    """Centre weights whose best h is about the same."""
    if isinstance(center, JamesStein):
        return "james-stein"
    return "one" if center == "one" else "other"


def reach(centers: list[Center]) -> Size3 | None:
    """How far the furthest of them looks; None for the whole image."""
    reaches: list[Size3] = [(0, 0, 0)]
    for center in centers:
        if isinstance(center, JamesStein):
            if center.block is None:
                return None
            reaches.append(radii(center.block))
    return widest(reaches)
