"""Hot pixels, dead pixels and fireflies: lone values that no noise level explains."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.frame import Frame
from ..core.sliding import mirror
from ..core.tiling import tiled
from .law import VarianceLaw

# How far beyond its neighbours an outlier lies, in their own spread.
_SPREADS = 3.0
# And in sigmas, if it is to be masked.
_SIGMAS = 5.0
# The same in mean steps between pixels, which are about as large as the noise or larger.
_STEPS = 6.0

_Pick = Callable[[Tensor, Tensor], Tensor]


def find(frame: Frame, law: VarianceLaw) -> Tensor:
    """(B, 1, D, H, W): True where any channel has an outlier. Each slice is searched alone."""

    def in_tile(tile: Frame) -> list[Tensor]:
        image = tile.image.detach()
        distance = excess(mirror(image, (0, 1, 1)))
        own_law = VarianceLaw(*(tile.local_images(part) for part in law))
        # Photon noise has a long tail, so a spike is measured by the noise at its own height too.
        variance = torch.maximum(own_law.at(image - distance), own_law.at(image))
        return [(distance.square() > _SIGMAS**2 * variance).to(image.dtype)]

    return tiled(in_tile, frame, (0, 1, 1))[0].amax(1, keepdim=True) > 0


def excess(x: Tensor) -> Tensor:
    """For the pixels inside a rim of one on the last two axes: an outlier's distance from the
    middle of its neighbours, and zero for any other pixel.

    The highest and lowest neighbour are passed over, since they may be outliers too. Among equal
    neighbours nothing is an outlier: that is how a single photon looks.
    """
    above, centre, below = x[..., :-2, :], x[..., 1:-1, :], x[..., 2:, :]
    high, low = torch.maximum(above, below), torch.minimum(above, below)
    # Each column of three, sorted.
    top, bottom = torch.maximum(high, centre), torch.minimum(low, centre)
    median = torch.clamp(centre, low, high)
    upper = _second_of_eight(top, median, high, low, torch.maximum, torch.minimum)
    lower = _second_of_eight(bottom, median, low, high, torch.minimum, torch.maximum)
    spread = upper - lower
    distance = centre[..., 1:-1] - lower.add_(upper).mul_(0.5)
    is_far = torch.sub(distance.abs(), spread, alpha=_SPREADS + 0.5).sign_().clamp_min_(0)
    return distance.mul_(is_far).mul_(spread.sign_())


def _second_of_eight(
    first: Tensor,
    second: Tensor,
    own_first: Tensor,
    own_second: Tensor,
    better: _Pick,
    worse: _Pick,
) -> Tensor:
    """The runner-up among the columns to either side, and the pixels above and below."""
    left, right = first[..., :-2], first[..., 2:]
    best = better(left, right)
    runner_up = better(worse(left, right), better(second[..., :-2], second[..., 2:]))
    runner_up = better(runner_up, own_second[..., 1:-1])
    return better(runner_up, worse(best, own_first[..., 1:-1]))


def are_serious(excess: Tensor, cleaned: Tensor) -> Tensor:
    """Per image, from (B, C, n, side, side) blocks: whether it is worth searching all of it."""
    step = cleaned.diff(dim=-1).abs().mean((3, 4)) + cleaned.diff(dim=-2).abs().mean((3, 4))
    return (excess.abs().amax((3, 4)) > _STEPS / 2 * step).flatten(1).any(1)
