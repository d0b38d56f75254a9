"""The quality levels: an expansion, weighed per channel and class of structure.

Fast uses weights fitted on training images. Balanced starts from such weights and lets SURE move
them, as far as the image gives evidence. Best refines that with the group filter.
"""

import functools
from dataclasses import dataclass
from typing import get_args

import torch
from torch import Tensor

from ..core import probe
from ..core.choices import Quality
from ..core.defaults import FITTED
from ..core.filter import Filter
from ..core.frame import Frame, Region, has_any
from ..core.tiling import accumulate, fits_at_once
from ..methods.group_filter import default_stages, fit_group_filter
from ..methods.let import within_noise
from ..methods.rotation import fit_rotated
from ..noise import quiet
from .expansion import DESIGNS, Expansion, Terms, fit_expansion
from .thick_slices import fit_volume

QUALITIES = get_args(Quality)

# The pull toward the fitted weights, in noise variances: a constant, and a part per pixel that
# stands for the error of the noise model.
PRIOR, PRIOR_PER_PIXEL = 80.0, 5e-4

_ALL = (slice(None),) * 5


@dataclass(kw_only=True)
class LevelFilter(Filter):
    """An expansion under (B, C, classes, members) weights."""

    expand: Expansion
    weights: Tensor

    def run(self, frame: Frame) -> list[Tensor]:
        return [self.combine(frame, self.expand(frame))]

    def combine(self, frame: Frame, terms: Terms) -> Tensor:
        output = terms.combined(frame.local_images(self.weights).to(frame.image.dtype))
        return torch.where(frame.noise > 0, output, frame.image)


def fit_level(frame: Frame, quality: str, *, include_input: bool = True) -> Filter:
    """A quality level, for white noise of the frame's sigma."""
    fit = functools.partial(_fit_as_it_is, quality=quality, include_input=include_input)
    return fit_volume(frame, fit) if frame.dims == 3 else fit(frame)


def _fit_as_it_is(frame: Frame, quality: str, include_input: bool) -> Filter:
    if quality == "best":
        stages = default_stages(frame.dims, frame.image.shape[1])
        return fit_group_filter(frame, _fit_as_it_is(frame, "balanced", include_input), stages)
    fit = functools.partial(_fit_decorrelated, quality=quality, include_input=include_input)
    return fit_rotated(frame, fit)


def _fit_decorrelated(frame: Frame, quality: str, include_input: bool) -> LevelFilter:
    expand = fit_expansion(frame, DESIGNS[quality, frame.dims], include_input=include_input)
    weights, terms = _prior(frame, quality), None
    shares = weights.new_full(weights.shape[:3], 1 / weights.shape[2])

    def measure(part: Frame, inner: Region) -> list[Tensor]:
        return _moments(part, expand, expand(part), inner)

    trust = torch.ones_like(frame.unit) if frame.sure_trust is None else frame.sure_trust
    if quality == "balanced" and has_any(trust):
        if fits_at_once(frame):
            terms = expand(frame)
            moments = _moments(frame, expand, terms, _ALL)
        else:
            moments = accumulate(measure, frame, quiet.with_reach(expand.reach))
        gram, target, noise, class_counts = moments
        count = class_counts.sum(-1)
        trust = trust.view(-1, 1, 1).double()
        weights = torch.lerp(
            weights, _refined(weights, gram, target, noise, count), trust[..., None]
        )
        shares = torch.lerp(shares, class_counts / count[..., None].clamp_min(1), trust)

    choices = {"weights": _mean_weights(expand, weights, shares)}
    fitted = LevelFilter(expand=expand, weights=weights, reach=expand.reach, choices=choices)
    if terms is not None:
        fitted.output = fitted.combine(frame, terms)
    return fitted


def _mean_weights(expand: Expansion, weights: Tensor, shares: Tensor) -> Tensor:
    """Over channels and classes, with the rest of a total of one where it belongs."""
    mean = (shares[..., None] * weights).sum(2).mean(1)
    rest = 1 - mean.sum(-1, keepdim=True)
    if expand.include_input:
        return torch.cat([mean, rest], -1)
    in_pilot = sum(len(spec.members) for spec in expand.design.passes)
    return mean + rest * (torch.arange(mean.shape[-1], device=mean.device) < in_pilot) / in_pilot


def role(dims: int, channels: int, channel: int) -> str:
    """Channels of one role share their fitted weights."""
    if dims == 3:
        return "volume"
    return "grey" if channels == 1 else "chroma" if channel else "luma"


def _prior(frame: Frame, quality: str) -> Tensor:
    """(B, C, classes, members), in float64."""
    batch, channels = frame.image.shape[:2]
    tables = [
        FITTED["levels"][f"{quality} {role(frame.dims, channels, c)}"] for c in range(channels)
    ]
    weights = torch.tensor(tables, dtype=torch.float64).to(frame.image.device, non_blocking=True)
    return weights.expand(batch, -1, -1, -1)


def inner_products(a: Tensor, b: Tensor) -> Tensor:
    """Of (B, C, m, ...) with (B, C, n, ...), as float64 (B, C, m, n), summed in short runs."""
    a, b, run = a.flatten(3), b.flatten(3), 2**14
    if torch.compiler.is_compiling():
        return a.double() @ b.double().mT
    runs = zip(a.split(run, -1), b.split(run, -1), strict=True)
    return torch.stack([p @ q.mT for p, q in runs]).double().sum(0)


def gram_matrix(steps: Tensor, classes: Tensor) -> Tensor:
    """Of the products of every class with every step, class by class."""
    steps, classes = steps.flatten(3), classes.flatten(3)
    run = steps.shape[-1] if torch.compiler.is_compiling() else 2**13
    grams = []
    for step, share in zip(steps.split(run, -1), classes.split(run, -1), strict=True):
        products = (share[:, :, :, None] * step[:, :, None]).flatten(2, 3)
        grams.append(products @ products.mT)
    return torch.stack(grams).double().sum(0)


def _moments(frame: Frame, expand: Expansion, terms: Terms, inner: Region) -> list[Tensor]:
    """Per image and channel: SURE's Gram matrix and target, the noise energy, and how many
    pixels fall in each class."""
    with torch.no_grad():
        moved, factor = probe.nudged(frame)
        after = expand(moved)
        valid = quiet.counted(frame).valid
        assert valid is not None
        variance = (frame.noise.square() * valid).expand_as(frame.image)

        def inside(x: Tensor) -> Tensor:
            return x[(slice(None),) * 3 + inner[2:]]

        def against(found: Terms, plane: Tensor) -> Tensor:
            return inner_products(inside(found.classes * plane[:, :, None]), inside(found.steps))

        # Stein: a term's product with the noise is, on average, sigma^2 times its divergence.
        weighted = variance * factor
        from_base = (frame.image - terms.base) * valid
        target = against(terms, weighted + from_base) - against(after, weighted)
        classes = inside(terms.classes * valid[:, :, None])
        counts = classes.flatten(3).sum(-1, dtype=torch.float64)
        energy = inside(variance[:, :, None]).flatten(2).sum(-1, dtype=torch.float64)
        return [gram_matrix(inside(terms.steps), classes), target.flatten(2), energy, counts]


def _refined(prior: Tensor, gram: Tensor, target: Tensor, noise: Tensor, count: Tensor) -> Tensor:
    """The weights that minimise SURE plus a penalty for leaving the prior."""
    floor = 1e-6 * gram.diagonal(dim1=-2, dim2=-1).mean(-1) + 1e-100
    ridge = (noise * (PRIOR / count.clamp_min(1) + PRIOR_PER_PIXEL) + floor)[..., None]
    system = gram + torch.diag_embed(ridge.expand_as(target))
    right_sides = torch.stack([target, ridge * prior.flatten(2)], -1)
    fitted, kept = torch.linalg.solve(system, right_sides).unbind(-1)
    return (within_noise(fitted, target, noise) + kept).view(prior.shape)
