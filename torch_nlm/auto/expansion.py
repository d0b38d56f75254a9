"""The members of a quality level, and the classes of structure that weigh them."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.checks import Size3
from ..core.dct import patch_dct
from ..core.frame import Frame
from ..core.sampling import without_glare
from ..core.sliding import box_count, box_sum
from ..methods import group_filter, pca, self_similar
from ..methods.center_weights import residual_energy
from ..methods.group_filter import Grouping
from ..methods.nlm import Member, NLMFilter, nlm_filter
from ..methods.rotation import leading
from ..sizes import cube, radii
from .designs import Design

# Logarithms of the pilot's local variance, in noise variances, at the middle of each class.
CLASSES = (-5.0, -2.0, 1.0)
_BLUR_SIDE = 3
# In an image of no more pixels, learning a basis costs more than the filter, and gains nothing.
_FEWEST_TO_LEARN_FROM = 48**2


class Terms(NamedTuple):
    """What a level's members and classes are made of. Steps lead from `base` to each member.
    `sums` are over boxes of `box_size` pixels: of the image, the pilot, and its detail's energy."""

    base: Tensor
    outputs: tuple[Tensor, ...]
    pilot: Tensor
    sums: tuple[Tensor, ...]
    box_size: Tensor

    def steps_and_classes(self) -> tuple[Tensor, Tensor]:
        """(B, C, members, ...), and (B, C, classes, ...) that add up to one."""
        return _stacked(tuple(self))

    def combined(self, weights: Tensor) -> Tensor:
        """With (B, C, classes, members) weights."""
        return _combined(tuple(self), ops.rows(weights.to(self.base.dtype), 2, 3))


@dataclass(frozen=True)
class Expansion:
    """A design, for frames of decorrelated channels and one sigma. `basis` is for its pass."""

    design: Design
    dims: int
    basis: Tensor
    include_input: bool

    @property
    def reach(self) -> Size3:
        """Beyond that of the level below."""
        first, groups, polish = self.design
        reach = sum(max(run.patch) + run.search - 1 for run in groups)
        if first:
            reach += sum(radii([first.patch, first.aggregate, max(first.members)[0]]))
        reach += max(_BLUR_SIDE - 1, *(run.search // 2 * run.spacing for run in polish))
        return radii(cube(2 * reach + 1, self.dims))

    def terms(self, frame: Frame, below: Tensor | None) -> Terms:
        """`below` is the output of the level below, if there is one."""
        image = frame.image
        outputs = self._windowed(frame).run(frame) if below is None else [below]
        for run in self.design.groups:
            sides = (run.patch[int(image.shape[1] > 1)], run.search, run.stride)
            patch, search, stride = (cube(side, self.dims) for side in sides)
            grouping = Grouping(patch, search, run.group, stride)
            outputs.append(outputs[-1] + group_filter.correction(frame, outputs[-1], grouping))
        pilot = _mean(tuple(outputs))
        for search_side, spacing, strength in self.design.polish:
            search, apart = cube(search_side, self.dims), cube(spacing, self.dims)
            outputs.append(
                self_similar.smoothed(frame, pilot, search, apart, strength * frame.noise)
            )

        box = cube(_BLUR_SIDE, self.dims)
        count, pilot_sum = box_count(image, box), box_sum(pilot, box)
        energy_sum = box_sum(_detail_energy(pilot, pilot_sum, count, frame.noise), box)
        base = image if self.include_input else pilot
        sums = (box_sum(image, box), pilot_sum, energy_sum)
        return Terms(base, tuple(outputs), pilot, sums, count)

    def _windowed(self, frame: Frame) -> NLMFilter:
        first = self.design.first
        assert first is not None
        projected = pca.projected_patches(self.basis, float(self.basis.shape[1]), None)
        features = replace(projected, planes=lambda part: projected.planes(leading(part)))
        members = [
            Member(ratio * frame.noise, cube(side, self.dims)) for side, ratio in first.members
        ]
        fitted = nlm_filter(features, members, cube(first.aggregate, self.dims))
        return replace(fitted, levels_are_local=True)


def fit_first_basis(frame: Frame, design: Design) -> Tensor:
    """For the design's pass: (B, d, matched channels, *patch)."""
    first = design.first
    assert first is not None
    matched, patch = leading(frame), cube(first.patch, frame.dims)
    if frame.is_piece or math.prod(frame.image.shape[2:]) > _FEWEST_TO_LEARN_FROM:
        count = first.components[int(frame.image.shape[1] > 1)]
        return pca.fit_basis(without_glare(matched), patch, count)[0]
    return pca.as_filters(_cosines(matched, patch, first.components[0]), matched, patch)


def _cosines(frame: Frame, patch: Size3, count: int) -> Tensor:
    """(1, d, C * patch values): the `count` slowest in the first channel, and each other's mean."""
    frequencies = [math.hypot(*each) for each in product(*map(range, patch))]
    slowest = sorted(range(len(frequencies)), key=frequencies.__getitem__)[:count]
    cosines = patch_dct(patch, frame.image)
    means = [cosines[:1]] * (frame.image.shape[1] - 1)
    return torch.block_diag(torch.stack([cosines[row] for row in slowest]), *means)[None]


_mean = ops.pointwise(ops.mean)


@ops.pointwise
def _detail_energy(pilot: Tensor, pilot_sum: Tensor, count: Tensor, sigma: Tensor) -> Tensor:
    return residual_energy(pilot - pilot_sum / count, sigma)


def _steps_and_classes(terms: Terms) -> tuple[list[Tensor], list[Tensor]]:
    base, outputs, pilot, sums, box_size = terms
    *blurs, energy = (each / box_size for each in sums)
    # Blurs take out the noise that is left where there are few matches. They fade where the
    # detail is far above the noise, so that their error stays of the noise's size.
    fade = 1 / (1 + energy)
    members = [*outputs, *(pilot + fade * (blur - pilot) for blur in blurs)]
    # Soft classes, from flat to busy.
    level = energy.clamp_min(1e-6).log()
    above = [((level - lo) / (hi - lo)).clamp(0, 1) for lo, hi in pairwise(CLASSES)]
    classes = [1 - above[0], *(a - b for a, b in pairwise(above)), above[-1]]
    return [member - base for member in members], classes


@ops.pointwise
def _stacked(terms: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
    steps, classes = _steps_and_classes(Terms(*terms))
    return ops.stacked(steps, 2), ops.stacked(classes, 2)


@ops.pointwise
def _combined(terms: tuple[Any, ...], weights: list[Tensor]) -> Tensor:
    steps, classes = _steps_and_classes(Terms(*terms))
    count = len(steps)
    by_class = [ops.dot(steps, weights[i * count : (i + 1) * count]) for i in range(len(classes))]
    return terms[0] + ops.dot(by_class, classes)
