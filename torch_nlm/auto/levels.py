"""The quality levels. Each is an expansion, weighed per channel and class of structure.

Fast has weights that were fitted on training images. Balanced refines fast's output, and best
balanced's. They start from such weights too, and SURE moves those as far as there is evidence.
"""

from dataclasses import dataclass, replace
from typing import get_args

import torch
from torch import Tensor

from ..core.choices import Quality
from ..core.filter import Filter
from ..core.frame import Frame, Region, has_any
from ..core.sampling import mosaic
from ..core.tiling import accumulate, fits_at_once, tiled_over
from ..methods.rotation import fit_rotated
from ..sizes import added
from . import weights
from .designs import DESIGNS
from .expansion import Expansion, Terms, fit_expansion
from .flattening import fit_flattening
from .thick_slices import fit_volume

QUALITIES = get_args(Quality)


@dataclass(kw_only=True)
class LevelFilter(Filter):
    """An expansion under (B, C, classes, members) weights, on top of any level below."""

    below: "LevelFilter | None"
    expand: Expansion
    weights: Tensor

    def run(self, frame: Frame) -> list[Tensor]:
        return [self.combine(frame, self.terms(frame))]

    def terms(self, frame: Frame) -> Terms:
        return self.expand(frame, None if self.below is None else self.below.run(frame)[0])

    def combine(self, frame: Frame, terms: Terms) -> Tensor:
        output = terms.combined(frame.local_images(self.weights))
        is_silent = frame.noise == 0
        return torch.where(is_silent, frame.image, output) if has_any(is_silent) else output


def fit_level(
    frame: Frame, quality: str, *, include_input: bool = True, fixed_weights: bool = False
) -> Filter:
    """A quality level, for white noise of the frame's sigma."""

    def on_decorrelated(part: Frame) -> Filter:
        if fixed_weights:
            part = replace(part, sure_trust=torch.zeros_like(part.unit))
        return _fit_in_turn(part, quality, include_input)

    def fit(part: Frame) -> Filter:
        level = fit_rotated(part, on_decorrelated)
        return fit_flattening(part, level) if quality != "fast" and part.dims == 2 else level

    return fit_volume(frame, fit) if frame.dims == 3 else fit(frame)


def _fit_in_turn(frame: Frame, quality: str, include_input: bool) -> LevelFilter:
    level = None
    for name in QUALITIES[: QUALITIES.index(quality) + 1]:
        level = _fit_above(frame, name, level, include_input or name != quality)
    assert level is not None
    return level


def _fit_above(
    frame: Frame, quality: str, below: LevelFilter | None, include_input: bool
) -> LevelFilter:
    expand = fit_expansion(frame, DESIGNS[quality, frame.dims], include_input=include_input)
    start = weights.prior(frame, quality)
    reach = expand.reach if below is None else added(expand.reach, below.reach or ())
    level = LevelFilter(below=below, expand=expand, weights=start, reach=reach)
    shares = start.new_full(start.shape[:3], 1 / start.shape[2])
    if below is not None:
        pilot, below.output, terms = below.apply(frame), None, None
        trust = torch.ones_like(frame.unit) if frame.sure_trust is None else frame.sure_trust
        if has_any(trust):
            sample = mosaic(frame)
            terms = expand(frame, pilot) if sample is frame and fits_at_once(frame) else None
            found = _moments(sample, level, terms)
            trust = trust.view(-1, 1, 1).double()
            level.weights = torch.lerp(start, weights.refined(start, found), trust[..., None])
            counts = found.class_counts
            shares = torch.lerp(shares, counts / counts.sum(-1, keepdim=True).clamp_min(1), trust)

        # Each level in a round of tiles of its own, which needs only its own halo.
        def on_tile(tile: Frame) -> Tensor:
            return level.combine(tile, expand(tile, tile.local(pilot)))

        if terms is None:
            level.output = tiled_over(pilot, on_tile, frame, expand.reach)
        else:
            level.output = level.combine(frame, terms)
    level.choices = {"weights": _mean_weights(expand, level.weights, shares)}
    return level


def _moments(sample: Frame, level: LevelFilter, terms: Terms | None) -> weights.Moments:
    if terms is not None:
        return weights.moments(sample, level.terms, terms)

    def measure(images: Frame, _: Region) -> list[Tensor]:
        return list(weights.moments(images, level.terms, level.terms(images)))

    return weights.Moments(*accumulate(measure, sample, None))


def _mean_weights(expand: Expansion, by_class: Tensor, shares: Tensor) -> Tensor:
    """Over channels and classes, with the rest of a total of one where it belongs."""
    mean = (shares[..., None] * by_class).sum(2).mean(1)
    rest = 1 - mean.sum(-1, keepdim=True)
    if expand.include_input:
        return torch.cat([mean, rest], -1)
    in_pilot = 1 + len(expand.design.groups)
    return mean + rest * (torch.arange(mean.shape[-1], device=mean.device) < in_pilot) / in_pilot
