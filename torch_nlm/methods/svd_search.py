"""Whole-image search with pruning (Orchard, Ebrahimi and Wong, 2008), and the average over its
matches. Pixels are sorted on their patch's first coefficient, and searched a run at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..backends.contract import MAX_STAGES
from ..core import checks
from ..core.batch import ImageBatch
from ..core.channels import channel_gain, pooled
from ..core.checks import Size, Size3
from ..core.dct import dct_matrix
from ..core.filter import Filter
from . import center_weights, pca, preselection
from .center_weights import Center
from .features import PatchFeatures
from .nlm import step_to_average, weight_decay

SELECTIONS = ("svd", "mean-gradient")
MAX_CANDIDATES = 2**16

# How many matches are held at once.
_CHUNK = {"cpu": 2**19, "other": 2**24}
# Masked pixels lie here: far enough to be nobody's match, near enough for a finite square.
_FAR = 1e15


@dataclass(frozen=True)
class SearchSettings:
    """The checked arguments of `SVDNLM`."""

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
    ) -> "SearchSettings":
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
        if points == 1:
            return [0]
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


class MatchRun(NamedTuple):
    """The matches of a run of points, as ranks in the sorted order, and their summed squares.
    A rejected match has an infinite distance."""

    queries: slice
    matches: Tensor
    distances: Tensor


@dataclass(kw_only=True)
class SearchFilter(Filter):
    """Averages each pixel's matches. `h` has one channel."""

    # Matches change in jumps, which a small probe would see as a few huge slopes.
    probe_step = 0.2
    settings: SearchSettings
    features: PatchFeatures
    h: Tensor
    center: Center

    def run(self, batch: ImageBatch) -> list[Tensor]:
        order, coefficients = _sorted_points(batch, self.features)

        def in_order(planes: Tensor) -> Tensor:
            whole = planes.expand(len(order), -1, *batch.image.shape[2:])
            return _reordered(whole.flatten(2), order)

        h = batch.local(self.h)
        values = in_order(batch.image)
        decay = in_order(weight_decay(h, self.features.dimension))
        fixed = in_order(center_weights.fixed_weight(self.center, h, batch))
        steps = []
        for run in _search(batch, self.settings, order, coefficients):
            weights = _weights(
                _distances(coefficients, run)[:, None], decay[..., run.queries, None]
            )
            differences = _at_matches(values, run.matches) - values[..., run.queries, None]
            own = center_weights.with_largest(
                self.center, fixed[..., run.queries], weights.amax(-1)
            )
            steps.append(step_to_average((weights * differences).sum(-1), weights.sum(-1) + own))
        sorted_step = torch.cat(steps, 2) if steps else 0 * values
        step = torch.zeros_like(values).scatter(2, order[:, None].expand_as(values), sorted_step)
        step = step.view(batch.image.shape)
        return [batch.image + center_weights.shrink(self.center, step, batch)]


def fit_search(
    batch: ImageBatch, settings: SearchSettings, h: Tensor, center: Center
) -> SearchFilter:
    features = _fit_features(batch, settings, channel_gain(h))
    components = torch.full(batch.image.shape[:1], int(features.dimension), device=h.device)
    return SearchFilter(
        settings=settings,
        features=features,
        h=pooled(h),
        center=center,
        reach=None,
        choices={"h": h, "components": components},
    )


def matches_of(batch: ImageBatch, settings: SearchSettings) -> tuple[Tensor, Tensor]:
    """Per pixel, nearest first: its matches' flat indices, and their mean squared distances."""
    order, coefficients = _sorted_points(batch, _fit_features(batch, settings, None))
    batch_size, dimension, points = coefficients.shape
    shape = (batch_size, points, settings.schedule(points, dimension)[-1])
    indices, distances = order.new_empty(shape), coefficients.new_empty(shape)
    for run in _search(batch, settings, order, coefficients):
        nearest, rank = run.distances.sort(dim=-1, stable=True)
        pixels = _at_matches(order[:, None], run.matches.gather(-1, rank))[:, 0]
        rows = order[:, run.queries, None].expand_as(rank)
        indices.scatter_(1, rows, pixels)
        distances.scatter_(1, rows, nearest.masked_fill(nearest > _FAR**2 / 10, math.inf))
    if batch.valid is not None:
        distances.masked_fill_(batch.valid.view(batch_size, -1, 1) == 0, math.inf)
    return indices, distances * (batch.unit.view(-1, 1, 1).square() / dimension)


def _fit_features(
    batch: ImageBatch, settings: SearchSettings, gain: Tensor | None
) -> PatchFeatures:
    """The patches' coefficients on their singular vectors."""
    length = batch.image.shape[1] * math.prod(settings.patch)
    if settings.selection == "svd":
        count = min(settings.components or length, length)
        basis, _ = pca.fit_basis(batch, settings.patch, count, gain=gain)
        # The sign is arbitrary, but decides the order of the sort and so the outcome of ties.
        basis = basis * torch.where(basis.sum((2, 3, 4, 5), keepdim=True) < 0, -1, 1)
    else:  # any orthonormal basis that starts with the mean will do
        basis = pca.as_filters(dct_matrix(length, batch.image)[None], batch, settings.patch)
    return pca.projected_patches(basis, float(basis.shape[1]), gain)


def _sorted_points(batch: ImageBatch, features: PatchFeatures) -> tuple[Tensor, Tensor]:
    """The order of the pixels, (B, N), and their coefficients in that order."""
    coefficients = features.planes(batch).flatten(2)
    if batch.valid is not None:
        first = coefficients[:, :1] + _FAR * (1 - batch.valid.flatten(2))
        coefficients = torch.cat([first, coefficients[:, 1:]], 1)
    order = coefficients[:, 0].detach().argsort(stable=True)
    return order, _reordered(coefficients, order)


def _search(
    batch: ImageBatch, settings: SearchSettings, order: Tensor, coefficients: Tensor
) -> Iterator[MatchRun]:
    batch_size, dimension, points = coefficients.shape
    if points == 1:
        return
    keep = settings.schedule(points, dimension)
    start = _nearest_run(coefficients[:, 0].detach().contiguous(), keep[0])
    tests = None
    if settings.selection == "mean-gradient" and settings.budget is not None:
        tests = _reordered(preselection.mean_and_direction(batch, settings.patch), order)
    chunk = _CHUNK.get(coefficients.device.type, _CHUNK["other"])
    step = max(1, chunk // (batch_size * keep[-1]))
    for lo in range(0, points, step):
        queries = slice(lo, min(lo + step, points))
        matches, distances = ops.pruned_search(coefficients, start[:, queries], lo, keep)
        if tests is not None:
            unlike = preselection.rejected(tests[..., queries, None], _at_matches(tests, matches))
            distances = distances.masked_fill(unlike, math.inf)
        yield MatchRun(queries, matches, distances)


def _nearest_run(keys: Tensor, count: int) -> Tensor:
    """For each sorted key, where the run of itself and its `count` nearest others starts."""
    points = keys.shape[1]
    rank = torch.arange(points, device=keys.device)
    if points > count + 1:
        # A run moves up while the key above it is nearer than its lowest one.
        midpoints = (keys[:, : points - count - 1] + keys[:, count + 1 :]) / 2
        start = torch.searchsorted(midpoints, keys)
    else:
        start = torch.zeros_like(rank).expand_as(keys)
    return start.clamp((rank - count).clamp_min(0), rank)


def _reordered(planes: Tensor, order: Tensor) -> Tensor:
    return planes.gather(2, order[:, None].expand_as(planes))


def _at_matches(planes: Tensor, matches: Tensor) -> Tensor:
    """(B, planes, N) at (B, queries, matches)."""
    index = matches.flatten(1)[:, None].expand(-1, planes.shape[1], -1)
    return planes.gather(2, index).unflatten(2, matches.shape[1:])


def _distances(coefficients: Tensor, run: MatchRun) -> Tensor:
    """The run's distances, finite, and computed again if autograd has to follow them."""
    if not (coefficients.requires_grad or ops.is_forward_mode() or ops.is_transformed()):
        return run.distances.clamp_max(_FAR**2)
    total = torch.zeros_like(run.distances)
    for plane in coefficients.split(1, 1):
        difference = _at_matches(plane, run.matches) - plane[..., run.queries, None]
        total = total + difference[:, 0].square()
    return torch.where(run.distances.isinf(), _FAR**2, total)


def _weights(distances: Tensor, decay: Tensor) -> Tensor:
    # exp is slow where its result is denormal, and such weights don't count.
    lowest = math.log(torch.finfo(decay.dtype).tiny) + 10
    exponent = (distances * -decay).clamp_min(lowest)
    return torch.threshold(exponent.exp(), 2 * math.exp(lowest), 0)
