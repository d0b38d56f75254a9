"""Finding hot pixels, dead pixels and fireflies, which are lone values that no noise explains."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch, valid_without
from ..core.sliding import mirror
from ..core.tiling import tiled
from .level_function import Knots, NoiseLevelFunction, variance_at

# An outlier lies beyond its neighbours by this many times their own spread.
_SPREADS = 3.0
_FROM_THE_MIDDLE = _SPREADS + 0.5
# It must also lie this many sigmas away to be masked. A camera's noise has long tails, and whatever
# is masked of them stays as specks. On the long side of skewed noise, each unit of skew adds
# `_BY_SKEW` sigmas.
_SIGMAS, _BY_SKEW = 8.0, 4.0
# Before sigma is known, the limit is in mean steps between pixels, which are at least about as
# large as the noise.
_STEPS = 6.0

REACH = 1

_Pick = Callable[[Tensor, Tensor], Tensor]


def kept(batch: ImageBatch, nlf: NoiseLevelFunction, skew: Tensor) -> Tensor:
    """Return the batch's `valid`, with zeros where any channel has an outlier.

    Each slice is searched alone. If the batch has a sigma, that is a factor on the sigma of `nlf`.
    """
    planes = {"image": batch.image.detach(), "factor": batch.sigma, "valid": batch.valid}
    limits = {"spreads": _FROM_THE_MIDDLE, "sigmas": _SIGMAS, "by_skew": _BY_SKEW}
    noise = {"brightness": nlf.brightness, "variance": nlf.variance, "skew": skew}
    if (fused := ops.run_fused("find_outliers", **planes, **noise, **limits)) is not None:
        return fused

    def in_tile(tile: ImageBatch) -> list[Tensor]:
        own_nlf = NoiseLevelFunction(*(tile.local_images(part) for part in nlf))
        squares = _around(mirror(tile.image.detach(), (0, 1, 1)))
        factor = 1.0 if tile.sigma is None else tile.sigma
        return [_is_outlier(squares, own_nlf.knots(), factor, tile.local_images(skew))]

    is_outlier = tiled(in_tile, batch, (0, REACH, REACH))[0].amax(1, keepdim=True) > 0
    return valid_without(batch, is_outlier)


def excess(x: Tensor) -> Tensor:
    """Return each outlier's distance from the middle of its neighbours, and zero for other pixels.

    The result lacks the outermost pixels of the last two axes. The highest and the lowest neighbour
    are ignored, since they may be outliers too. Among equal neighbours nothing is an outlier,
    because that is how a single photon looks.
    """
    return _excess(_around(x))


def _around(x: Tensor) -> list[Tensor]:
    return ops.rows(x.unfold(-2, 3, 1).unfold(-2, 3, 1), -2, -1)


@ops.pointwise
def _excess(square: list[Tensor]) -> Tensor:
    centre, neighbours = square[4], square[:4] + square[5:]
    upper = _runner_up(neighbours, torch.maximum, torch.minimum)
    lower = _runner_up(neighbours, torch.minimum, torch.maximum)
    spread, distance = upper - lower, centre - (upper + lower) * 0.5
    return torch.where((distance.abs() > _FROM_THE_MIDDLE * spread) & (spread > 0), distance, 0)


def _runner_up(values: list[Tensor], better: _Pick, worse: _Pick) -> Tensor:
    best, second = better(*values[:2]), worse(*values[:2])
    for value in values[2:]:
        best, second = better(best, value), better(second, worse(best, value))
    return second


@ops.pointwise
def _is_outlier(square: list[Tensor], nlf: Knots, factor: Tensor | float, skew: Tensor) -> Tensor:
    centre, distance = square[4], _excess(square)
    # Photon noise has a long tail, so a spike is measured by the noise at its own height.
    variance = variance_at(nlf, centre - distance.clamp_max(0))
    sigmas = _SIGMAS + _BY_SKEW * skew.abs() * (skew * distance > 0)
    return distance.square() > (sigmas * factor).square() * variance


def are_serious(excess: Tensor, cleaned: Tensor) -> Tensor:
    """Judge from (B, C, n, side, side) blocks whether each image is worth searching in full."""
    step = cleaned.diff(dim=-1).abs().mean((3, 4)) + cleaned.diff(dim=-2).abs().mean((3, 4))
    return (excess.abs().amax((3, 4)) > _STEPS / 2 * step).flatten(1).any(1)
