"""Whole-image search (Orchard, Ebrahimi and Wong, 2008) and the average over its matches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..backends.contract import MAX_STAGES
from . import checks, pca
from .center import JamesStein, constant_weight
from .checks import Size, Size3
from .frame import Frame
from .plan import Plan
from .recipe import Planner, Recipe
from .sigma import dct_matrix
from .sliding import mirror, radii
from .window import NO_WEIGHT, POINT, decay_of, pooled, projected_patches

SELECTIONS = ("svd", "mean-gradient")
MAX_CANDIDATES = 2**16

# How many matches are held at once.
_CHUNK = {"cpu": 2**19, "other": 2**24}
# Mahmoudi and Sapiro's tests: on means as a share of the mean, and on gradients in radians.
_MEAN_TOLERANCE = 0.1
_ANGLE_TOLERANCE = math.pi / 4


@dataclass(frozen=True)
class Search:
    """See `SVDNLM`."""

    patch: Size3
    budget: int | None
    matches: int
    components: int | None
    drop: float
    selection: str

    @classmethod
    def checked(
        cls,
        dims: int,
        patch_size: Size,
        budget: int | None,
        matches: int,
        components: int | None,
        drop: float,
        selection: str,
    ) -> "Search":
        checks.choice("spatial_dims", dims, (2, 3))
        checks.choice("selection", selection, SELECTIONS)
        return cls(
            checks.sides("patch_size", patch_size, dims),
            None if budget is None else checks.integer("budget", budget),
            checks.integer("matches", matches, most=MAX_CANDIDATES),
            None if components is None else checks.integer("components", components),
            checks.number("drop", drop, most=1),
            selection,
        )

    def schedule(self, points: int, features: int) -> list[int]:
        """How many candidates stay after each coefficient: the most that the budget pays for."""
        if self.budget is None:
            if points > MAX_CANDIDATES:
                raise ValueError(
                    f"budget=None compares all pairs, so x must have at most the limit of "
                    f"{MAX_CANDIDATES} pixels, got {points}"
                )
            return [points - 1]
        if self.selection != "svd":
            return [min(max(self.budget // features, 1), points - 1, MAX_CANDIDATES)]

        def stages(first: int) -> list[int]:
            floor = min(self.matches, first)
            count = min(features, MAX_STAGES)
            return [max(floor, math.ceil(first * (1 - self.drop) ** s)) for s in range(count)]

        def terms(first: int) -> int:
            keep = stages(first)
            return first + sum(keep[:-1]) + keep[-1] * (features - len(keep))

        lo, hi = 1, min(points - 1, MAX_CANDIDATES)
        while lo < hi:
            middle = (lo + hi + 1) // 2
            lo, hi = (middle, hi) if terms(middle) <= self.budget else (lo, middle - 1)
        return stages(lo)


class Found(NamedTuple):
    """The matches of a run of points, as ranks in the sorted order, and their summed squares.
    A rejected match has an infinite distance."""

    queries: slice
    matches: Tensor
    distances: Tensor


class Searcher:
    """Sorts a frame's patches on their first coefficient, then searches a run at a time."""

    def __init__(self, frame: Frame, search: Search, gain: Tensor | None) -> None:
        self.search, self.gain = search, gain
        length = frame.image.shape[1] * math.prod(search.patch)
        if search.selection == "svd":
            self.features = min(search.components or length, length)
            recipe = Recipe(search.patch, POINT, components=self.features)
            filters = Planner(frame).projection(recipe, gain).filters
            # The sign is arbitrary, but decides the order of the sort and so the outcome of ties.
            filters = filters * torch.where(filters.sum((2, 3, 4, 5), keepdim=True) < 0, -1, 1)
        else:
            self.features = length  # any orthonormal basis that starts with the mean will do
            filters = pca.as_filters(dct_matrix(length, frame.image)[None], frame, search.patch)
        self.description = projected_patches(filters, float(self.features), gain)
        self.points = math.prod(frame.image.shape[2:])
        self.keep = search.schedule(self.points, self.features) if self.points > 1 else [0]

    def sort(self, frame: Frame) -> tuple[Tensor, Tensor]:
        """The order of the points, (B, N), and their features in that order."""
        features = self.description.guide(frame).flatten(2)
        if frame.valid is not None:
            # Far enough to be nobody's match, near enough for the square to be finite.
            features = torch.cat(
                [features[:, :1] + 1e15 * (1 - frame.valid.flatten(2)), features[:, 1:]], 1
            )
        order = features[:, 0].detach().argsort(stable=True)
        return order, features.gather(2, order[:, None].expand_as(features))

    def find(self, frame: Frame, order: Tensor, features: Tensor) -> Iterator[Found]:
        if self.points == 1:
            return
        start = _nearest_run(features[:, 0].detach().contiguous(), self.keep[0])
        tests = None if self.search.selection == "svd" else self._preselection(frame, order)
        chunk = _CHUNK.get(features.device.type, _CHUNK["other"])
        step = max(1, chunk // (features.shape[0] * self.keep[-1]))
        for lo in range(0, self.points, step):
            queries = slice(lo, min(lo + step, self.points))
            matches, distances = ops.pruned_search(features, start[:, queries], lo, self.keep)
            if tests is not None and self.search.budget is not None:
                distances = distances.masked_fill(_rejected(tests, queries, matches), math.inf)
            yield Found(queries, matches, distances)

    def _preselection(self, frame: Frame, order: Tensor) -> Tensor:
        """Per sorted point: its patch's mean above black, then its gradient where that is sure."""
        patch, image = self.search.patch, frame.image.detach().mean(1, keepdim=True)
        axes = [torch.arange(n, device=image.device, dtype=image.dtype) - n // 2 for n in patch]
        ramps = [ramp / ramp.norm().clamp_min(1) for ramp in torch.meshgrid(*axes, indexing="ij")]
        filters = torch.stack([torch.full_like(ramps[0], 1 / math.prod(patch)), *ramps])
        filters = filters[None, :, None].expand(len(image), -1, -1, -1, -1, -1)
        planes = ops.project(mirror(image, radii(patch)), filters)
        mean, gradient = planes[:, :1], planes[:, 1:]
        size = gradient.norm(dim=1, keepdim=True)
        direction = gradient / size.clamp_min(1e-30) * (size > 3 * pooled(frame.noise))
        tests = torch.cat([mean - mean.amin((2, 3, 4), keepdim=True), direction], 1).flatten(2)
        return tests.gather(2, order[:, None].expand_as(tests))


def _nearest_run(keys: Tensor, count: int) -> Tensor:
    """For each sorted key, where the run of itself and its `count` nearest others starts."""
    points = keys.shape[1]
    rank = torch.arange(points, device=keys.device)
    # A run moves up while the key above it is nearer than its lowest one.
    midpoints = (keys[:, : points - count - 1] + keys[:, count + 1 :]) / 2
    start = (
        torch.searchsorted(midpoints, keys)
        if points > count + 1
        else torch.zeros_like(rank).expand_as(keys)
    )
    return start.clamp((rank - count).clamp_min(0), rank)


def at_matches(planes: Tensor, matches: Tensor) -> Tensor:
    """(B, planes, N) at (B, queries, matches)."""
    index = matches.flatten(1)[:, None].expand(-1, planes.shape[1], -1)
    return planes.gather(2, index).unflatten(2, matches.shape[1:])


def _rejected(tests: Tensor, queries: slice, matches: Tensor) -> Tensor:
    mine, theirs = tests[:, :, queries, None], at_matches(tests, matches)
    apart = (mine[:, 0] - theirs[:, 0]).abs() > _MEAN_TOLERANCE * mine[:, 0]
    both_sure = mine[:, 1:].any(1) & theirs[:, 1:].any(1)
    return apart | (both_sure & ((mine[:, 1:] * theirs[:, 1:]).sum(1) < math.cos(_ANGLE_TOLERANCE)))


def _distances(features: Tensor, found: Found) -> Tensor:
    """The found distances, computed again where autograd can follow."""
    total = sum(
        (at_matches(plane, found.matches) - plane[:, :, found.queries, None]).square()
        for plane in features.split(1, 1)
    )
    return torch.where(found.distances.isinf(), 1e30, torch.as_tensor(total)[:, 0])


def matches_of(frame: Frame, search: Search) -> tuple[Tensor, Tensor]:
    """Per pixel, nearest first: its matches' flat indices, and their mean squared distances."""
    searcher = Searcher(frame, search, None)
    order, features = searcher.sort(frame)
    shape = (*order.shape, searcher.keep[-1])
    indices, distances = order.new_empty(shape), features.new_empty(shape)
    for found in searcher.find(frame, order, features):
        nearest, rank = found.distances.sort(dim=-1, stable=True)
        rows = order[:, found.queries, None].expand_as(rank)
        indices.scatter_(1, rows, at_matches(order[:, None], found.matches.gather(-1, rank))[:, 0])
        distances.scatter_(1, rows, nearest.masked_fill(nearest > 1e29, math.inf))
    if frame.valid is not None:
        distances.masked_fill_(frame.valid.view(len(order), -1, 1) == 0, math.inf)
    return indices, distances * (frame.unit.view(-1, 1, 1).square() / searcher.features)


def plan(frame: Frame, searcher: Searcher, h: Tensor, center: str | JamesStein) -> Plan:
    """Average each pixel's matches."""
    shared = pooled(h)

    def run(whole: Frame) -> list[Tensor]:
        order, features = searcher.sort(whole)

        def in_order(x: Tensor | float) -> Tensor:
            x = whole.local(x) if isinstance(x, Tensor) else whole.unit.new_full((1,) * 5, x)
            x = x.expand(len(order), -1, *whole.image.shape[2:]).flatten(2)
            return x.gather(2, order[:, None].expand_as(x))

        values, decay = in_order(whole.image), in_order(decay_of(shared, float(searcher.features)))
        fixed = isinstance(center, str) and center != "max"
        own = in_order(
            constant_weight(str(center), shared.clamp_min(1e-12), frame) if fixed else 0.0
        )
        own = own + NO_WEIGHT[own.dtype] + 1e30 * in_order((shared == 0).to(own.dtype))
        steps = [values[..., :0] if searcher.points > 1 else values * 0]
        for found in searcher.find(whole, order, features):
            distances = (
                _distances(features, found)
                if features.requires_grad
                else found.distances.clamp_max(1e30)
            )
            # exp is slow where its result is denormal, and such weights don't count.
            exponent = (distances[:, None] * -decay[:, :, found.queries, None]).clamp_min(
                _floor(decay)
            )
            weights = torch.threshold(exponent.exp(), 2 * math.exp(_floor(decay)), 0)
            pull = (
                weights * (at_matches(values, found.matches) - values[:, :, found.queries, None])
            ).sum(-1)
            centre = own[:, :, found.queries] + (weights.amax(-1) if center == "max" else 0)
            steps.append(pull / (weights.sum(-1) + centre))
        step = torch.zeros_like(values).scatter(
            2, order[:, None].expand_as(values), torch.cat(steps, 2)
        )
        step = step.view(whole.image.shape)
        if isinstance(center, JamesStein):
            step = step - step * center.share(step, whole)
        return [whole.image + step]

    chosen = {
        "h": h,
        "components": torch.full(frame.image.shape[:1], searcher.features, device=h.device),
    }
    return Plan(run, None, chosen=chosen)


def _floor(like: Tensor) -> float:
    return math.log(torch.finfo(like.dtype).tiny) + 10
