"""Matching patches, and the Wiener filter of each group as batched algebra (docs/maths.md)."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..contract import NO_MATCH, Groups, Matching, Sides
from .search import smallest
from .sliding import budget

_RIDGE = {torch.float32: 1e-6, torch.float64: 1e-14}


def flat_grid(axes: list[Tensor], size: Sides) -> Tensor:
    """The flat indices of a grid, given its (..., n) positions along each axis."""
    z, y, x = axes
    return (
        (z[..., None, None] * size[1] + y[..., None, :, None]) * size[2] + x[..., None, None, :]
    ).flatten(-3)


def match_patches(matching: Matching, matches: Tensor) -> None:
    pilot, references, patch, _, centres = matching[:5]
    region = [w + p - 1 for w, p in zip(matching.window, patch, strict=True)]
    if centres is None:
        centres = references[None, :, None].expand(len(pilot), -1, -1)
    values = pilot.shape[:2].numel() * matching.windows * math.prod(region)
    run = max(1, budget(pilot) // values)
    for lo in range(0, len(references), run):
        own = references[lo : lo + run, None]
        around = [_compared(matching, own, each) for each in centres[:, lo : lo + run].split(1, 2)]
        candidates, distances = (torch.cat(parts, -1) for parts in zip(*around, strict=True))
        chosen = smallest(distances.masked_fill_(candidates == own, -1), matches.shape[-1])
        matches[:, lo : lo + run] = candidates.gather(-1, chosen)
        if matching.flat > 0:
            matches[:, lo : lo + run].masked_fill_(_are_flat(matching, own), NO_MATCH)


def _middle(patch: Sides, size: Sides) -> int:
    """From a patch's first pixel."""
    return (patch[0] // 2 * size[1] + patch[1] // 2) * size[2] + patch[2] // 2


def _are_flat(matching: Matching, own: Tensor) -> Tensor:
    """(B, n, 1), for (n, 1) references."""
    pilot, patch, size = matching.pilot, matching.patch, matching.pilot.shape[2:]
    assert matching.variance is not None
    inside = flat_grid([torch.arange(side, device=pilot.device) for side in patch], size)
    patches = pilot.flatten(2)[:, :, own + inside]
    detail = (patches - patches[..., :1]).var(-1, correction=0, keepdim=True).sum(1)
    return detail < matching.flat * matching.variance.flatten(1)[:, own + _middle(patch, size)]


def _compared(matching: Matching, own: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """The patches of the windows around (B, n, 1) centres, and their distances from `own`."""
    pilot, patch, window = matching.pilot, matching.patch, matching.window
    size, planes = pilot.shape[2:], pilot.flatten(2)
    region = [w + p - 1 for w, p in zip(window, patch, strict=True)]
    ranges = [
        [torch.arange(n, device=pilot.device) for n in sides] for sides in (patch, window, region)
    ]
    at = (centres // (size[1] * size[2]), centres // size[2] % size[1], centres % size[2])
    corner = [
        (a - w // 2).clamp(0, n - r) for a, w, n, r in zip(at, window, size, region, strict=True)
    ]
    candidates, around = (
        flat_grid([c + r for c, r in zip(corner, each, strict=True)], size) for each in ranges[1:]
    )
    others = planes.gather(2, around.flatten(1)[:, None].expand(-1, planes.shape[1], -1))
    others = others.unflatten(2, (len(own), *region))
    for axis, side in enumerate(window, start=3):
        others = others.unfold(axis, side, 1)
    mine = planes[:, :, own + flat_grid(ranges[0], size)]
    distances = planes.new_zeros(len(planes), len(own), *window)
    for i, (z, y, x) in enumerate(itertools.product(*map(range, patch))):
        distances += (others[:, :, :, z, y, x] - mine[..., i, None, None, None]).square_().sum(1)
    return candidates, distances.flatten(2)


class _Solved(NamedTuple):
    """A run of groups, each a (patches, values) matrix, on the way to their corrections. The
    window that they are put back with is zero for an empty group."""

    places: Tensor
    window: Tensor
    centred: Tensor
    residual: Tensor
    shift: Tensor
    factor: Tensor
    solved: Tensor
    mixing: Tensor


def solved_groups(groups: Groups) -> Iterator[_Solved]:
    noisy, pilot, variance, matches, patch = groups
    batch, channels, *size = pilot.shape
    count, pixels, device = matches.shape[-1], math.prod(size), pilot.device
    inside = flat_grid([torch.arange(side, device=device) for side in patch], size)
    places = (torch.arange(channels, device=device)[:, None] * pixels + inside).flatten()
    middle, window = _middle(patch, size), patch_window(groups)
    images = torch.arange(batch, device=device).view(-1, 1, 1) * pixels
    identity = torch.eye(count, device=device, dtype=pilot.dtype)
    noisy, pilot, variance = (t.flatten() for t in (noisy, pilot, variance))
    for run in matches.split(max(1, budget(pilot) // (batch * count * len(places))), 1):
        is_used = run[..., :1] != NO_MATCH
        run = run * is_used
        index = (images * channels + run)[..., None] + places
        patches = pilot[index]
        residual = noisy[index] - patches
        shift = residual.mean(2, keepdim=True) / 2
        residual = residual - shift
        centred = patches - patches[:, :, :1]
        centred = centred - centred.mean(2, keepdim=True)
        mu = variance[images + run + middle].sum(-1)[..., None, None]
        ridge = mu + _RIDGE[pilot.dtype] * centred.square().sum((2, 3), keepdim=True) + 1e-30
        factor = torch.linalg.cholesky_ex(centred @ centred.mT + ridge * identity).L
        solved = torch.cholesky_solve(centred, factor)
        mixing = residual @ centred.mT - mu * identity
        own_window = window * is_used[..., None]
        yield _Solved(index, own_window, centred, residual, shift, factor, solved, mixing)


def patch_window(groups: Groups) -> Tensor:
    """Patches count a little more at their middle when they are put back."""
    pilot = groups.pilot
    window = pilot.new_ones(pilot.shape[1])
    for side in groups.patch:
        t = (2 * torch.arange(side, device=pilot.device).to(pilot.dtype) - (side - 1)) / max(
            side - 1, 1
        )
        window = torch.outer(window, 1 - 0.55 * t * t).flatten()
    return window


def add_at(target: Tensor, index: Tensor, values: Tensor) -> None:
    # On a GPU index_put_ sorts, and so adds in a fixed order; on a CPU index_add_ does.
    flat, index, values = target.view(-1), index.flatten(), values.expand(index.shape).flatten()
    if target.device.type == "cpu":
        flat.index_add_(0, index, values)
    else:
        flat.index_put_((index,), values, accumulate=True)


def filter_groups(groups: Groups, total: Tensor, weight: Tensor) -> None:
    area, pixels = math.prod(groups.patch), weight[0].numel()
    total.zero_()
    weight.zero_()
    for run in solved_groups(groups):
        add_at(total, run.places, (run.shift + run.mixing @ run.solved) * run.window)
        first = run.places[..., :area]
        in_weight = first // (pixels * total.shape[1]) * pixels + first % pixels
        add_at(weight, in_weight, run.window[..., :area])


def filter_groups_backward(groups: Groups, grad: Tensor, noisy: Tensor, pilot: Tensor) -> None:
    """Add the gradients of `total` to `noisy` and `pilot`. Matches and variances are constants."""
    grad = grad.flatten()
    for run in solved_groups(groups):
        outer = grad[run.places] * run.window
        of_mixing = outer @ run.solved.mT
        of_right_side = torch.cholesky_solve(run.mixing.mT @ outer, run.factor)
        of_gram = -of_right_side @ run.solved.mT
        of_ridge = (
            2 * _RIDGE[grad.dtype] * of_gram.diagonal(dim1=2, dim2=3).sum(-1)[..., None, None]
        )
        of_centred = (
            of_mixing.mT @ run.residual + of_right_side + (of_gram + of_gram.mT) @ run.centred
        )
        of_centred += of_ridge * run.centred
        of_residual = of_mixing @ run.centred
        of_residual += (outer - of_residual).mean(2, keepdim=True) / 2
        add_at(noisy, run.places, of_residual)
        add_at(pilot, run.places, of_centred - of_centred.mean(2, keepdim=True) - of_residual)
