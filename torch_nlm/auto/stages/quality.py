"""The quality levels. Each is an expansion, weighed per channel and class of structure.

Fast has weights that were fitted on training images. Balanced refines fast's output, and best
balanced's. They start from such weights too, and SURE moves those as far as there is evidence.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ... import ops
from ...core.choices import QUALITIES
from ...core.frame import Frame, Region, has_any
from ...core.sampling import mosaic
from ...core.tiling import accumulate, fits_at_once, tiled, tiled_over
from ...methods.group_filter import GRID_PERIOD
from .. import weights
from ..blending import Terms
from ..designs import DESIGNS
from ..expansion import Expansion, fit_first_basis
from ..stage import Context, Footprint, Record, Rest, RestFootprint, Stage


@dataclass(frozen=True)
class _Layer:
    """One level: an expansion under (B, C, classes, members) weights, on top of any below."""

    below: "_Layer | None"
    expand: Expansion
    weights: Tensor

    def terms(self, frame: Frame) -> Terms:
        below = self.below
        return self.expand.terms(
            frame, None if below is None else below.combine(frame, below.terms(frame))
        )

    def combine(self, frame: Frame, terms: Terms) -> Tensor:
        return terms.combined(frame.local_images(self.weights))

    def output(self, frame: Frame, pilot: Tensor | None) -> Tensor:
        """In a round of tiles of its own, which needs only its own halo. May overwrite `pilot`,
        the output of the level below."""

        def on_tile(tile: Frame) -> Tensor:
            return self.combine(
                tile, self.expand.terms(tile, None if pilot is None else tile.local(pilot))
            )

        if pilot is None:
            return tiled(lambda tile: [on_tile(tile)], frame, self.expand.reach)[0]
        return tiled_over(pilot, on_tile, frame, self.expand.reach)


@dataclass(frozen=True, kw_only=True)
class QualityLevels(Stage):
    """Holds the `basis` of the first pass, and the weights of each level up to the one asked for.
    `class_shares` is (B, C, classes): of the pixels, at the last of them."""

    basis: Tensor
    fast: Tensor
    balanced: Tensor | None = None
    best: Tensor | None = None
    class_shares: Tensor

    @classmethod
    def measure(cls, frame: Frame, context: Context) -> "QualityLevels":
        names = QUALITIES[: QUALITIES.index(context.settings.quality) + 1]
        priors = {name: weights.prior(frame, name) for name in names}
        even = torch.full_like(priors["fast"][..., 0], 1 / priors["fast"].shape[2])
        basis = fit_first_basis(frame, DESIGNS["fast", frame.dims])
        return cls(basis=basis, class_shares=even, **priors)

    def run(
        self, frame: Frame, context: Context, rest: Rest, *, is_new: bool
    ) -> tuple[Stage, Tensor]:
        settings, (first, *others) = context.settings, self._names()
        trust = frame.sure_trust
        adapts = is_new and not settings.fixed_weights and (trust is None or has_any(trust))
        stage, layer = self, self._layer(first, None, frame.dims, include_input=True)
        output = layer.output(frame, None)
        for name in others:
            include_input = settings.include_input or name != others[-1]
            layer = self._layer(name, layer, frame.dims, include_input=include_input)
            if adapts:
                layer, shares, output = _adapted(layer, frame, output, trust)
                stage = replace(stage, class_shares=shares, **{name: layer.weights})
            else:
                output = layer.output(frame, output)
        if context.findings is not None and not context.findings.choices:
            context.findings.choices = {"weights": _mean_weights(layer, stage.class_shares)}
        return stage, output

    def footprint(self, record: Record, rest: RestFootprint) -> Footprint:
        dims, names = 2 if self.basis.shape[3] == 1 else 3, self._names()
        layers = [self._layer(name, None, dims, include_input=True) for name in names]
        reach = sum(max(layer.expand.reach) for layer in layers)
        return Footprint(reach, GRID_PERIOD[dims] if len(names) > 1 else 1)

    def _names(self) -> list[str]:
        return [name for name in QUALITIES if getattr(self, name) is not None]

    def _layer(self, name: str, below: _Layer | None, dims: int, *, include_input: bool) -> _Layer:
        expand = Expansion(DESIGNS[name, dims], dims, self.basis, include_input)
        return _Layer(below, expand, getattr(self, name))


def _adapted(
    layer: _Layer, frame: Frame, pilot: Tensor, trust: Tensor | None
) -> tuple[_Layer, Tensor, Tensor]:
    """With SURE's weights, so far as they are trusted; the classes' shares; and its output."""
    sample, terms = mosaic(frame), None
    # The fitted weights suit volumes too loosely to be held to.
    holds_total = layer.expand.include_input and frame.dims == 2

    def solved(images: Frame, terms: Terms) -> list[Tensor]:
        moments = weights.moments(images, layer.terms, terms)
        start = images.local_images(layer.weights)
        return [weights.refined(start, moments, holds_total=holds_total), moments.class_counts]

    def measure(images: Frame, _: Region) -> list[Tensor]:
        return solved(images, layer.terms(images))

    if sample is frame and fits_at_once(frame):
        terms = layer.expand.terms(frame, pilot)
        refined, counts = solved(frame, terms)
    else:  # with no reach, a tile holds whole images
        refined, counts = accumulate(measure, sample, None)
    trust = ops.widened(torch.ones_like(frame.unit) if trust is None else trust).view(-1, 1, 1, 1)
    adapted = replace(layer, weights=torch.lerp(layer.weights, refined, trust))
    shares = counts / counts.sum(-1, keepdim=True).clamp_min(1)
    shares = torch.lerp(torch.full_like(shares, 1 / shares.shape[-1]), shares, trust[..., 0])
    output = adapted.output(frame, pilot) if terms is None else adapted.combine(frame, terms)
    return adapted, shares, output


def _mean_weights(layer: _Layer, shares: Tensor) -> Tensor:
    """Over channels and classes, with the rest of a total of one where it belongs."""
    mean = (shares[..., None] * layer.weights).sum(2).mean(1)
    rest = 1 - mean.sum(-1, keepdim=True)
    if layer.expand.include_input:
        return torch.cat([mean, rest], -1)
    in_pilot = 1 + len(layer.expand.design.groups)
    return mean + rest * (torch.arange(mean.shape[-1], device=mean.device) < in_pilot) / in_pilot


STAGE = QualityLevels
