"""Estimating each channel's noise as what the others can't predict, and the signal's subspace.

This follows HySime (Bioucas-Dias and Nascimento, 2008). It holds for noise that is independent
between channels, and needs several times as many channels as the scene has components.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.constants import constant
from ..core.sampling import quantiles, sample_patches

_SQUARE = (1, 2, 2)
# The subspace is found on this many squares, and the noise is checked on about this many of those.
_MOST_SQUARES, _CHECKED = 2**12, 2**9
# A component counts if its variance is this far above the most that noise gives (Marchenko-Pastur).
_ABOVE_EDGE = 1.03
_HAAR = ((1, 1, 1, 1), (1, -1, 1, -1), (1, 1, -1, -1), (1, -1, -1, 1))
# A scene has more of its power at the coarse scale than noise has, so detail has only this weight.
_DETAIL = 0.3
# At least this fraction of a channel counts as lying outside the subspace.
_LEAST_OUTSIDE = 1e-3
# A spike is this many times the median magnitude of the finest detail, over about this many
# squares.
_SPIKE, _TYPICAL_OF = 12.0, 2**7
# This is the median of a squared normal variable.
_MEDIAN_SQUARE = 0.455
# This ridge, relative to a channel's variance, keeps the covariance of identical channels
# invertible.
_RIDGE = 1e-10


class Subspace(NamedTuple):
    """Of one image.

    Attributes:
        mean, sigma: (C,). Sigma is zero for a channel that is constant.
        axes: (rank, C): orthonormal rows, strongest first, for the channels divided by sigma.
        correlation: Of the noise between neighbouring pixels.
        shared_noise: The most white noise that a component has, if that is most of its variance.
            It is one if no channels share their noise.
        spiky: The mean number of channels in which a square has a spike.
    """

    mean: Tensor
    sigma: Tensor
    axes: Tensor
    correlation: Tensor
    shared_noise: Tensor
    spiky: Tensor


def squares_of(batch: ImageBatch) -> Tensor:
    """Sample (C, 4, n) squares of two by two pixels from one image, in float64.

    Squares that are masked, or constant in every channel, are left out.
    """
    image = batch.image.detach()
    if image[0, 0].numel() > 4 * _MOST_SQUARES:
        squares = sample_patches(image, _SQUARE, _MOST_SQUARES)[0]
        valid = (
            None if batch.valid is None else sample_patches(batch.valid, _SQUARE, _MOST_SQUARES)[0]
        )
    else:
        squares, valid = _tiles(image), None if batch.valid is None else _tiles(batch.valid)
    is_usable = (squares[:, 0] != squares[:, 3]).any(0)
    if valid is not None:
        is_usable &= valid[0].amin(0) > 0
    return ops.in_float64(squares if is_usable.all() else squares[..., is_usable])


def _tiles(image: Tensor) -> Tensor:
    height, width = (length - length % 2 for length in image.shape[3:])
    corners = [image[0, ..., y:height:2, x:width:2] for y in (0, 1) for x in (0, 1)]
    return torch.stack(corners, 1).flatten(2)


def find(squares: Tensor, given: Tensor | None) -> Subspace:
    """Find the noise and the subspace. `given` is the (C,) sigma, if it is known."""
    squares, spiky = _without_spikes(squares)
    count, mean = squares.shape[-1], squares.mean((1, 2))
    haar = constant(squares.device, squares.dtype, _HAAR) / 2
    bands = (haar @ squares).transpose(0, 1)
    bands[0] -= 2 * mean[:, None]  # The other bands hold none of the mean.
    coarse, *edges, finest = bands @ bands.mT / count
    is_live = finest.diagonal() > _RIDGE * coarse.diagonal()
    if given is None:
        variance = _unpredictable(finest, ops.mean([*edges, finest]), count, is_live)
    else:
        variance = ops.in_float64(given).square()
        is_live = is_live & (variance > 0)
    scale = torch.where(is_live, variance.rsqrt(), 0)
    total = 1 + 3 * _DETAIL
    covariance = (coarse + _DETAIL * ops.total([*edges, finest])) / total
    powers, axes = ops.eigenvectors(covariance * scale * scale[:, None])
    rank = _rank(powers, count * total**2 / (1 + 3 * _DETAIL**2))
    sigma = torch.where(is_live, 1 / scale, 0)
    checked = squares[..., :: count // _CHECKED | 1] - mean[:, None, None]
    white = (checked * scale[:, None, None]).flatten(1).float()
    components = axes[:rank].float() @ white
    residual = torch.addmm(white, axes[:rank].T.float(), components, alpha=-1).view(checked.shape)
    return Subspace(
        mean,
        sigma,
        axes[:rank],
        _correlation(residual),
        _shared_noise(components.unflatten(1, (4, -1)), powers[:rank]),
        spiky,
    )


def _without_spikes(squares: Tensor) -> tuple[Tensor, Tensor]:
    """Replace a square by its median where it has a spike that few other channels have.

    The second result is the mean number of spikes in a square.
    """
    size = _finest_size(*squares.unbind(1))
    sample = size[:, :: size.shape[1] // _TYPICAL_OF | 1]
    size = size / quantiles(sample, (0.5,), sample).clamp_min(1e-30)
    is_spike = (size > _SPIKE) & (size.clamp_max(_SPIKE).mean(0) < _SPIKE / 4)
    if is_spike.any():
        squares = squares.clone()
        each = squares.mT
        each[is_spike] = quantiles(each[is_spike], (0.5,))
    return squares, is_spike.sum() / is_spike.shape[1]


@ops.pointwise
def _finest_size(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    return (a - b - c + d).abs()


def _unpredictable(finest: Tensor, detail: Tensor, count: int, is_live: Tensor) -> Tensor:
    """Estimate each channel's variance from the covariance of all the detail, and of the finest.

    The finest holds less of what only one channel shows, but has fewer samples.
    """
    variances = []
    for covariance, samples in ((detail, 3 * count), (finest, count)):
        ridge = torch.diag(torch.where(is_live, _RIDGE * covariance.diagonal(), 1))
        variance = 1 / torch.linalg.inv(covariance + ridge).diagonal()
        variance = variance * samples / (samples - len(covariance))
        # The other channels' noise has spoilt the prediction of what they share.
        scale = torch.where(is_live, variance.rsqrt(), 0)
        powers, axes = ops.eigenvectors(covariance * scale * scale[:, None])
        rank = _rank(powers, samples)
        outside = axes[rank:].square()
        variances.append(
            variance
            * (powers[rank:] @ outside + _LEAST_OUTSIDE)
            / (outside.sum(0) + _LEAST_OUTSIDE)
        )
    return torch.minimum(variances[0], variances[1] * (1 + math.sqrt(2 / count)))


def _rank(powers: Tensor, samples: float) -> int:
    edge = _ABOVE_EDGE * (1 + math.sqrt(len(powers) / samples)) ** 2
    return max(1, int((powers > edge).sum()))


def _correlation(residual: Tensor) -> Tensor:
    """Return the correlation along the rows or along the columns, whichever is larger."""
    corner, right, below, _ = residual.unbind(1)
    both = torch.stack([(corner * right).sum(), (corner * below).sum()])
    return both.abs().amax() / corner.square().sum().clamp_min(1e-30)


def _shared_noise(components: Tensor, powers: Tensor) -> Tensor:
    a, b, c, d = components.unbind(1)
    finest = quantiles((a - b - c + d).square() / 4, (0.5,))[:, 0] / _MEDIAN_SQUARE
    return torch.where(finest > powers / 2, finest, 1).amax()
