"""The quality levels, each of which is a weighted sum of a few filters.

Fast uses weights that were fitted on training images. Balanced refines the output of fast, and best
refines that of balanced. Their weights start from fitted ones too, and SURE then moves them as far
as the image gives evidence.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.choices import QUALITIES
from ..core.sampling import clamp_highlights, mosaic
from ..core.tiling import Halo, accumulate, fits_at_once, tiled_over
from ..methods import pyramid, rotation
from ..methods.group_filter import GRID_PERIOD
from . import sure_weights
from .base import Context, Tree
from .blending import Terms
from .designs import DESIGNS
from .expansion import Expansion, fit_first_basis, lacks_detail


@dataclass(frozen=True)
class _Level:
    """An expansion, and the (B, C, classes, members) weights that mix its members."""

    expansion: Expansion
    weights: Tensor

    def combine(self, batch: ImageBatch, terms: Terms) -> Tensor:
        return terms.combined(batch.local_images(self.weights))

    def run(self, batch: ImageBatch, below: Tensor | None) -> Tensor:
        """Run this level tile by tile. It may overwrite `below`, the output of the level below."""

        def on_tile(tile: ImageBatch) -> Tensor:
            pilot = None if below is None else tile.local(below)
            return self.combine(tile, self.expansion.terms(tile, pilot))

        return tiled_over(below, on_tile, batch, self.expansion.reach)


def filter_at_level(batch: ImageBatch, context: Context) -> Tensor:
    """Decorrelate the channels, run every level up to the chosen one, and smooth the flat areas.

    If `context.weights` is empty, this fills it with the weights for this batch.
    """
    weights, settings, is_new = context.weights, context.settings, not context.weights
    rotated = batch
    if batch.image.shape[1] > 1:
        if is_new:
            weights["channel_axes"] = rotation.axes_of_detail(clamp_highlights(batch))
        turn = rotation.rotation_to(weights["channel_axes"], batch)
        rotated = rotation.trusted_as_far_as_pooled(turn.apply(batch), batch.sigma.detach())
    if is_new:
        names = QUALITIES[: QUALITIES.index(settings.quality) + 1]
        weights.update({name: sure_weights.prior(batch, name) for name in names})
        classes = weights["fast"][..., 0]
        weights["class_fractions"] = torch.full_like(classes, 1 / classes.shape[2])
        weights["basis"] = fit_first_basis(rotated, DESIGNS["fast", batch.dims])

    levels, trust = (
        _levels(weights, settings.include_input, settings.widest_search),
        rotated.sure_trust,
    )
    adapts = is_new and len(levels) > 1 and not settings.fixed_weights
    adapts = adapts and (trust is None or ops.read_flag(trust))
    output = levels[0].run(rotated, None)
    for at in range(1, len(levels)):
        if adapts:
            levels[at], weights["class_fractions"], output = _adapt(
                levels[: at + 1], rotated, output
            )
            weights[QUALITIES[at]] = levels[at].weights
        else:
            output = levels[at].run(rotated, output)
    if context.report is not None and not context.report.choices:
        context.report.choices = {"weights": _mean_weights(levels[-1], weights["class_fractions"])}

    def rotate_back(tile: ImageBatch) -> Tensor:
        return turn.undo(tile, tile.with_image(tile.local(rotated.image)), tile.local(output))

    if rotated is not batch:
        output = tiled_over(output, rotate_back, batch, (0, 0, 0))
    if batch.dims == 3 or len(levels) == 1:
        return output
    return pyramid.shrink(batch, output, lacks_detail(weights["basis"]))


def level_halo(weights: Tree) -> Halo:
    """Return how far `filter_at_level` looks with these weights."""
    levels = _levels(weights, include_input=True)
    dims, reach = levels[0].expansion.dims, sum(max(each.expansion.reach) for each in levels)
    if len(levels) == 1:
        return Halo(reach)
    return Halo(reach, GRID_PERIOD[dims]).then(pyramid.HALO if dims == 2 else Halo())


def _levels(weights: Tree, include_input: bool, widest_search: int | None = None) -> list[_Level]:
    """`include_input` applies to the last level. Those below it always mix the input in."""
    basis, names = weights["basis"], [name for name in QUALITIES if name in weights]
    dims, levels = 2 if basis.shape[3] == 1 else 3, []
    for name in names:
        includes = include_input or name in ("fast", *names[:-1])
        design = DESIGNS[name, dims]
        if design.first and widest_search:
            members = tuple((min(search, widest_search), h) for search, h in design.first.members)
            design = design._replace(first=design.first._replace(members=members))
        levels.append(_Level(Expansion(design, dims, basis, includes), weights[name]))
    return levels


def _adapt(levels: list[_Level], batch: ImageBatch, below: Tensor) -> tuple[_Level, Tensor, Tensor]:
    """Move the last level's weights toward those that minimise SURE, so far as SURE is trusted.

    Returns:
        The new level, the fraction of the pixels in each class, and the level's output.
    """
    level, sample = levels[-1], mosaic(batch)
    # The fitted weights suit volumes too loosely to be held to.
    holds_total = level.expansion.include_input and batch.dims == 2
    is_whole = sample is batch and fits_at_once(batch)
    whole_terms = level.expansion.terms(batch, below) if is_whole else None

    def terms_of(images: ImageBatch) -> Terms:
        output = None
        for lower in levels[:-1]:
            output = lower.combine(images, lower.expansion.terms(images, output))
        return level.expansion.terms(images, output)

    def solve(images: ImageBatch, _: object = None) -> list[Tensor]:
        moments = sure_weights.moments(images, terms_of, whole_terms or terms_of(images))
        start = images.local_images(level.weights)
        return [sure_weights.refined(start, moments, holds_total=holds_total), moments.class_counts]

    # Without a reach, each tile holds whole images.
    refined, counts = solve(batch) if is_whole else accumulate(solve, sample, None)
    trust = torch.ones_like(batch.unit) if batch.sure_trust is None else batch.sure_trust
    trust = ops.widened(trust).view(-1, 1, 1, 1)
    adapted = replace(level, weights=torch.lerp(level.weights, refined, trust))
    fractions = counts / counts.sum(-1, keepdim=True).clamp_min(1)
    even = torch.full_like(fractions, 1 / fractions.shape[-1])
    output = adapted.combine(batch, whole_terms) if whole_terms else adapted.run(batch, below)
    return adapted, torch.lerp(even, fractions, trust[..., 0]), output


def _mean_weights(level: _Level, class_fractions: Tensor) -> Tensor:
    """Average the weights over channels and classes, and add the base's, so that they sum to 1."""
    mean = (class_fractions[..., None] * level.weights).sum(2).mean(1)
    rest = 1 - mean.sum(-1, keepdim=True)
    if level.expansion.include_input:
        return torch.cat([mean, rest], -1)
    in_pilot = 1 + len(level.expansion.design.groups)
    return mean + rest * (torch.arange(mean.shape[-1], device=mean.device) < in_pilot) / in_pilot
