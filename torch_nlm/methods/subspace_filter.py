"""The first step of video NL-Bayes (Arias and Morel, 2018): each group of noisy patches is
projected on those of its own principal components that stand above the noise.

It learns what a pilot has lost, such as the aliasing that differs from frame to frame.
"""

import math

import torch
from torch import Tensor

from ..backends.contract import Groups
from ..backends.fallback.groups import add_at, flat_grid, patch_window

# A component is kept if its power is so many times the most that noise gives (Marchenko-Pastur).
_ABOVE_NOISE = 1.4
_SHARPENINGS = 4
# So many stay in a processor's cache. A GPU takes more.
_VALUES_AT_ONCE = {True: 2**18, False: 2**24}


def filter_groups(groups: Groups) -> tuple[Tensor, Tensor]:
    """As `ops.filter_groups`, for one image. The pilot is only what the corrections are from."""
    noisy, pilot, variance, matches, patch = groups
    _, channels, *size = noisy.shape
    pixels, count = math.prod(size), matches.shape[-1]
    inside = flat_grid([torch.arange(side, device=noisy.device) for side in patch], size)
    window = patch_window(groups)
    middle = patch[1] // 2 * size[2] + patch[2] // 2
    edge = (math.sqrt(count) + math.sqrt(len(window))) ** 2
    total, weight = noisy.new_zeros(channels * pixels), noisy.new_zeros(pixels)
    places = (pixels * torch.arange(channels, device=noisy.device)[:, None] + inside).flatten()
    for run in matches[0].split(max(1, _VALUES_AT_ONCE[noisy.is_cpu] // (count * len(window)))):
        index = run[..., None] + places
        patches = noisy.flatten().index_select(0, index.flatten()).view(index.shape)
        threshold = _ABOVE_NOISE * edge * variance.flatten()[run + middle].mean(-1)
        add_at(total, index, _projected(patches, threshold[:, None, None]) * window)
        add_at(weight, index[..., : len(inside)], window[: len(inside)])
    weight = weight.view(variance.shape)
    return total.view(noisy.shape) - weight * pilot, weight


def _projected(patches: Tensor, threshold: Tensor) -> Tensor:
    """G (G + t)^-1 has eigenvalues over a half where the Gram matrix G has them over t. McWeeny's
    purification, P <- 3 P^2 - 2 P^3, drives them to one and the rest to zero."""
    mean = patches.mean(1, keepdim=True)
    centred = patches - mean
    gram = centred @ centred.mT
    identity = torch.eye(gram.shape[-1], device=gram.device, dtype=gram.dtype)
    ridge = threshold + 1e-5 * gram.diagonal(dim1=1, dim2=2).sum(-1)[:, None, None] + 1e-30
    factor = torch.linalg.cholesky_ex(gram / ridge + identity).L
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    projection = identity - root.mT @ root
    for _ in range(_SHARPENINGS):
        square = projection @ projection
        projection = torch.baddbmm(square, square, projection, beta=3, alpha=-2)
    return torch.baddbmm(mean, projection, centred)
