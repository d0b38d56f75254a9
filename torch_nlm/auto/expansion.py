"""The members of the fast and balanced levels, and the classes of structure that weigh them."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.checks import Size3
from ..core.frame import Frame
from ..core.sliding import POINT, added, box_count, box_sum, cube, widest
from ..methods import pca
from ..methods.center_weights import residual_energy
from ..methods.features import whole_patches
from ..methods.nlm import Member, NLMFilter, nlm_filter
from ..methods.rotation import leading


class Pass(NamedTuple):
    """One run of the windowed op. `components` is for one channel, then for several."""

    patch: int
    components: tuple[int, int]
    aggregate: int
    members: tuple[tuple[int, float], ...]  # search size and h / sigma


class Design(NamedTuple):
    """The passes on the noisy image, and a last one guided by the mean of their outputs."""

    passes: tuple[Pass, ...]
    guided: tuple[int, int, float] | None = None  # patch size, search size and h / sigma
    block: int = 0  # of a James-Stein blend of that mean with the noisy image


# From a coordinate search on the training images for PSNR at a given cost.
DESIGNS = {
    ("fast", 2): Design((Pass(5, (8, 12), 3, ((13, 0.98), (5, 1.6))),)),
    ("balanced", 2): Design(
        (
            Pass(3, (6, 8), 3, ((7, 1.26), (15, 1.0))),
            Pass(5, (4, 12), 3, ((15, 1.35), (15, 0.8))),
            Pass(9, (13, 16), 7, ((15, 1.25), (9, 1.35))),
        ),
        guided=(3, 25, 0.35),
        block=5,
    ),
    ("fast", 3): Design((Pass(3, (4, 8), 3, ((5, 0.98), (3, 1.44))),)),
    ("balanced", 3): Design(
        (Pass(3, (4, 8), 3, ((7, 0.92), (5, 1.38))), Pass(3, (10, 12), 3, ((5, 1.38), (3, 1.72)))),
        guided=(3, 5, 0.44),
    ),
}

# Logarithms of the pilot's local variance, in noise variances, at the middle of each class.
CLASSES = (-5.0, -2.0, 1.0)
_FADE = 1.0


class Terms(NamedTuple):
    """`steps`, (B, C, members, ...), lead from `base` to each member's output. `classes`,
    (B, C, classes, ...), add up to one."""

    base: Tensor
    steps: Tensor
    classes: Tensor

    def combined(self, weights: Tensor) -> Tensor:
        """With (B, C, classes, members) weights."""
        per_class = (weights @ self.steps.flatten(3)).view(self.classes.shape)
        return self.base + (per_class * self.classes).sum(2)


@dataclass(frozen=True)
class Expansion:
    """A design with its bases learnt on a frame of decorrelated channels and one sigma."""

    design: Design
    dims: int
    sigma: Tensor
    filters: list[NLMFilter]
    include_input: bool

    @property
    def reach(self) -> Size3:
        design = self.design
        last = max(2, design.block // 2)
        if design.guided:
            last = max(last, design.guided[0] // 2 + design.guided[1] // 2)
        pilot_reach = widest([each.reach or POINT for each in self.filters])
        return added(pilot_reach, (last * (self.dims == 3), last, last))

    def __call__(self, frame: Frame) -> Terms:
        image = frame.image
        outputs = [output for window in self.filters for output in window.run(frame)]
        pilot = torch.stack(outputs).mean(0)
        if self.design.guided:
            outputs += self._guided(frame, pilot, *self.design.guided)
        if self.design.block:
            outputs.append(self._shrunk(frame, pilot))
        blurred = self._blur(pilot)
        energy = self._blur(residual_energy(pilot - blurred, frame))
        # Blurs take out the noise that NLM leaves where it finds few matches. They fade where the
        # detail is far above the noise, so that their error stays of the noise's size.
        fade = _FADE / (_FADE + energy)
        outputs += [torch.lerp(pilot, self._blur(image), fade), torch.lerp(pilot, blurred, fade)]
        base = image if self.include_input else pilot
        return Terms(base, torch.stack(outputs, 2) - base[:, :, None], _classes(energy))

    def _sides(self, side: int) -> tuple[int, ...]:
        return cube(side, self.dims)

    def _guided(
        self, frame: Frame, pilot: Tensor, patch: int, search: int, strength: float
    ) -> list[Tensor]:
        guide = leading(frame.with_image(pilot))
        patches = whole_patches(guide, self._sides(patch), "uniform", None)
        features = replace(patches, planes=lambda _: patches.planes(guide))
        h = strength / math.sqrt(guide.image.shape[1]) ** 0.5 * self.sigma
        return nlm_filter(features, [Member(h, self._sides(search))]).run(frame)

    def _shrunk(self, frame: Frame, pilot: Tensor) -> Tensor:
        """Local James-Stein, for each channel by itself."""
        residual, sides = frame.image - pilot, self._sides(self.design.block)
        ratio = residual_energy(residual, frame)
        share = 1 - box_count(ratio, sides) / box_sum(ratio, sides).clamp_min(1e-6)
        return pilot + share.clamp_min(0) * residual

    def _blur(self, x: Tensor) -> Tensor:
        return box_sum(x, self._sides(3)) / box_count(x, self._sides(3))


def fit_expansion(frame: Frame, design: Design, *, include_input: bool = True) -> Expansion:
    cache: pca.BasisCache = {}
    filters = [_fit_pass(frame, spec, cache) for spec in design.passes]
    return Expansion(design, frame.dims, frame.noise, filters, include_input)


def _fit_pass(frame: Frame, spec: Pass, cache: pca.BasisCache) -> NLMFilter:
    matched, dims = leading(frame), frame.dims
    count = spec.components[matched.image.shape[1] > 1]
    basis, _ = pca.fit_basis(matched, cube(spec.patch, dims), count, cache=cache)
    projected = pca.projected_patches(basis, float(count), None)
    features = replace(
        projected, planes=lambda part: projected.planes(leading(part)), is_linear=False
    )
    members = [Member(ratio * frame.noise, cube(search, dims)) for search, ratio in spec.members]
    return nlm_filter(features, members, cube(spec.aggregate, dims))


def _classes(energy: Tensor) -> Tensor:
    """Soft classes from flat to busy, by the pilot's energy about its local mean."""
    level = energy.clamp_min(1e-6).log()
    above = [((level - lo) / (hi - lo)).clamp(0, 1) for lo, hi in pairwise(CLASSES)]
    return torch.stack([1 - above[0], *(a - b for a, b in pairwise(above)), above[-1]], 2)
