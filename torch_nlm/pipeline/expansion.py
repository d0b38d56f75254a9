"""Running the passes of a quality level, which give its members."""

import math
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from .. import ops
from ..backends.contract import Window
from ..core.batch import ImageBatch
from ..core.checks import Size3
from ..core.constants import cached
from ..core.dct import patch_dct
from ..core.ramps import Ramp
from ..core.sampling import clamp_highlights
from ..core.sliding import IMAGE, POINT
from ..methods import group_filter, pca, range_filter
from ..methods.group_filter import Grouping
from ..methods.nlm import averaged, weight_decay
from ..methods.rotation import leading
from ..sizes import cube, radii
from .blending import BLUR_SIDE, Terms
from .designs import Design, GroupPass

# In an image of at most this many pixels, learning a basis costs more than the filter and gains
# nothing.
_FEWEST_TO_LEARN_FROM = 48**2
_FUSED_AGGREGATE = 3
# Distances shrink if some principal patches are dropped. The others are scaled by this power of the
# loss. A half would keep the distances, but smooth scenes gain up to 0.8 dB from less.
_COMPENSATION = 0.3
# A scene has no fine patterns as the fraction of its principal patches that were dropped passes
# these limits.
_DROPPED = Ramp(0.3, 0.5)


@dataclass(frozen=True)
class Expansion:
    """Runs a design on batches of decorrelated channels with one sigma.

    `basis` is for its NLM pass.
    """

    design: Design
    dims: int
    basis: Tensor
    include_input: bool

    @property
    def reach(self) -> Size3:
        """How far it looks beyond the level below."""
        first, range_filters = self.design.first, self.design.range_filters
        reach = sum(run.patch + run.search - 1 for run in self._group_passes)
        if first:
            reach += sum(radii([first.patch, first.aggregate, max(first.members)[0]]))
        reach += max(BLUR_SIDE - 1, *(run.search // 2 * run.spacing for run in range_filters))
        return radii(cube(2 * reach + 1, self.dims))

    @property
    def _group_passes(self) -> tuple[GroupPass, ...]:
        return self.design.groups if self.basis.shape[2] == 1 else self.design.groups_of_several

    def terms(self, batch: ImageBatch, below: Tensor | None) -> Terms:
        """Run the passes. `below` is the output of the level below, if there is one."""
        *outputs, pilot = self._windowed(batch) if below is None else self._grouped(batch, below)
        smoothed = range_filter.smoothed(batch, pilot, self.design.range_filters)
        return Terms(batch, (*outputs, *smoothed), pilot, self.include_input)

    def _windowed(self, batch: ImageBatch) -> tuple[Tensor, ...]:
        """Return the members of the NLM pass, and then their mean."""
        first, image = self.design.first, batch.image
        assert first is not None
        sides, strengths = zip(*first.members, strict=True)
        basis = batch.local_images(self.basis)
        decays = tuple(strength**-2 / basis.shape[1] for strength in strengths)
        is_map = any(n > 1 for n in batch.sigma.shape[2:])
        if self.dims == 2 and first.aggregate == _FUSED_AGGREGATE and not is_map:
            planes = {"image": image, "basis": basis, "sigma": batch.sigma, "valid": batch.valid}
            members = {"members": len(sides), "search": sides, "decay": decays}
            if (fused := ops.run_fused("average_patches", **planes, **members)) is not None:
                return tuple(fused)
        size = image.shape[2:] if is_map else POINT
        sigma = batch.sigma.expand(image.shape[0], 1, *size)
        window = Window(
            values=image,
            guide=pca.coordinates(leading(batch).image, basis),
            decay=_over_variance(decays, sigma[:, 0]),
            valid=batch.valid,
            patch=POINT,
            taps=[[1.0]] * 3,
            searches=[cube(side, self.dims) for side in sides],
            aggregate=cube(first.aggregate, self.dims),
        )
        sums = ops.window_sums(window)
        return _averages(image, ops.rows(sums.differences, 1), ops.rows(sums.weight, 1), sigma)

    def _grouped(self, batch: ImageBatch, below: Tensor) -> tuple[Tensor, ...]:
        """Return the level below, each run of the group filter on the one before, and their
        mean."""
        outputs = [below]
        for run in self._group_passes:
            sides = (run.patch, run.search, run.stride)
            patch, search, stride = (cube(side, self.dims) for side in sides)
            grouping = Grouping(patch, search, run.group, stride, run.flat, run.overstated)
            outputs.append(group_filter.refined(batch, outputs[-1], grouping))
        return *outputs, _mean(tuple(outputs))


def fit_first_basis(batch: ImageBatch, design: Design) -> Tensor:
    """Return the (B, d, matched channels, *patch) basis for the design's NLM pass."""
    first = design.first
    assert first is not None
    matched, patch = leading(batch), cube(first.patch, batch.dims)
    if batch.may_be_tile or math.prod(batch.image.shape[2:]) > _FEWEST_TO_LEARN_FROM:
        count = first.components[int(batch.image.shape[1] > 1)]
        noise = batch.sigma.detach().square().mean(IMAGE)
        basis = pca.fit_basis(clamp_highlights(matched), patch, count, noise=noise)[0]
        left = basis.square().flatten(1).sum(1).clamp_min(1) / count
        return basis * left.view(-1, 1, 1, 1, 1, 1) ** -_COMPENSATION
    image, count = matched.image, first.components[0]
    cosines = _cosines(image.device, image.dtype, image.shape[1], patch, count)
    return pca.as_filters(cosines, matched, patch)


def lacks_detail(basis: Tensor) -> Tensor:
    """Return (B,) values from 0 to 1, which rise with the patterns that chance alone had picked."""
    powers = basis.square().flatten(2).sum(2)
    return _DROPPED.at(1 - powers.mean(1) / powers.amax(1).clamp_min(1e-30))


@cached
def _cosines(
    device: torch.device, dtype: torch.dtype, channels: int, patch: Size3, count: int
) -> Tensor:
    """Return a basis of the `count` lowest frequencies in the first channel, and the others'
    means."""
    frequencies = [math.hypot(*each) for each in product(*map(range, patch))]
    slowest = sorted(range(len(frequencies)), key=frequencies.__getitem__)[:count]
    cosines = patch_dct(patch, torch.empty(0, device=device, dtype=dtype))
    means = [cosines[:1]] * (channels - 1)
    return torch.block_diag(torch.stack([cosines[row] for row in slowest]), *means)[None]


_mean = ops.pointwise(ops.mean)


@ops.pointwise
def _over_variance(decays: tuple[float, ...], sigma: Tensor) -> Tensor:
    return ops.stacked([weight_decay(sigma, 1 / decay) for decay in decays], 1)


@ops.pointwise
def _averages(
    image: Tensor, differences: list[Tensor], weights: list[Tensor], sigma: Tensor
) -> tuple[Tensor, ...]:
    means = [averaged(image, *sums, 1.0) for sums in zip(differences, weights, strict=True)]
    members = [torch.where(sigma > 0, each, image) for each in means]
    return *members, ops.mean(members)
