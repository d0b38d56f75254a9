"""The ops that ONNX can hold, in few of its standard operators and for images of any size.

Nothing here depends on a size's value. A row of the search window is one tensor, so the graph grows
with the window's side, and the memory at run time does too.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import conv3d

from ...sizes import radii, widest
from ..contract import Sides, Window
from .sliding import zero_pad

# How a row's differences, weight and largest weight join those of the rows before.
_JOINS: tuple[Callable[..., Tensor], ...] = (torch.add, torch.add, torch.maximum)


def window_sums(window: Window, *, largest: bool) -> tuple[Tensor, Tensor, Tensor]:
    """`differences`, `weight` and `largest` of `Sums`."""
    values, guide = window.values, window.guide
    valid = torch.ones_like(values[:, :1]) if window.valid is None else window.valid
    reach = radii(widest(window.searches))
    shifted = [_across(each, reach) for each in (values, guide, valid)]
    values, guide, valid = (each[:, :, None] for each in (values, guide, valid))
    # From here on the members lie where the channels did.
    rates, width = -window.decay[:, :, None], 2 * reach[2] + 1
    patch_sums = _box_sums(window.taps, width, values)
    means = _box_sums([[1 / side] * side for side in window.aggregate], width, values)
    totals: list[Tensor] = []
    for z, y in itertools.product(*(range(-r, r + 1) for r in reach[:2])):
        far_values, far_guide, far_valid = (_row(each, z, y, reach) for each in shifted)
        distances = patch_sums((far_guide - guide).square().sum(1, keepdim=True))
        counted = [
            [_is_in(search, (z, y, x - reach[2])) for x in range(width)]
            for search in window.searches
        ]
        pairs = far_valid * valid
        if not all(map(all, counted)):
            pairs = pairs * pairs.new_tensor(counted).view(-1, width, 1, 1, 1)
        weights = (distances * rates).exp() * pairs
        if math.prod(window.aggregate) > 1:
            padded = zero_pad(weights, radii(window.aggregate))
            weights = torch.cat([means(member) for member in padded.split(1, 1)], 1) * pairs
        weights = weights[:, :, None]
        sums = [(weights * (far_values - values)[:, None]).sum(3), weights.sum(3)]
        sums += [weights.amax(3)] if largest else []
        totals = [join(*both) for join, *both in zip(_JOINS, totals, sums, strict=False)] or sums
    return totals[0], totals[1], totals[2] if largest else totals[1][:, :, :0]


def _is_in(search: Sides, offset: Sides) -> bool:
    return any(offset) and all(abs(n) <= side // 2 for n, side in zip(offset, search, strict=True))


def _across(x: Tensor, reach: Sides) -> Tensor:
    """(B, C, offsets, D, H, W): what each pixel sees along its row. D and H stay padded."""
    padded = zero_pad(x, reach)
    return torch.stack([_inner(padded, -1, at, 2 * reach[2]) for at in range(2 * reach[2] + 1)], 2)


def _row(shifted: Tensor, z: int, y: int, reach: Sides) -> Tensor:
    return _inner(_inner(shifted, -3, reach[0] + z, 2 * reach[0]), -2, reach[1] + y, 2 * reach[1])


def _inner(x: Tensor, axis: int, start: int, fewer: int) -> Tensor:
    """From `start`, and shorter by so many."""
    if not fewer:
        return x
    return x[(..., slice(start, start - fewer or None), *[slice(None)] * (-1 - axis))]


def _box_sums(
    taps: Sequence[Sequence[float]], width: int, like: Tensor
) -> Callable[[Tensor], Tensor]:
    """Weighted sums over every box that fits, of (B, 1, offsets, D, H, W)."""
    if all(len(axis) == 1 for axis in taps):
        return lambda x: x
    box = [[[z * y * x for x in taps[2]] for y in taps[1]] for z in taps[0]]
    kernel = like.new_tensor([[box]] * width)
    bias = like.new_zeros(width)  # the one that the exporter would make up has the wrong shape
    return lambda x: conv3d(x[:, 0], kernel, bias, groups=width)[:, None]


def project(image: Tensor, basis: Tensor) -> Tensor:
    patches = image[:, :, None]
    for axis, side in zip((-1, -2, -3), basis.shape[:2:-1], strict=True):
        patches = torch.cat([_inner(patches, axis, at, side - 1) for at in range(side)], 2)
    features = basis.flatten(2) @ patches.flatten(1, 2).flatten(2)
    return features.unflatten(2, patches.shape[3:])
