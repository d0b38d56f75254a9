"""The filter for white noise, and the branches that it takes for different images.

filter_white_noise    the fine scale, and the coarse scale if the noise is correlated
  filter_channels     the channels jointly, each one separately, or both
    _filter_slices    a volume as a whole, slice by slice, or both
      filter_at_level one run of a quality level
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..core.batch import LARGEST_SIGMA, ImageBatch
from ..core.choices import Quality
from ..core.filter import Filter
from ..core.tiling import Halo, tiled
from ..methods import relatedness
from ..methods.pyramid import RESIZING_REACH
from ..noise.models import Gaussian
from .base import Context, Report, Settings, Tree, map_tensors, per_image
from .levels import filter_at_level, level_halo
from .transforms.coarse_scale import CoarseScale, halved_axes
from .transforms.decimation import Decimation

# The ways to filter a volume, each with the axis that it takes slices across.
_SLICINGS = {"volume": None, "across_depth": 2, "across_rows": 3, "across_columns": 4}


def filter_white_noise(batch: ImageBatch, context: Context) -> Tensor:
    """Denoise a batch whose noise is white and has the batch's sigma."""
    batch = with_strength(batch, context)
    if context.report is not None:
        context.report.white = batch

    decimation = context.transform(Decimation, batch)
    fine = batch if decimation is None else decimation.forward(batch)
    with ops.profiled_as("filter"):
        if context.settings.denoiser is not None:
            output = _run_denoiser(fine, context)
        else:
            output = filter_channels(fine, context.branch("fine"))
    output = output if decimation is None else decimation.inverse(batch, fine, output)

    coarse_scale = context.transform(CoarseScale, batch)
    if coarse_scale is None or halved_axes(batch) is None:
        return output
    with ops.profiled_as("coarse scale"):
        filtered, fast = batch.with_image(output), replace(context.settings, quality="fast")
        coarse, branch = coarse_scale.forward(filtered), context.branch("coarse", settings=fast)
        output = filter_channels(coarse, replace(branch, report=None), may_separate=False)
        return coarse_scale.inverse(filtered, coarse, output)


def with_strength(batch: ImageBatch, context: Context) -> ImageBatch:
    """Multiply sigma by the user's factor. It is a setting, so one fit serves every strength."""
    strength = min(context.settings.strength, LARGEST_SIGMA)
    if strength == 1:
        return batch
    return replace(batch, sigma=(strength * batch.sigma).clamp_max(LARGEST_SIGMA))


def filter_channels(batch: ImageBatch, context: Context, *, may_separate: bool = True) -> Tensor:
    """Filter the channels jointly, except those that show a scene of their own.

    Jointly, a stain or an alpha channel would be averaged only where the others are alike too.
    """
    weights = context.weights
    if not weights and may_separate and (found := relatedness.separation(batch)) is not None:
        weights["separation"] = found
        _add_branches(weights, {"separate": found, "joint": 1 - found})
    if "separate" not in weights:
        return _filter_slices(batch, context.branch("joint"))

    separation = weights["separation"][..., None, None, None]
    separate = _filter_separately(batch, context)
    if "joint" not in weights:
        return separate
    # Channels that need nothing from the others are zeroed, so that they don't steer the matching.
    joint = batch.with_image(batch.image * (separation < 1))
    output = _filter_slices(joint, context.branch("joint"))
    return torch.where(separation > 0, torch.lerp(output, separate, separation), output)


def _add_branches(weights: Tree, amounts: dict[str, Tensor]) -> None:
    """Each branch costs a run of the filter, so even a fit holds only those that it uses."""
    for name, is_used in zip(amounts, ops.read_flags(*amounts.values()), strict=True):
        if is_used:
            weights[name] = {}


def _filter_separately(batch: ImageBatch, context: Context) -> Tensor:
    """Treat each channel as an image. The weights are kept with the axes (image, channel)."""
    size = batch.image.shape[:2]

    def as_images(x: Tensor | None) -> Tensor | None:
        return None if x is None else x.expand(*size, -1, -1, -1).flatten(0, 1)[:, None]

    names = ("image", "unit", "valid", "sigma", "blur", "sure_trust", "filler")
    planes: dict[str, Any] = {name: as_images(getattr(batch, name)) for name in names}
    weights = map_tensors(context.weights["separate"], lambda each: each.flatten(0, 1))
    branch = replace(context, weights=weights, report=None)
    output = _filter_slices(replace(batch, repeats=None, **planes), branch)
    context.weights["separate"] = map_tensors(weights, lambda each: each.unflatten(0, size))
    return output.view(batch.image.shape)


def _filter_slices(batch: ImageBatch, context: Context) -> Tensor:
    """Filter a volume slice by slice, so far as its slices lie too far apart to be alike."""
    if batch.dims == 2:
        return filter_at_level(batch, context)
    weights = context.weights
    if not weights:
        by_axis = relatedness.slice_thickness(batch)
        weights["slicing"] = torch.cat([1 - by_axis.sum(1, keepdim=True), by_axis], 1)
        _add_branches(weights, dict(zip(_SLICINGS, weights["slicing"].unbind(1), strict=True)))

    outputs = []
    for (name, axis), weight in zip(_SLICINGS.items(), weights["slicing"].unbind(1), strict=True):
        if name in weights:
            view = batch if axis is None else _as_slices(batch, axis)
            output = filter_at_level(view, context.branch(name))
            outputs.append((output.transpose(2, axis or 2), weight))
    if len(outputs) == 1:
        return outputs[0][0]
    return ops.total([per_image(weight) * output for output, weight in outputs])


def _as_slices(batch: ImageBatch, axis: int) -> ImageBatch:
    """Make `axis` the depth of a batch of pictures, along which nothing is compared."""
    image, sigma = (x.transpose(2, axis).contiguous() for x in (batch.image, batch.sigma))
    valid = None if batch.valid is None else batch.valid.transpose(2, axis).contiguous()
    return replace(batch, image=image, valid=valid, sigma=sigma, dims=2, cropped_from=None)


def _run_denoiser(batch: ImageBatch, context: Context) -> Tensor:
    """Run the module of a `WithNoise`, which makes its own choices for each image."""
    fit, report = context.settings.denoiser, context.report or Report()
    assert fit is not None
    if (earlier := report.fitted) is not None:
        return tiled(lambda tile: earlier.run(tile)[:1], batch, earlier.reach)[0]
    report.fitted = fit(batch)
    report.choices = report.fitted.choices
    return report.fitted.apply(batch)


def filter_halo(context: Context, axis: int) -> Halo:
    """Return how far a fitted `filter_white_noise` looks along one axis."""
    halo = channels_halo(context.weights.get("fine", {}), axis)
    if (decimation := context.transforms[Decimation]) is not None:
        halo = halo.then(decimation.halo(axis))
    if context.transforms[CoarseScale] is not None:
        coarse = channels_halo(context.weights.get("coarse", {}), axis)
        halo = halo.then(Halo(2 * coarse.reach + RESIZING_REACH, 2 * coarse.period))
    return halo


def channels_halo(weights: Tree, axis: int) -> Halo:
    """Return the widest halo among the branches that look at neighbours along this axis."""
    if "basis" in weights:
        return level_halo(weights)
    branches = [
        channels_halo(part, axis)
        for name, part in weights.items()
        if isinstance(part, dict) and _SLICINGS.get(name) != axis
    ]
    return functools.reduce(Halo.beside, branches, Halo())


@dataclass(kw_only=True)
class QualityFilter(Filter):
    """A quality level as a member of another module. It does its own tiling."""

    context: Context

    def run(self, batch: ImageBatch) -> list[Tensor]:
        weights = map_tensors(self.context.weights, batch.local_images)
        context = replace(self.context, weights=weights, report=None)
        return [filter_channels(replace(batch, region=None), context)]


def fit_quality(
    batch: ImageBatch, quality: Quality, *, include_input: bool = True, fixed_weights: bool = False
) -> QualityFilter:
    """Fit a quality level to a batch with white noise."""
    report = Report()
    context = Context(
        Settings(Gaussian(), quality, None, fixed_weights, include_input), report=report
    )
    with ops.allow_waiting():
        output = filter_channels(batch, context)
    return QualityFilter(context=context, reach=None, choices=report.choices, output=output)
