"""The ops that ONNX can hold, in few of its standard operators and for images of any size.

Nothing here depends on a size's value. A row of the search window is one tensor, so the graph grows
with the window's side, and the memory at run time does too.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...sizes import radii, widest
from ..contract import Sides, Window
from .sliding import zero_pad


def window_sums(window: Window) -> tuple[Tensor, Tensor, Tensor]:
    """`differences`, `weight` and `largest` of `Sums`."""
    values, guide = window.values, window.guide
    valid = torch.ones_like(values[:, :1]) if window.valid is None else window.valid
    reach = radii(widest(window.searches))
    shifted = [_across(each, reach) for each in (values, guide, valid)]
    values, guide, valid = (each[:, :, None] for each in (values, guide, valid))
    rows: list[list[tuple[Tensor, Tensor, Tensor]]] = [[] for _ in window.searches]
    for z, y in itertools.product(*(range(-r, r + 1) for r in reach[:2])):
        far_values, far_guide, far_valid = (_row(each, z, y, reach) for each in shifted)
        squares = (far_guide - guide).square().sum(1, keepdim=True)
        distances, steps = _box_sums(squares, window.taps), far_values - values
        present = far_valid * valid
        for m, search in enumerate(window.searches):
            if abs(z) > search[0] // 2 or abs(y) > search[1] // 2:
                continue
            offsets = range(-reach[2], reach[2] + 1)
            counted = [abs(x) <= search[2] // 2 and (z, y, x) != (0, 0, 0) for x in offsets]
            pairs = present if all(counted) else present * present.new_tensor(counted).view(-1, 1, 1, 1)
            weights = (distances * -window.decay[:, m, None, None]).exp() * pairs
            if math.prod(window.aggregate) > 1:
                means = [[1 / side] * side for side in window.aggregate]
                weights = _box_sums(zero_pad(weights, radii(window.aggregate)), means) * pairs
            rows[m].append(((weights * steps).sum(2), weights.sum(2), weights.amax(2)))
    members = [[torch.stack(each) for each in zip(*member, strict=True)] for member in rows]
    totals = [(steps.sum(0), weights.sum(0), peaks.amax(0)) for steps, weights, peaks in members]
    differences, weight, largest = (torch.stack(each, 1) for each in zip(*totals, strict=True))
    return differences, weight, largest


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


def _box_sums(x: Tensor, taps: Sequence[Sequence[float]]) -> Tensor:
    """Over every box that fits. Not by a convolution, which ONNX Runtime lacks in float64."""
    for axis, weights in zip((-3, -2, -1), taps, strict=True):
        parts = [_inner(x, axis, at, len(weights) - 1) for at in range(len(weights))]
        terms = [part if tap == 1 else part * tap for part, tap in zip(parts, weights, strict=True)]
        x = sum(terms[1:], terms[0])
    return x


def project(image: Tensor, basis: Tensor) -> Tensor:
    patches = image[:, :, None]
    for axis, side in zip((-1, -2, -3), basis.shape[:2:-1], strict=True):
        patches = torch.cat([_inner(patches, axis, at, side - 1) for at in range(side)], 2)
    features = basis.flatten(2) @ patches.flatten(1, 2).flatten(2)
    return features.unflatten(2, patches.shape[3:])
