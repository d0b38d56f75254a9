"""Denoising many channels through the few components that they span, as spectral bands do.

This follows FastHyDe (Zhuang and Bioucas-Dias, 2018).
"""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .. import ops
from ..core.batch import LARGEST_SIGMA, ImageBatch
from ..core.channels import mix, pooled
from ..core.ramps import Ramp
from ..core.sliding import mirror
from ..core.tiling import Halo, tiled
from ..methods import consistency, group_filter, outside
from ..methods.consistency import checked
from ..methods.group_filter import Grouping
from ..noise import between_channels, impulses
from ..noise.estimate import white_noise
from ..sizes import added
from .base import Context, Measurements, Transform, per_image
from .white_filter import channels_halo, filter_channels, with_strength

FEWEST_CHANNELS = 8
_FEWEST_PIXELS_A_CHANNEL = 8
# The result fades to that of the channels themselves as any of these passes its limits: the number
# of components over that of channels, the correlation of the noise between pixels, the variance of
# the noise that channels share, and the number of spikes in a square of four pixels.
_MANY, _CORRELATED, _SHARED = Ramp(0.6, 0.85), Ramp(0.15, 0.3), Ramp(1.6, 2.2)
_SPIKY = Ramp(0.05, 0.15)
# Above the fast level, the components go through this many more rounds of the group filter, this
# many at a time. It learns each group's own subspace. Its sizes depend on the spatial axes.
_ROUNDS, _JOINTLY = 2, 6
_GROUPINGS = {
    2: Grouping(patch=(1, 3, 3), search=(1, 21, 21), group=48, stride=(1, 3, 3)),
    3: Grouping(patch=(2, 2, 2), search=(7, 7, 7), group=48, stride=(2, 2, 2)),
}
# This ridge, in noise variances, guards against a component that was denoised to nothing.
_RIDGE = 30.0


@dataclass(frozen=True)
class Subspace(Transform):
    """It is measured and stored as a transform is, but `denoise` runs the filter itself.

    Attributes:
        subspace_mean, subspace_sigma: (B, C): each channel's mean and noise level.
        subspace_axes: (B, rank, C), with rows of zeros after an image's last axis.
        subspace_weight: (B,): its weight in the result. None means that it is one for all.
        subspace_correction: What the axes lack, as the denoised components show. An axis that
            rests on a few pixels has been turned by the noise of all the others.
    """

    stored = (
        *("subspace_mean", "subspace_sigma", "subspace_axes"),
        *("subspace_weight", "subspace_correction"),
    )
    is_tied_to_noise = False

    subspace_mean: Tensor
    subspace_sigma: Tensor
    subspace_axes: Tensor
    subspace_weight: Tensor | None = None
    subspace_correction: Tensor | None = None

    @property
    def is_partial(self) -> bool:
        """Whether the channels must also be denoised as they are, to blend the two results."""
        return self.subspace_weight is not None

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> Measurements | None:
        settings, model = context.settings, context.settings.model
        sigma = model.white_sigma(batch)
        is_unknown = model.is_rician or (batch.sigma is None and model.allows_for_grain)
        is_allowed = settings.may_use_subspace and settings.quality is not None
        if not is_allowed or (sigma is None and not is_unknown) or min(batch.image.shape[3:]) < 2:
            return None
        if ops.hides_values() or batch.image.is_meta:  # The rank would decide the shapes.
            return None
        rows = [
            find_subspace(batch.images(at, at + 1), None if sigma is None else sigma[at])
            for at in range(len(batch.image))
        ]
        weights, means, sigmas, axes = zip(*rows, strict=True)
        if not any(weights):
            return None
        return {
            "subspace_mean": torch.stack(means),
            "subspace_sigma": torch.stack(sigmas),
            "subspace_axes": pad_sequence(list(axes), batch_first=True),
            **({} if min(weights) == 1 else {"subspace_weight": torch.stack(weights)}),
        }

    def denoise(
        self, batch: ImageBatch, output: Tensor, cleaned: Tensor, context: Context
    ) -> tuple[Tensor, Tensor]:
        """Denoise through the components. Return that, and the input without its outliers.

        If this is partial, both are blended with what the channels themselves gave.
        """
        if "rician" in context.traits:  # A given sigma was that of the magnitudes.
            batch = replace(batch, sigma=None)
        # SURE's weights would earn nothing for their time, in a result that is only a pilot.
        inner = replace(
            context, settings=replace(context.settings, fixed_weights=True), report=None
        )
        if "components" in context.weights or len(batch.image) == 1:
            *own, correction = self._through_components(batch, inner.branch("components"))
        else:
            images = [self._of_image(at, batch, inner) for at in range(len(batch.image))]
            *own, correction = map(torch.cat, zip(*images, strict=True))
        context.update(Subspace, {"subspace_correction": correction})
        if context.noise is None and batch.sigma is None:
            noise = white_noise(batch, self.subspace_sigma)
            variance = self.subspace_sigma.square().clamp_min(1e-24)[..., None]
            context.noise = replace(noise, variance=variance.expand_as(noise.variance))
        self._report(batch, context)
        if self.subspace_weight is None:
            return own[0], own[1]
        weight = per_image(self.subspace_weight)
        return torch.lerp(output, own[0], weight), torch.lerp(cleaned, own[1], weight)

    def total_halo(self, context: Context, dims: int, axis: int) -> Halo:
        """Return how far `denoise` looks along one axis."""
        check = consistency.halo(dims)
        halo = Halo(outside.WIDE[dims] // 2).then(check, check)
        if context.settings.quality != "fast":
            reach = _ROUNDS * max(added(_GROUPINGS[dims].patch, _GROUPINGS[dims].search))
            halo = halo.then(Halo(reach, group_filter.GRID_PERIOD[dims]))
        return halo.then(channels_halo(context.weights["components"], axis))

    def _of_image(self, at: int, batch: ImageBatch, context: Context) -> tuple[Tensor, ...]:
        """Denoise one image alone, since each has a rank of its own."""
        image, axes = batch.images(at, at + 1), self.subspace_axes[at, None]
        correction, known = torch.zeros_like(axes), self.subspace_correction
        if not (rank := int(axes.any(-1).sum())):
            return image.image, image.image, correction
        own = Subspace(
            self.subspace_mean[at, None],
            self.subspace_sigma[at, None],
            axes[:, :rank],
            subspace_correction=None if known is None else known[at, None, :rank],
        )
        branch = context.branch(f"components {at}")
        output, cleaned, correction[:, :rank] = own._through_components(image, branch)
        return output, cleaned, correction

    def _through_components(self, batch: ImageBatch, context: Context) -> tuple[Tensor, ...]:
        """Return the denoised image, the input without outliers, and the correction of the axes."""
        axes, correction = self.subspace_axes, self.subspace_correction
        mean, sigma = (x[..., None, None, None] for x in (self.subspace_mean, self.subspace_sigma))
        scale = torch.where(sigma > 0, 1 / sigma, 0)
        white = _standardise(batch.image, mean, scale)
        components, residual = _project(axes, white)
        # A spike in one channel would reach all others through the components, so it is set aside.
        if (spikes := outside.spikes(residual.detach(), axes)) is not None:
            components, residual = _project(axes, white - spikes)
            # The check puts back those that neighbouring pixels share, and the light of photons.
            is_lone = impulses.excess(mirror(batch.image.detach(), (0, 1, 1))) != 0
            batch = batch.with_image(batch.image - sigma * spikes * is_lone)
        del white
        residual = residual if batch.valid is None else residual * batch.valid
        if batch.sigma is None:
            freedom = max(1, axes.shape[2] - axes.shape[1])
            variance = outside.noise_power(residual, batch.valid, freedom, batch.dims)
        else:
            variance = pooled(batch.sigma * scale).square().expand_as(residual[:, :1])
        level = variance.sqrt().clamp_max(LARGEST_SIGMA)
        inside = with_strength(replace(batch, image=components, sigma=level, repeats=None), context)

        denoised = filter_channels(inside, context, may_separate=False)
        if context.settings.quality != "fast":
            denoised = _refine(inside, denoised)
        correction = _regress(residual, denoised, batch) if correction is None else correction
        output = _added(mean, mix((axes + correction).mT, denoised), sigma, batch.image)
        output = checked(batch, output)
        # A rare material stands out more clearly in a weak component than in any channel.
        denoised = mix(axes, _standardise(output, mean, scale))
        missing = mix(axes.mT, checked(inside, denoised.clone()) - denoised)
        output = _added(output, missing, sigma, batch.image)
        if (strength := context.settings.strength) < 1:  # The rest of the noise counts as signal.
            output = batch.image.lerp(output, strength**2)
        return output, batch.image, correction

    def _report(self, batch: ImageBatch, context: Context) -> None:
        if (report := context.report) is None:
            return
        ranks = self.subspace_axes.any(-1).sum(-1)
        if self.subspace_weight is None:
            sigma = self.subspace_sigma[..., None, None, None]
            report.white = replace(batch, sigma=sigma, sure_trust=torch.ones_like(batch.unit))
        else:
            ranks = ranks.where(self.subspace_weight > 0, batch.image.shape[1])
        report.choices = report.choices | {"components": ranks}


def find_subspace(batch: ImageBatch, sigma: Tensor | None) -> tuple[Tensor, ...]:
    """Return the weight, the mean, the sigma and the axes for a batch of one image."""
    like, channels = batch.image, batch.image.shape[1]
    squares = between_channels.squares_of(batch)
    if squares[0].numel() < _FEWEST_PIXELS_A_CHANNEL * channels:
        return (like.new_zeros(()), *like.new_zeros(2, channels), like.new_zeros(0, channels))
    found = between_channels.find(squares, sigma)
    many = len(found.axes) / found.sigma.count_nonzero().clamp_min(1)
    doubts = (
        _MANY.at(many[None]),
        _CORRELATED.at(found.correlation[None]),
        _SHARED.at(found.shared_noise[None]),
        _SPIKY.at(found.spiky[None]),
    )
    weight = (1 - torch.cat(doubts)).prod()
    axes = found.axes if weight > 0 else found.axes[:0]
    return tuple(each.to(like) for each in (weight, found.mean, found.sigma, axes))


def _project(axes: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
    """Return the components, and the residual outside them."""
    components = mix(axes, white)
    return components, white - mix(axes.mT, components)


def _refine(batch: ImageBatch, pilot: Tensor) -> Tensor:
    grouping = _GROUPINGS[batch.dims]

    def on_tile(pilot: Tensor, tile: ImageBatch) -> list[Tensor]:
        return [group_filter.refined(tile, tile.local(pilot), grouping, _JOINTLY)]

    for _ in range(_ROUNDS):
        run = functools.partial(on_tile, pilot)
        (pilot,) = tiled(run, batch, added(grouping.patch, grouping.search))
    return pilot


@torch.no_grad()
def _regress(residual: Tensor, components: Tensor, batch: ImageBatch) -> Tensor:
    """Regress the residual on the components, which gives (B, rank, C) coefficients."""
    known = (components if batch.valid is None else components * batch.valid).flatten(2)
    exact = ops.in_float64(known)
    gram = exact @ exact.mT
    gram.diagonal(dim1=1, dim2=2).add_(_RIDGE)
    return torch.linalg.solve(gram, ops.in_float64(known @ residual.flatten(2).mT)).to(known)


@ops.pointwise
def _standardise(image: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    return (image - mean) * scale


@ops.pointwise
def _added(base: Tensor, white: Tensor, sigma: Tensor, image: Tensor) -> Tensor:
    """Add values that are in units of sigma. A channel without noise stays as it came."""
    return torch.where(sigma > 0, base + sigma * white, image)
