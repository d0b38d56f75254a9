"""The differentiable ops with nothing done in place, so that torch can differentiate them in any
mode and to any order. Under autograd they keep a plane for each search offset."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..contract import Groups, Sides, Window
from .fans import Pairs
from .groups import solved_groups


def window_sums(window: Window) -> tuple[Tensor, Tensor, Tensor]:
    """`differences`, `weight` and `largest` of `Sums`."""
    pairs = Pairs(window, max(window.values.shape[1], window.guide.shape[1]))
    nothing = torch.zeros_like(window.values[:, :1])
    sums = [(torch.zeros_like(window.values), nothing, nothing)] * len(window.searches)
    floor = math.log(torch.finfo(nothing.dtype).tiny) + 1
    for fan in pairs.fans():
        distances, steps = pairs.distances(pairs.guide_steps(fan)), pairs.value_steps(fan)
        for m, search in enumerate(window.searches):
            if (present := pairs.present(fan, search)) is None:
                continue
            exponent = distances * -window.decay[:, m, None, None]
            weights = torch.where(exponent > floor, exponent.clamp_min(floor).exp(), 0) * present
            weights = pairs.average(weights, present)
            differences, weight, largest = sums[m]
            best = weights.max(2).values
            sums[m] = (
                differences + (weights * steps).sum(2),
                weight + weights.sum(2),
                torch.where(best > largest, best, largest),
            )
    differences, weight, largest = (torch.stack(each, 1) for each in zip(*sums, strict=True))
    return differences, weight, largest


def shifted_views(image: Tensor, patch: Sides) -> Iterator[Tensor]:
    """For each position in a patch: its value in every patch that fits, (B, C, ...)."""
    size = [n - side + 1 for n, side in zip(image.shape[2:], patch, strict=True)]
    for z, y, x in itertools.product(*map(range, patch)):
        yield image[:, :, z : z + size[0], y : y + size[1], x : x + size[2]]


def project(image: Tensor, basis: Tensor) -> Tensor:
    views, columns = list(shifted_views(image, basis.shape[3:])), basis.flatten(3).unbind(-1)
    total = sum(column @ view.flatten(2) for column, view in zip(columns, views, strict=True))
    assert isinstance(total, Tensor)
    return total.unflatten(2, views[0].shape[2:])


def filter_groups(groups: Groups) -> Tensor:
    """The weighted sum of the corrections."""
    total = groups.noisy.new_zeros(groups.noisy.numel())
    for run in solved_groups(groups):
        corrections = (run.shift + run.mixing @ run.solved) * run.window
        total = total.index_add(0, run.places.flatten(), corrections.flatten())
    return total.view(groups.noisy.shape)
