"""Many channels that show one scene, as bands or a diffusion series do, span few components.

Those are filtered in their place. After FastHyDe (Zhuang and Bioucas-Dias, 2018).
"""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ... import ops
from ...core.batch import LARGEST_SIGMA, ImageBatch
from ...core.channels import mix, pooled
from ...core.ramps import Ramp
from ...core.tiling import tiled
from ...methods import group_filter, outside
from ...methods.group_filter import Grouping
from ...noise import between_channels
from ...noise.estimate import white_noise
from ...noise.models import Gaussian
from ...sizes import added
from ..stage import NOISE, Context, Halo, Record, Rest, RestHalo, Stage, per_image

FEWEST_CHANNELS = 8
_FEWEST_PIXELS_A_CHANNEL = 8
# The ordinary way takes over: by the components' share of the channels, by the correlation of the
# noise between pixels, and by the variance of noise that channels share.
_MANY, _CORRELATED, _SHARED = Ramp(0.6, 0.85), Ramp(0.15, 0.3), Ramp(1.6, 2.2)
# And by the spikes in a square of four pixels, as only one in a pixel is set aside.
_SPIKY = Ramp(0.05, 0.15)
# Above the fast level, so many components at a time go through a group filter so many more times.
# It learns each group's own subspace. Its sizes are by spatial axes.
_JOINTLY, _ROUNDS = 12, 2
_GROUPINGS = {
    2: Grouping(patch=(1, 3, 3), search=(1, 21, 21), group=48, stride=(1, 3, 3)),
    3: Grouping(patch=(2, 2, 2), search=(7, 7, 7), group=48, stride=(2, 2, 2)),
}
# In noise variances: for a component that was denoised to nothing.
_RIDGE = 30.0
_BRANCH = "components"


@dataclass(frozen=True, kw_only=True)
class Projecting(Stage):
    """Holds those fields of `Subspace`, with rows of zeros after an image's last axis.

    Attributes:
        missed: Like `axes`: what they lack, as the denoised components show. An axis that rests on
            a few pixels has been turned by the noise of all the others.
        share: (B,): of the result, whose rest is from the later stages on the channels themselves.
            None if that is none.
        refining: (B, 2): the footprint of the last group filters. The fast level has none.
    """

    mean: Tensor
    sigma: Tensor
    axes: Tensor
    missed: Tensor | None = None
    share: Tensor | None = None
    refining: Tensor | None = None

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Projecting | None":
        model = context.settings.model
        given = model.white_sigma(batch)
        is_open = batch.sigma is None and model.allows_for_grain
        return cls.found(batch, context, given) if is_open or given is not None else None

    @classmethod
    def found(
        cls, batch: ImageBatch, context: Context, given: Tensor | None
    ) -> "Projecting | None":
        """`given` is the (B, C) sigma, if it is known."""
        (batch_size, channels), settings = batch.image.shape[:2], context.settings
        is_allowed = settings.may_project and settings.quality is not None
        if not is_allowed or channels < FEWEST_CHANNELS or min(batch.image.shape[3:]) < 2:
            return None
        if ops.hides_values() or batch.image.is_meta:  # the rank decides the shapes
            return None
        rows = [
            measured(batch.images(at, at + 1), None if given is None else given[at])
            for at in range(batch_size)
        ]
        share, mean, sigma, axes = zip(*rows, strict=True)
        if not any(share):
            return None
        patch, search, *_ = _GROUPINGS[batch.dims]
        halo = (_ROUNDS * max(added(patch, search)), group_filter.GRID_PERIOD[batch.dims])
        refining = batch.image.new_tensor(halo).expand(batch_size, -1)
        return cls(
            refining=None if settings.quality == "fast" else refining,
            mean=torch.stack(mean),
            sigma=torch.stack(sigma),
            axes=pad_sequence(list(axes), batch_first=True),
            share=None if min(share) == 1 else torch.stack(share),
        )

    def run(
        self, batch: ImageBatch, context: Context, rest: Rest, *, is_new: bool
    ) -> tuple[Stage, Tensor]:
        if _BRANCH in context.record or (is_new and len(self.axes) == 1):
            output, missed = self._denoised(batch, _branch(context, _BRANCH), rest)
        else:
            images = (self._of_image(at, batch, context, rest) for at in range(len(self.axes)))
            output, missed = map(torch.cat, zip(*images, strict=True))
        if self.share is not None:
            output = torch.lerp(rest(batch, context), output, per_image(self.share))
        elif is_new and batch.sigma is None and context.noise is None:
            noise = white_noise(batch, self.sigma)
            variance = self.sigma.square().clamp_min(1e-24)[..., None].expand_as(noise.variance)
            context.record[NOISE] = replace(noise, variance=variance)
        if context.findings is not None:
            self._report(batch, context)
        return replace(self, missed=missed), output

    def halo(self, record: Record, rest: RestHalo) -> Halo:
        # The noise's level, and what stands out from it in the components and outside them.
        own = Halo(3 * (outside.WIDE[2] // 2)).then(rest(record[_BRANCH]))
        if self.refining is not None:
            own = own.then(Halo(*map(int, self.refining[0])))
        return own if self.share is None else own.beside(rest(record))

    def _of_image(
        self, at: int, batch: ImageBatch, context: Context, rest: Rest
    ) -> tuple[Tensor, Tensor]:
        """Each has a rank of its own."""
        image, rank = batch.images(at, at + 1), int(self.axes[at].any(-1).sum())
        missed = torch.zeros_like(self.axes[at, None])
        if not rank:
            return image.image, missed
        held = None if self.missed is None else self.missed[at, None, :rank]
        own = Projecting(
            mean=self.mean[at, None],
            sigma=self.sigma[at, None],
            axes=self.axes[at, None, :rank],
            missed=held,
        )
        output, missed[:, :rank] = own._denoised(image, _branch(context, f"{_BRANCH} {at}"), rest)
        return output, missed

    def _denoised(self, batch: ImageBatch, context: Context, rest: Rest) -> tuple[Tensor, Tensor]:
        """The image, and `missed`."""
        mean, sigma = (each[..., None, None, None] for each in (self.mean, self.sigma))
        scale = torch.where(sigma > 0, 1 / sigma, 0)
        white = _whitened(batch.image, mean, scale)
        components, residual = self._split(white)
        # A spike in one channel would reach all others through the components. It stays as it is.
        if (spikes := outside.spikes(residual.detach(), self.axes)) is not None:
            components, residual = self._split(white - spikes)
        del white
        residual = residual if batch.valid is None else residual * batch.valid
        freedom = max(1, self.axes.shape[2] - self.axes.shape[1])
        if batch.sigma is None:
            variance = outside.noise_power(residual, batch.valid, freedom, batch.dims)
        else:
            variance = pooled(batch.sigma * scale).square().expand_as(residual[:, :1])
        level = variance.sqrt().clamp_max(LARGEST_SIGMA)
        inside = replace(batch, image=components, sigma=level, repeats=None)
        strength = min(context.settings.strength, LARGEST_SIGMA)
        pilot = rest(inside, context)
        # What only a weak component shows has guided no match yet, and may have been smoothed away.
        pilot = pilot + outside.not_noise(components - pilot, variance * strength**2, batch.dims)
        denoised = _refined(inside, pilot, context)
        missed = _regressed(residual, denoised, batch) if self.missed is None else self.missed
        back = torch.cat([self.axes, missed], 1).mT
        removed = residual + mix(back, torch.cat([components - denoised, -denoised], 1))
        kept = outside.not_noise(removed, variance * strength**2, batch.dims)
        return _restored(batch.image, kept, removed, sigma), missed

    def _split(self, white: Tensor) -> tuple[Tensor, Tensor]:
        components = mix(self.axes, white)
        return components, white - mix(self.axes.mT, components)

    def _report(self, batch: ImageBatch, context: Context) -> None:
        findings, ranks = context.findings, self.axes.any(-1).sum(-1)
        assert findings is not None
        if self.share is None and findings.white is None:
            sigma = self.sigma[..., None, None, None]
            findings.white = replace(batch, sigma=sigma, sure_trust=torch.ones_like(batch.unit))
        ranks = ranks if self.share is None else ranks.where(self.share > 0, batch.image.shape[1])
        findings.choices = findings.choices | {"components": ranks}


@torch.no_grad()
def _regressed(residual: Tensor, components: Tensor, batch: ImageBatch) -> Tensor:
    """(B, rank, C): the residual on the components, by least squares."""
    known = (components if batch.valid is None else components * batch.valid).flatten(2)
    exact = ops.in_float64(known)
    gram = exact @ exact.mT
    gram.diagonal(dim1=1, dim2=2).add_(_RIDGE)
    return torch.linalg.solve(gram, ops.in_float64(known @ residual.flatten(2).mT)).to(known)


@ops.pointwise
def _whitened(image: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    return (image - mean) * scale


@ops.pointwise
def _restored(image: Tensor, kept: Tensor, removed: Tensor, sigma: Tensor) -> Tensor:
    return image + sigma * (kept - removed)


def _branch(context: Context, name: str) -> Context:
    """SURE's weights would earn nothing for their time, in a result that is only a pilot."""
    fixed = {"may_separate": False, "may_project": False, "fixed_weights": True}
    return context.branch(name, model=Gaussian(), **fixed)


def measured(batch: ImageBatch, given: Tensor | None) -> tuple[Tensor, ...]:
    """For one image: its share, and the mean, the sigma and the axes."""
    like, channels = batch.image, batch.image.shape[1]
    squares = between_channels.squares_of(batch)
    if squares[0].numel() < _FEWEST_PIXELS_A_CHANNEL * channels:
        return (like.new_zeros(()), *like.new_zeros(2, channels), like.new_zeros(0, channels))
    found = between_channels.find(squares, given)
    many = len(found.axes) / found.sigma.count_nonzero().clamp_min(1)
    doubts = (
        _MANY.at(many[None]),
        _CORRELATED.at(found.correlation[None]),
        _SHARED.at(found.shared_noise[None]),
        _SPIKY.at(found.spiky[None]),
    )
    share = (1 - torch.cat(doubts)).prod()
    axes = found.axes if share > 0 else found.axes[:0]
    return tuple(each.to(like) for each in (share, found.mean, found.sigma, axes))


def _refined(batch: ImageBatch, pilot: Tensor, context: Context) -> Tensor:
    if context.settings.quality == "fast":
        return pilot
    grouping = _GROUPINGS[batch.dims]
    batch = replace(batch, sigma=batch.sigma * min(context.settings.strength, LARGEST_SIGMA))

    def on_tile(pilot: Tensor, tile: ImageBatch) -> list[Tensor]:
        own = tile.local(pilot)
        return [group_filter.refined(tile, own, grouping, _JOINTLY)]

    for _ in range(_ROUNDS):
        run = functools.partial(on_tile, pilot)
        (pilot,) = tiled(run, batch, added(grouping.patch, grouping.search))
    return pilot


STAGE = Projecting
