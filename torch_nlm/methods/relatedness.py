"""Measuring whether the channels of an image, or the slices of a volume, show the same scene."""

from itertools import product

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.ramps import Ramp
from ..core.sampling import sample_patches
from ..core.sliding import SPACE

SIDE, _MOST_PATCHES = 12, 200
# A channel is filtered jointly as its relatedness to any other passes between these limits.
_RELATED = Ramp(0.4, 0.48)
# Fewer pixels than this show too little, and a batch of crops would pay for any one of them.
_FEWEST_PIXELS = 64**2
# These limits are for the scene's power between neighbours along one axis, over the larger of the
# other two. From the first, slices are blended in, and from the second their result stands alone.
_THICKNESS = Ramp(1.2, 3.0)
# Power below this many noise variances is lost in the error of sigma.
_LEAST_POWER, _CUBES = 0.1, 2**14
# What varies no more than this, as noise makes it, is no evidence of a difference.
_BY_CHANCE = 0.1
# Patches with more detail than this many noise variances all have the same weight.
_CLEAR_DETAIL = 3.0


def separation(batch: ImageBatch) -> Tensor | None:
    """Return the (B, C) weight of filtering each channel alone, or None if there is no telling."""
    size = batch.image.shape[2:]
    if batch.image.shape[1] == 1 or min(size[1:]) < SIDE or size.numel() < _FEWEST_PIXELS:
        return None
    return 1 - _RELATED.at(of_channels(batch))


def slice_thickness(batch: ImageBatch) -> Tensor:
    """Return the (B, 3) weight of filtering slices across each axis. At most one is above zero."""
    image = batch.image.detach()
    if min(image.shape[2:]) < 2:
        return image.new_zeros(len(image), 3)
    cubes = sample_patches(image, (2, 2, 2), _CUBES).unflatten(2, (2, 2, 2))
    counted = torch.ones_like(cubes[:, 0, 0, 0, 0])
    if batch.valid is not None:
        counted = sample_patches(batch.valid, (2, 2, 2), _CUBES).amin(2)[:, 0]
    counted = counted / counted.sum(-1, keepdim=True).clamp_min(1)
    variance = batch.sigma.detach().square().mean((1, 2, 3, 4))
    powers = []
    for axis in SPACE:
        between = (cubes.diff(dim=axis).square().mean((1, 2, 3, 4)) * counted).sum(-1) / 2
        powers.append((between - variance).clamp_min(0) + _LEAST_POWER * variance + 1e-30)
    power = torch.stack(powers, 1)
    return _THICKNESS.at(power / torch.maximum(power.roll(1, 1), power.roll(2, 1)))


def of_channels(batch: ImageBatch) -> Tensor:
    """Return (B, C) values near one if another channel has the same detail and edges, else near
    zero.

    The less there is to see, the higher they are.
    """
    count = min(_MOST_PATCHES, batch.image[0, 0].numel() // SIDE**2 + 1)
    sigma = batch.sigma.detach().square().mean(SPACE).sqrt().clamp_min(1e-12)
    patches = sample_patches(batch.image.detach(), (1, SIDE, SIDE), count) / sigma[..., None, None]
    # These are sums of 2x2 pixels and of 4x4, scaled so that their noise has a variance of one.
    fine = patches.unflatten(2, (6, 2, 6, 2)).sum((3, 5)) / 2
    detail, edges = _detail_and_edges(ops.rows(fine, 2, 3))
    both = _correlations(detail.flatten(2)) + _correlations(edges.flatten(2))
    both.diagonal(dim1=1, dim2=2).zero_()
    return both.amax(-1) / 2 + edges[0, 0].numel() ** -0.5


@ops.pointwise
def _detail_and_edges(fine: list[Tensor]) -> tuple[Tensor, Tensor]:
    """From 6x6 values, stack the detail of their 2x2 sums, and each quarter's log energy."""

    def squares(side: int) -> list[list[Tensor]]:
        corners = product(range(0, 6, side), repeat=2)
        within = list(product(range(side), repeat=2))
        return [[fine[6 * (top + y) + left + x] for y, x in within] for top, left in corners]

    detail = _centred([ops.total(square) / 2 for square in squares(2)])
    size = (_energy(detail) + _CLEAR_DETAIL).sqrt()
    # Each patch's mean is removed, so that pictures which are both calm at the top don't seem
    # related.
    edges = _centred([_energy(_centred(quarter)).clamp_min(1).log() for quarter in squares(3)])
    return ops.stacked([each / size for each in detail], 2), ops.stacked(edges, 2)


def _centred(values: list[Tensor]) -> list[Tensor]:
    mean = ops.mean(values)
    return [each - mean for each in values]


def _energy(detail: list[Tensor]) -> Tensor:
    """Return the variance of nine values whose mean has been removed."""
    return (ops.dot(detail, detail) / 8).clamp_max(1e30)


def _correlations(values: Tensor) -> Tensor:
    """Return the (B, C, C) absolute correlations of (B, C, n) values."""
    products = values @ values.mT / values.shape[-1]
    own = products.diagonal(dim1=1, dim2=2)
    return _correlation(products, own, own[:, None])


@ops.pointwise
def _correlation(product: Tensor, one: Tensor, other: Tensor) -> Tensor:
    return (product.abs() + _BY_CHANCE) / (one.sqrt() * other.sqrt() + _BY_CHANCE)
