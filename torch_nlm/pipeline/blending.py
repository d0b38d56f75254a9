"""Mixing the members of a level, with weights that depend on the local structure."""

from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.sliding import box_count, box_sum
from ..methods.center_weights import residual_energy
from ..sizes import cube

# Each class is centred on one of these logarithms of the pilot's local variance, in noise
# variances.
CLASSES = (-5.0, -2.0, 1.0)
BLUR_SIDE = 3


class Terms(NamedTuple):
    """The members of a level: its `outputs`, and blurs of the image and of the pilot.

    A step is a member minus the base. The base is the image if that is included, and otherwise the
    pilot.
    """

    batch: ImageBatch
    outputs: tuple[Tensor, ...]
    pilot: Tensor
    includes_input: bool

    @property
    def base(self) -> Tensor:
        return self.batch.image if self.includes_input else self.pilot

    def steps_and_classes(self) -> tuple[Tensor, Tensor]:
        """Return the (B, C, members, ...) steps, and the (B, C, classes, ...) soft classes."""
        return _stacked(self._planes())

    def combined(self, weights: Tensor) -> Tensor:
        """Mix with (B, C, classes, members) weights. Where there is no noise, the image stays."""
        image, sigma = self.batch.image, self.batch.sigma
        weights = weights.to(image.dtype)
        fused = ops.run_fused(
            "blend",
            image=image,
            pilot=self.pilot,
            outputs=self.outputs,
            output_count=len(self.outputs),
            sigma=sigma,
            weights=weights,
            classes=CLASSES,
            is_volume=self.batch.dims == 3,
            includes_input=self.includes_input,
        )
        if fused is not None:
            return fused
        return torch.where(sigma == 0, image, _combined(self._planes(), ops.rows(weights, 2, 3)))

    def _planes(self) -> tuple[Any, ...]:
        """Return the arguments of `_steps_and_classes`."""
        image, pilot, box = self.batch.image, self.pilot, cube(BLUR_SIDE, self.batch.dims)
        count, pilot_sum = box_count(image, box), box_sum(pilot, box)
        energy_sum = box_sum(_detail_energy(pilot, pilot_sum, count, self.batch.sigma), box)
        return self.base, self.outputs, pilot, (box_sum(image, box), pilot_sum, energy_sum), count


@ops.pointwise
def _detail_energy(pilot: Tensor, pilot_sum: Tensor, count: Tensor, sigma: Tensor) -> Tensor:
    return residual_energy(pilot - pilot_sum / count, sigma)


def _steps_and_classes(
    base: Tensor, outputs: tuple[Tensor, ...], pilot: Tensor, sums: list[Tensor], count: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """`sums` are box sums of `count` pixels: of the image, the pilot, and the energy of its
    detail."""
    *blurs, energy = (each / count for each in sums)
    # Blurs take out the noise that is left where there are few matches. They fade where the
    # detail is far above the noise, so that their error stays of the noise's size.
    fade = 1 / (1 + energy)
    members = [*outputs, *(pilot + fade * (blur - pilot) for blur in blurs)]
    # The classes go from flat to busy, and add up to one.
    level = energy.clamp_min(1e-6).log()
    above = [((level - lo) / (hi - lo)).clamp(0, 1) for lo, hi in pairwise(CLASSES)]
    classes = [1 - above[0], *(a - b for a, b in pairwise(above)), above[-1]]
    return [member - base for member in members], classes


@ops.pointwise
def _stacked(planes: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
    steps, classes = _steps_and_classes(*planes)
    return ops.stacked(steps, 2), ops.stacked(classes, 2)


@ops.pointwise
def _combined(planes: tuple[Any, ...], weights: list[Tensor]) -> Tensor:
    steps, classes = _steps_and_classes(*planes)
    count = len(steps)
    by_class = [ops.dot(steps, weights[i * count : (i + 1) * count]) for i in range(len(classes))]
    return planes[0] + ops.dot(by_class, classes)
