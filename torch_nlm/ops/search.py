"""Whole-image search with pruning. See nlm_search in csrc/nlm.h."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import backends
from ..backends.contract import MAX_STAGES
from .registry import define, expect, expect_real


def pruned_search(
    coordinates: Tensor, start: Tensor, first: int, keep: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """The matches of points `first`, `first + 1`, ... and their distances, without gradients."""
    return _search(coordinates.detach(), start, first, list(keep))


def _allocate(
    coordinates: Tensor, start: Tensor, first: int, keep: list[int]
) -> tuple[Tensor, Tensor]:
    expect_real("coordinates", coordinates, 3)
    batch, features, points = coordinates.shape
    expect("start", start, (batch, start.shape[-1]), coordinates, torch.int64)
    stages_fit = 1 <= len(keep) <= min(features, MAX_STAGES)
    if not stages_fit or keep != sorted(keep, reverse=True) or keep[-1] < 1 or keep[0] >= points:
        raise ValueError(f"keep must fall from under {points}, a step per feature, got {keep}")
    if not 0 <= first <= points - start.shape[1]:
        raise ValueError(f"the queries must be among the {points} points, got first={first}")
    shape = (*start.shape, keep[-1])
    return start.new_empty(shape), coordinates.new_empty(shape)


def _compute(
    coordinates: Tensor, start: Tensor, first: int, keep: list[int]
) -> tuple[Tensor, Tensor]:
    out = _allocate(coordinates, start, first, keep)
    if start.numel():
        backends.select(start.device).pruned_search(coordinates, start, first, keep, *out)
    return out


_search = define(
    "pruned_search(Tensor coordinates, Tensor start, int first, int[] keep) -> (Tensor, Tensor)",
    _allocate,
    _compute,
)
