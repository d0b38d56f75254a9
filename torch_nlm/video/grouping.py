"""Filtering groups of patches that are sought along the motion, in the frames on either side."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import ops
from ..backends.contract import Groups
from ..methods import subspace_filter
from ..methods.rotation import MATCHED
from . import flow as flows
from .designs import GroupPass
from .planes import CELL

# From frame to frame the grid of references moves by this many rows and columns, so that over some
# frames the groups cover every pixel alike.
_DRIFT = (3, 5)


@dataclass(frozen=True)
class Grouped:
    """A frame with white noise, as (1, C, H, W) planes in whole cells.

    Attributes:
        pilot: Its estimate, which each pass moves toward its own result.
        independent: From 0 to 1: how far its noise is unlike that of other frames. A pass that
            learns would take what they share for the scene.
        back: The flow to the frame before, if the shot has one.
    """

    noisy: Tensor
    variance: Tensor
    pilot: Tensor
    independent: Tensor
    back: Tensor | None


def grouped(frames: Iterable[Grouped], run: GroupPass) -> Iterator[Grouped]:
    """Run one pass.

    It reads a whole window ahead, since later groups still reach back to a frame.
    """
    size, numbers = 2 * run.reach + 1, itertools.count()
    window: list[Grouped] = []
    # Each frame of the window has the sums of its corrections, with their weights as a last
    # channel.
    sums: list[Tensor] = []

    def add_groups(places: range) -> None:
        for at in places:
            more = _sums(window, at, next(numbers), run).unbind(2)
            sums[:] = [*map(torch.add, sums, more), *more[len(sums) :]]

    # At a shot's ends the window keeps its size, and the references are off its middle.
    waiting = 0
    for frame in frames:
        if len(window) == size:
            yield _finished(window.pop(0), sums.pop(0), run)
        window.append(frame)
        waiting += 1
        if len(window) == size:
            add_groups(range(size - waiting, run.reach + 1))
            waiting = run.reach
    if len(window) == 1:
        yield window.pop()
        return
    add_groups(range(len(window) - waiting, len(window)))
    while window:
        yield _finished(window.pop(0), sums.pop(0), run)


def _finished(frame: Grouped, sums: Tensor, run: GroupPass) -> Grouped:
    corrections, weights = sums[:, :-1], sums[:, -1:].clamp_min(1e-3)
    corrections = corrections * frame.independent if run.learns else corrections
    return replace(frame, pilot=frame.pilot.addcdiv(corrections, weights, value=run.weight))


def _sums(window: list[Grouped], at: int, number: int, run: GroupPass) -> Tensor:
    """Return the (1, C + 1, frames, H, W) sums of the groups whose references lie in one frame."""
    planes = [(each.noisy, each.pilot, each.variance) for each in window]
    noisy, pilot, variance = (torch.stack(each, 2) for each in zip(*planes, strict=True))
    height, width = pilot.shape[3:]
    side = run.patch[pilot.shape[1] > 1]
    patch = (min(run.depth, len(window)), min(side, height), min(side, width))
    rows, columns = (
        _line(length - own, min(run.stride, own), number * drift, pilot.device)
        for length, own, drift in zip((height, width), patch[1:], _DRIFT, strict=True)
    )
    centres = _trajectories(window, at, rows, columns, patch)
    centres = centres[..., : len(window) - patch[0] + 1].contiguous()
    search = (1, min(run.search, height - patch[1] + 1), min(run.search, width - patch[2] + 1))
    count = min(run.group, centres.shape[-1] * search[1] * search[2])
    references = centres[0, :, min(at, centres.shape[-1] - 1)].contiguous()
    matches = ops.match_patches(pilot[:, :MATCHED], references, patch, search, count, centres)
    if run.learns:
        return _learnt(Groups(noisy, pilot, variance, matches, patch))
    parts = [
        ops.filter_groups(Groups(own, its_pilot, variance, matches, patch))
        for own, its_pilot in zip(noisy.split(MATCHED, 1), pilot.split(MATCHED, 1), strict=True)
    ]
    return torch.cat([*(total for total, _ in parts), parts[0][1]], 1)


def _learnt(groups: Groups) -> Tensor:
    """Filter only the channels' mean. The rest would add more noise to learn from than detail."""
    channels = groups.noisy.shape[1]
    noisy, pilot = (each.mean(1, keepdim=True) for each in groups[:2])
    of_mean = groups._replace(noisy=noisy, pilot=pilot, variance=groups.variance / channels)
    total, weight = subspace_filter.filter_groups(of_mean)
    return torch.cat([*[total] * channels, weight], 1)


def _line(last: int, stride: int, shift: int, device: torch.device) -> Tensor:
    """Return a shifted grid of places, which includes 0 and `last`."""
    start = shift % stride
    return torch.arange(start - stride * (start > 0), last + stride, stride, device=device).clamp(
        0, last
    )


def _trajectories(
    window: list[Grouped], at: int, rows: Tensor, columns: Tensor, patch: tuple[int, ...]
) -> Tensor:
    """Return the (1, references, frames) flat indices at which each patch lies in every frame."""
    height, width = window[at].noisy.shape[2:]
    like = window[at].noisy
    backward = [each.back for each in window[at:0:-1] if each.back is not None]
    forward = [flows.inverted(each.back) for each in window[at + 1 :] if each.back is not None]
    still = like.new_zeros(1, 2, height // CELL, width // CELL)
    before, after = (list(flows.accumulated(each)) for each in (backward, forward))
    steps = torch.cat([*reversed(before), still, *after])
    steps = steps[:, :, (rows + patch[1] // 2) // CELL][..., (columns + patch[2] // 2) // CELL]
    steps = (CELL * steps).round().long()
    x = (columns + steps[:, 0]).clamp(0, width - patch[2])
    y = (rows[:, None] + steps[:, 1]).clamp(0, height - patch[1])
    frames = torch.arange(len(window), device=like.device).view(-1, 1, 1)
    return ((frames * height + y) * width + x).flatten(1).T[None]
