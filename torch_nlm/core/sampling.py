"""Samples of an image's patches, and their covariance."""

import math

import torch
from torch import Tensor

from .checks import Size3
from .sliding import SPACE

_GOLDEN_RATIO = 0.6180339887498949


def _spread(positions: int, count: int, device: torch.device) -> Tensor:
    """About `count` of range(positions): even but unperiodic, and the same when reversed."""
    if count >= positions:
        return torch.arange(positions, device=device)
    half = (count + 1) // 2
    steps = torch.arange(half, device=device, dtype=torch.float64)
    jitter = (steps * _GOLDEN_RATIO + 0.5) % 1
    first = ((steps + jitter) * (positions / (2 * half))).long()
    return torch.cat([first, positions - 1 - first.flip(0)])


def _select(x: Tensor, axis: int, index: Tensor) -> Tensor:
    """By whichever way is quicker on that axis."""
    if axis == 4:
        return x.gather(4, index.expand(*x.shape[:4], -1))
    return x.index_select(axis, index)


def sample_patches(x: Tensor, patch: Size3, count: int) -> Tensor:
    """About `count` of the patches that fit, as (B, C, patch values, patches).

    They lie on a grid that flips and transposes with the image, so what is learnt from them does.
    """
    positions = [n - side + 1 for n, side in zip(x.shape[2:], patch, strict=True)]
    share, wanted = float(count), math.inf
    for done, n in enumerate(sorted(positions)):
        wanted = share ** (1 / (3 - done))
        if n > wanted:
            break
        share /= n
    for axis, side, n in zip(SPACE, patch, positions, strict=True):
        if x.shape[axis] > 1:
            starts = _spread(n, max(1, round(wanted)), x.device)
            index = (torch.arange(side, device=x.device)[:, None] + starts).flatten()
            x = _select(x, axis, index)
    x = x.unflatten(4, (patch[2], -1)).unflatten(3, (patch[1], -1)).unflatten(2, (patch[0], -1))
    return x.permute(0, 1, 2, 4, 6, 3, 5, 7).flatten(5).flatten(2, 4)


def covariance(samples: Tensor, weights: Tensor | None = None) -> Tensor:
    """The float64 covariance of (..., values, samples), with weights of 0 or 1."""
    centred = samples.to(torch.float64, copy=True)
    if weights is None:
        centred -= centred.mean(-1, keepdim=True)
        return centred @ centred.mT / samples.shape[-1]
    weights = weights.double()
    count = weights.sum(-1, keepdim=True).clamp_min(1)
    centred = centred.sub_(centred @ weights.mT / count).mul_(weights)
    return centred @ centred.mT / count
