"""Turning an image's noise into white noise of one level, and the way back.

The steps leave the image in about its own units. Each does nothing to noise that doesn't need it,
and on a CPU it is then skipped.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import ops
from ..core.channels import mix
from ..core.frame import Frame, has_any
from ..core.sampling import sample_patches
from ..core.sliding import SPACE
from . import blocks, law
from .blocks import MAP_KNOTS
from .estimate import NoiseEstimate
from .law import KNOTS, Knots, Table, VarianceLaw

# A map scales the detail about a local mean, of knots this far apart and at most so many.
_MEAN_SPACING, _MOST_MEAN_KNOTS = 24, 33
# The bias of the way back is measured on this many pixels, at these quantiles of brightness.
_BIAS_SAMPLE, _BIAS_QUANTILES = 2**15, (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)


@dataclass(frozen=True)
class Stabilising:
    """By the law: to the same variance at every brightness and in every channel."""

    law: VarianceLaw
    deviation: Tensor

    def forward(self, image: Tensor) -> Tensor:
        return _to_stable(self.law.knots, self.deviation, image)

    def backward(self, output: Tensor, before: Tensor, after: Tensor) -> Tensor:
        restored = _from_stable(self.law.knots, self.deviation, output)
        knots, bias = self._bias(*(x.detach() for x in (restored, output, before, after)))
        return _plus_bias(restored, ops.rows(knots), ops.rows(bias))

    def _bias(self, *images: Tensor) -> tuple[Tensor, Tensor]:
        """A curved transform moves the mean of what is averaged under it. This measures by how
        much, from how far the removed noise departs from the transform's tangent."""
        restored, output, before, after = (
            sample_patches(image, (1, 1, 1), _BIAS_SAMPLE).flatten(2) for image in images
        )
        variance = self.law.at(restored)
        tangent = variance.sqrt() * (after - output) / self.deviation.flatten(2)
        gap = before - restored - tangent
        few = restored[..., :: max(1, restored.shape[-1] // 1024)].sort(-1).values
        places = [round(quantile * (few.shape[-1] - 1)) for quantile in _BIAS_QUANTILES]
        knots = torch.stack([few[..., place] for place in places], -1)
        hats = law.hats(restored, knots)
        bias = (gap[..., None, :] @ hats)[..., 0, :] / (hats.sum(-2) + 1)
        # Skewed noise also biases the filter itself. What is missing of the total is put back,
        # where the variance is.
        missing = (before - restored - (hats @ bias[..., None])[..., 0]).mean(-1, keepdim=True)
        least, most = self.law.variance.aminmax(dim=-1, keepdim=True)
        return knots, bias + (1 - least / most) * missing * self.law.at(knots) / variance.mean(
            -1, keepdim=True
        )


@ops.pointwise
def _to_stable(knots: Knots, deviation: Tensor, image: Tensor) -> Tensor:
    return _shift(knots, deviation) + law.stabilised(knots, image) * deviation


@ops.pointwise
def _from_stable(knots: Knots, deviation: Tensor, stable: Tensor) -> Tensor:
    return law.unstabilised(knots, (stable - _shift(knots, deviation)) / deviation)


def _shift(knots: Knots, deviation: Tensor) -> Tensor:
    """So that the middle brightness stays where it is."""
    middle = knots[0][KNOTS // 2]
    return middle - law.stabilised(knots, middle) * deviation


@ops.pointwise
def _plus_bias(image: Tensor, knots: Table, bias: Table) -> Tensor:
    return image + law.interpolated(image, knots, bias)


@dataclass(frozen=True)
class Evening:
    """By the map: the detail about a smooth local mean is scaled to the same noise everywhere."""

    deviation: Tensor
    mean: Tensor

    def forward(self, image: Tensor) -> Tensor:
        return torch.addcdiv(self.mean, image - self.mean, self.deviation)

    def backward(self, output: Tensor, before: Tensor, after: Tensor) -> Tensor:
        return torch.addcmul(before, output - after, self.deviation)


@dataclass(frozen=True)
class Balancing:
    """By the spectra: each decorrelated channel is scaled to the same noise, about its mean."""

    scale: Tensor
    unscale: Tensor
    mean: Tensor

    def forward(self, image: Tensor) -> Tensor:
        return mix(self.scale, image - self.mean) + self.mean

    def backward(self, output: Tensor, before: Tensor, after: Tensor) -> Tensor:
        return before + mix(self.unscale, output - after)


Step = Stabilising | Evening | Balancing


@dataclass(frozen=True)
class Whitened:
    """A frame with white noise, the steps that led to it, and the image before each."""

    frame: Frame
    steps: list[tuple[Step, Tensor]]

    def restore(self, output: Tensor) -> Tensor:
        after = self.frame.image
        for step, before in reversed(self.steps):
            output, after = step.backward(output, before, after), before
        return output

    def again(self, image: Tensor) -> "Whitened":
        """The same steps on a perturbed copy."""
        steps = []
        for step, _ in self.steps:
            steps.append((step, image))
            image = step.forward(image)
        return Whitened(self.frame.with_image(image), steps)


def whiten(frame: Frame, found: NoiseEstimate) -> Whitened:
    image, stable_law = frame.image, found.law_for_counts
    steps: list[tuple[Step, Tensor]] = []

    def take(step: Step) -> Tensor:
        steps.append((step, image))
        return step.forward(image)

    deviation = typical_deviation(found)
    if has_any(found.law.variance != found.law.variance[:, :1, :1]):
        image = take(Stabilising(stable_law, deviation))
    if has_any(found.log_map) and (axes := blocks.block_axes(tuple(image.shape[2:]))):
        image = take(Evening(map_deviation(frame, found), _local_mean(image.detach(), axes)))

    each = found.white_equivalent
    common = each.amax(1, keepdim=True)
    if image.shape[1] > 1 and has_any(each != common):
        ratio = torch.where(common > 0, common / each.clamp_min(1e-30), 1).sqrt()[..., None]
        scale, unscale = (found.axes.mT @ (factor * found.axes) for factor in (ratio, 1 / ratio))
        image = take(Balancing(scale, unscale, image.detach().mean(SPACE, keepdim=True)))

    white = frame.with_sigma(deviation * common.sqrt().view(-1, 1, 1, 1, 1)).with_image(image)
    if white.repeats is not None:
        # Copies of a channel pile their noise into one decorrelated channel, as measured.
        white = replace(white, sigma=white.noise / white.repeats.sqrt())
    return Whitened(white, steps)


def typical_deviation(found: NoiseEstimate) -> Tensor:
    """(B, 1, 1, 1, 1): the law's at the middle brightness, over all channels."""
    variance = found.law_for_counts.variance[..., KNOTS // 2]
    return variance.mean(1).sqrt().view(-1, 1, 1, 1, 1)


def map_deviation(frame: Frame, found: NoiseEstimate) -> Tensor:
    """The map as a factor on the deviation, in a shape that broadcasts against the frame."""
    axes = blocks.block_axes(tuple(frame.image.shape[2:])) or (3, 4)
    down, across = (_pixel_hats(frame.image, axis, MAP_KNOTS) for axis in axes)
    log_map = down @ found.log_map.view(-1, 1, 1, MAP_KNOTS, MAP_KNOTS) @ across.T
    return (log_map / 2).exp().movedim((3, 4), axes)


def _local_mean(image: Tensor, axes: tuple[int, int]) -> Tensor:
    counts = [min(image.shape[axis] // _MEAN_SPACING + 2, _MOST_MEAN_KNOTS) for axis in axes]
    down, across = (_pixel_hats(image, *pair) for pair in zip(axes, counts, strict=True))
    level = image.mean(SPACE, keepdim=True)
    at_knots = (
        (down / down.sum(0)).T @ blocks.as_slices(image - level, axes) @ (across / across.sum(0))
    )
    return (down @ at_knots @ across.T).movedim((3, 4), axes) + level


def _pixel_hats(like: Tensor, axis: int, knots: int) -> Tensor:
    return law.even_hats(like.device, like.dtype, like.shape[axis], knots)
