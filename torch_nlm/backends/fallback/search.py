"""Whole-image search that drops candidates as features are added."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .sliding import budget


def smallest(distances: Tensor, count: int) -> Tensor:
    """The positions of the `count` smallest in each row, in order. Ties go to the earlier one."""
    return distances.argsort(dim=-1, stable=True)[..., :count].sort(-1).values


def pruned_search(
    coordinates: Tensor,
    start: Tensor,
    first: int,
    keep: Sequence[int],
    matches: Tensor,
    distances: Tensor,
) -> None:
    batch, queries = start.shape
    run = max(1, budget(coordinates) // (batch * keep[0]))
    ranks = torch.arange(keep[0], device=start.device)
    for lo in range(0, queries, run):
        hi = min(lo + run, queries)
        own = torch.arange(first + lo, first + hi, device=start.device)[:, None]
        labels = start[:, lo:hi, None] + ranks
        labels += labels >= own
        total = coordinates.new_zeros(labels.shape)
        for stage, feature in enumerate(coordinates.unbind(1)):
            theirs = feature.gather(1, labels.flatten(1)).view(labels.shape)
            total += (theirs - feature[:, first + lo : first + hi, None]).square()
            if stage < len(keep) and keep[stage] < labels.shape[-1]:
                kept = smallest(total, keep[stage])
                labels, total = labels.gather(-1, kept), total.gather(-1, kept)
        matches[:, lo:hi], distances[:, lo:hi] = labels, total
