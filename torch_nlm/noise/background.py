"""Finding the background of a magnitude image, which holds nothing but Rayleigh noise.

Its mean gives sigma however the noise is correlated. That must be right to a few percent, or the
background is left grey.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from ..core.ramps import Ramp
from ..core.sampling import quantiles
from . import blocks
from .rician import RAYLEIGH_MEAN, RAYLEIGH_VARIANCE

_SIDE = 8
_RAYLEIGH_VARIATION = math.sqrt(RAYLEIGH_VARIANCE) / RAYLEIGH_MEAN
# A cell with more than this fraction of zeros was blanked in part.
_MOST_ZEROS = 0.1
# The darkest cells are those at this quantile.
_LOW_QUANTILE = 0.03
_SEARCH_STEPS = 4
# A background cell may differ from the others by this much in its relative mean and in its
# variation.
_MEAN_WIDTH, _VARIATION_WIDTH = 0.15, 0.12
# Noise is unrelated this far apart, even if its resolution was raised fourfold.
_LAG = 4
# Cells this many times as bright as the background form the shoulder of its peak in the histogram.
_SHOULDER = 1.5
# These are the errors of one cell's variation and correlation, and the part that no pooling
# removes.
_VARIATION_ERROR, _CORRELATION_ERROR, _LASTING_ERROR = 0.045, 0.13, 0.03
# A background needs more cells the further its sigma is above the expected one, up to this factor.
_MOST_SURPRISE = 8.0
# Between each pair of limits, belief in the background passes from none to full, or back.
_CELLS = Ramp(3.0, 6.0)
_SHOULDER_CELLS = Ramp(0.6, 1.1)
_ERRORS = Ramp(2.5, 4.0)
_TINY = 1e-30


class Background(NamedTuple):
    """Both fields are (B, C). `belief` is zero if no background was found, and at most one."""

    sigma: Tensor
    belief: Tensor


@torch.no_grad()
def find(batch: ImageBatch, expected: Tensor) -> Background:
    """Find the background.

    `expected` is the (B, C) sigma that the whole image's detail suggests.
    """
    axes = blocks.block_axes(batch)
    if axes is None:
        nothing = batch.image.new_zeros(batch.image.shape[:2])
        return Background(nothing, nothing)
    most = blocks.most_blocks(batch)
    cells = _cells(batch.image, axes, most)
    usable = (cells > 0).to(cells.dtype).mean((3, 4)) > 1 - _MOST_ZEROS
    if batch.valid is not None:
        usable = usable & (_cells(batch.valid, axes, most).amin((3, 4)) > 0)
    means = cells.mean((3, 4))
    powers = cells.square().mean((3, 4))
    plausible = usable * _bell((_variation(means, powers) - _RAYLEIGH_VARIATION) / _VARIATION_WIDTH)
    weights = _darkest_mode(means, usable, plausible)
    count = weights.sum(-1, keepdim=True).clamp_min(_TINY)

    def pooled(each: Tensor) -> Tensor:
        return (weights * each).sum(-1, keepdim=True) / count

    mean, power = pooled(means), pooled(powers)
    semivariance = pooled(_semivariance(cells)).clamp_min(_TINY)

    # Dark tissue passes gradually into brighter tissue, whereas a background stands apart.
    shoulder = (usable * _near(means, _SHOULDER * mean)).sum(-1, keepdim=True) / count
    # An even signal lowers the variation, and an uneven one makes distant pixels alike.
    departure = (_variation(mean, power) - _RAYLEIGH_VARIATION).abs()
    correlation = 1 - semivariance / (power - mean.square()).clamp_min(_TINY)
    errors = torch.maximum(departure / _VARIATION_ERROR, correlation / _CORRELATION_ERROR)
    errors = errors / (count.rsqrt() + _LASTING_ERROR)

    # A dark texture can pass all that in a few cells, and gives far too high a sigma.
    sigma = mean / RAYLEIGH_MEAN
    surprise = (sigma / expected[..., None].clamp_min(_TINY)).clamp(1, _MOST_SURPRISE)
    evidence = count * _distinct_fraction(batch.image, cells) / surprise

    belief = _CELLS.at(evidence)
    belief = belief * (1 - _SHOULDER_CELLS.at(shoulder)) * (1 - _ERRORS.at(errors))
    return Background(sigma[..., 0], belief[..., 0])


def _cells(planes: Tensor, axes: tuple[int, int], most: int) -> Tensor:
    """Cut the sampled blocks into (B, C, n, side, side) cells, which fit beside a head in a
    scan."""
    sample = blocks.cut_blocks(blocks.as_slices(planes, axes), most)
    return blocks.squares(sample, _SIDE)


def _distinct_fraction(image: Tensor, cells: Tensor) -> float:
    """Return the fraction of the cells' pixels that are distinct.

    Blocks overlap in a small image.
    """
    return min(1.0, image[0, 0].numel() / cells[0, 0].numel())


def _variation(mean: Tensor, power: Tensor) -> Tensor:
    """Return the coefficient of variation."""
    return (power - mean.square()).clamp_min(0).sqrt() / mean.clamp_min(_TINY)


def _semivariance(cells: Tensor) -> Tensor:
    down = cells[..., _LAG:, :] - cells[..., :-_LAG, :]
    across = cells[..., _LAG:] - cells[..., :-_LAG]
    return (down.square().mean((3, 4)) + across.square().mean((3, 4))) / 4


def _darkest_mode(means: Tensor, usable: Tensor, plausible: Tensor) -> Tensor:
    """Find the darkest mode by mean shift, and return each cell's weight in it."""
    mode = quantiles(means, (_LOW_QUANTILE,), usable)
    for _ in range(_SEARCH_STEPS):
        weights = plausible * _near(means, mode)
        total = weights.sum(-1, keepdim=True).clamp_min(_TINY)
        mode = (weights * means).sum(-1, keepdim=True) / total
    return weights


def _near(means: Tensor, mode: Tensor) -> Tensor:
    return _bell((means / mode.clamp_min(_TINY) - 1) / _MEAN_WIDTH)


def _bell(x: Tensor) -> Tensor:
    return torch.exp(-x.square() / 2)
