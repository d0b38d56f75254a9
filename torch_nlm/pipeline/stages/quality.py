"""The quality levels. Each is an expansion, weighed per channel and class of structure.

Fast has weights that were fitted on training images. Balanced refines fast's output, and best
balanced's. They start from such weights too, and SURE moves those as far as there is evidence.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch, Region, has_any
from ...core.choices import QUALITIES
from ...core.sampling import mosaic
from ...core.tiling import accumulate, fits_at_once, tiled, tiled_over
from ...methods.group_filter import GRID_PERIOD
from .. import weights
from ..blending import Terms
from ..designs import DESIGNS
from ..expansion import Expansion, fit_first_basis
from ..stage import Context, Halo, Record, Rest, RestHalo, Stage


@dataclass(frozen=True)
class _Layer:
    """One level: an expansion under (B, C, classes, members) weights, on top of any below."""

    below: "_Layer | None"
    expand: Expansion
    weights: Tensor

    def terms(self, batch: ImageBatch) -> Terms:
        below = self.below
        return self.expand.terms(
            batch, None if below is None else below.combine(batch, below.terms(batch))
        )

    def combine(self, batch: ImageBatch, terms: Terms) -> Tensor:
        return terms.combined(batch.local_images(self.weights))

    def output(self, batch: ImageBatch, pilot: Tensor | None) -> Tensor:
        """In a round of tiles of its own, which needs only its own halo. May overwrite `pilot`,
        the output of the level below."""

        def on_tile(tile: ImageBatch) -> Tensor:
            return self.combine(
                tile, self.expand.terms(tile, None if pilot is None else tile.local(pilot))
            )

        if pilot is None:
            return tiled(lambda tile: [on_tile(tile)], batch, self.expand.reach)[0]
        return tiled_over(pilot, on_tile, batch, self.expand.reach)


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
    def measure(cls, batch: ImageBatch, context: Context) -> "QualityLevels":
        names = QUALITIES[: QUALITIES.index(context.settings.quality) + 1]
        priors = {name: weights.prior(batch, name) for name in names}
        even = torch.full_like(priors["fast"][..., 0], 1 / priors["fast"].shape[2])
        basis = fit_first_basis(batch, DESIGNS["fast", batch.dims])
        return cls(basis=basis, class_shares=even, **priors)

    def run(
        self, batch: ImageBatch, context: Context, rest: Rest, *, is_new: bool
    ) -> tuple[Stage, Tensor]:
        settings, (first, *others) = context.settings, self._names()
        trust = batch.sure_trust
        adapts = is_new and not settings.fixed_weights and (trust is None or has_any(trust))
        stage, layer = self, self._layer(first, None, batch.dims, include_input=True)
        output = layer.output(batch, None)
        for name in others:
            include_input = settings.include_input or name != others[-1]
            layer = self._layer(name, layer, batch.dims, include_input=include_input)
            if adapts:
                layer, shares, output = _adapted(layer, batch, output, trust)
                stage = replace(stage, class_shares=shares, **{name: layer.weights})
            else:
                output = layer.output(batch, output)
        if context.findings is not None and not context.findings.choices:
            context.findings.choices = {"weights": _mean_weights(layer, stage.class_shares)}
        return stage, output

    def halo(self, record: Record, rest: RestHalo) -> Halo:
        dims, names = 2 if self.basis.shape[3] == 1 else 3, self._names()
        layers = [self._layer(name, None, dims, include_input=True) for name in names]
        reach = sum(max(layer.expand.reach) for layer in layers)
        return Halo(reach, GRID_PERIOD[dims] if len(names) > 1 else 1)

    def _names(self) -> list[str]:
        return [name for name in QUALITIES if getattr(self, name) is not None]

    def _layer(self, name: str, below: _Layer | None, dims: int, *, include_input: bool) -> _Layer:
        expand = Expansion(DESIGNS[name, dims], dims, self.basis, include_input)
        return _Layer(below, expand, getattr(self, name))


def _adapted(
    layer: _Layer, batch: ImageBatch, pilot: Tensor, trust: Tensor | None
) -> tuple[_Layer, Tensor, Tensor]:
    """With SURE's weights, so far as they are trusted; the classes' shares; and its output."""
    sample, terms = mosaic(batch), None
    # The fitted weights suit volumes too loosely to be held to.
    holds_total = layer.expand.include_input and batch.dims == 2

    def solved(images: ImageBatch, terms: Terms) -> list[Tensor]:
        moments = weights.moments(images, layer.terms, terms)
        start = images.local_images(layer.weights)
        return [weights.refined(start, moments, holds_total=holds_total), moments.class_counts]

    def measure(images: ImageBatch, _: Region) -> list[Tensor]:
        return solved(images, layer.terms(images))

    if sample is batch and fits_at_once(batch):
        terms = layer.expand.terms(batch, pilot)
        refined, counts = solved(batch, terms)
    else:  # with no reach, a tile holds whole images
        refined, counts = accumulate(measure, sample, None)
    trust = ops.widened(torch.ones_like(batch.unit) if trust is None else trust).view(-1, 1, 1, 1)
    adapted = replace(layer, weights=torch.lerp(layer.weights, refined, trust))
    shares = counts / counts.sum(-1, keepdim=True).clamp_min(1)
    shares = torch.lerp(torch.full_like(shares, 1 / shares.shape[-1]), shares, trust[..., 0])
    output = adapted.output(batch, pilot) if terms is None else adapted.combine(batch, terms)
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
