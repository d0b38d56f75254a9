"""The steps of `denoise`: estimate the noise, make it white, filter it, and undo the transforms.

Pictures, volumes, video and fits all run these functions. A fit differs only in that its context
already holds what would be measured.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch, valid_without
from ..core.tiling import Halo
from ..methods import consistency
from .base import Context, Transform
from .subspace import FEWEST_CHANNELS, Subspace
from .transforms.channel_balance import ChannelBalance
from .transforms.clipping import Clipping
from .transforms.coarse_scale import CoarseScale
from .transforms.decimation import Decimation
from .transforms.grain import Grain
from .transforms.linear import LinearFilter
from .transforms.nodata import Nodata
from .transforms.outliers import Outliers
from .transforms.rician import RicianMagnitude
from .transforms.sigma_map import SigmaMap
from .transforms.stabilisation import VarianceStabilisation
from .transforms.tone_curve import ToneCurve
from .transforms.white_sigma import WhiteSigma
from .white_filter import filter_halo, filter_white_noise

# These come first, because the search for a subspace of the channels depends on them.
PREPARATION: list[type[Transform]] = [Nodata, RicianMagnitude]
# These change the image's mean on purpose, so the check of the result lies inside them.
CORRECTIONS: list[type[Transform]] = [Outliers, ToneCurve, Clipping]
WHITENING: list[type[Transform]] = [
    WhiteSigma,
    LinearFilter,
    VarianceStabilisation,
    ChannelBalance,
    Grain,
    SigmaMap,
]

# Below this strength most of the noise stays, and the inverses would correct it for biases that
# only a mean has. So the whole change fades out instead.
_FADING_STRENGTH = 0.5


class Step(NamedTuple):
    """A transform that was applied, with its input and its output."""

    kind: type[Transform]
    before: ImageBatch
    after: ImageBatch


def denoise(batch: ImageBatch, context: Context) -> ImageBatch:
    """Return the denoised batch. Its invalid pixels are still to be copied from the input."""
    prepared, steps = prepare(batch, context)
    has_many_channels = batch.image.shape[1] >= FEWEST_CHANNELS
    subspace = context.transform(Subspace, prepared) if has_many_channels else None

    output = cleaned = prepared.image
    if subspace is None or subspace.is_partial:
        noisy, corrections = correct(prepared, context)
        white, whitening = whiten(noisy, context)
        output = invert(whitening, filter_white_noise(white, context), context)
        output, cleaned = invert(corrections, check(noisy, output, context), context), noisy.image
    if subspace is not None:
        with ops.profiled_as("subspace"):
            output, cleaned = subspace.denoise(prepared, output, cleaned, context)

    output = fade(batch, invert(steps, output, context), context)
    return replace(batch, image=output, valid=denoised_pixels(prepared, cleaned, context))


def prepare(batch: ImageBatch, context: Context) -> tuple[ImageBatch, list[Step]]:
    """Mask the pixels that hold no data, and make Rician noise nearly Gaussian."""
    if context.settings.model.is_rician:
        context.estimate_noise(batch)
    return _apply(PREPARATION, batch, context)


def correct(batch: ImageBatch, context: Context) -> tuple[ImageBatch, list[Step]]:
    """Estimate the noise of a prepared batch, remove its outliers, and look for biases."""
    context.estimate_noise(batch)
    return _apply(CORRECTIONS, batch, context)


def whiten(batch: ImageBatch, context: Context) -> tuple[ImageBatch, list[Step]]:
    """Transform a corrected batch until its noise is white, with one sigma at each place."""
    return _apply(WHITENING, batch, context)


def check(
    batch: ImageBatch, output: Tensor, context: Context, background: Tensor | None = None
) -> Tensor:
    """Check a quality level's output. The module of a `WithNoise` keeps its own result."""
    if context.settings.quality is None:
        return output
    nlf = context.known_noise.nlf_for_counts if "signal-dependent" in context.traits else None
    return consistency.checked(batch, output, nlf, background)


def _apply(
    kinds: list[type[Transform]], batch: ImageBatch, context: Context
) -> tuple[ImageBatch, list[Step]]:
    steps = []
    for kind in kinds:
        with ops.profiled_as(kind.__name__):
            if (transform := context.transform(kind, batch)) is not None:
                steps.append(Step(kind, batch, transform.forward(batch)))
                batch = steps[-1].after
    return batch, steps


def invert(
    steps: list[Step], output: Tensor, context: Context, supported: Tensor | None = None
) -> Tensor:
    """Undo the steps on the filter's output.

    For a video, `supported` is the fraction of the frame that other frames show too.
    """
    for kind, before, after in reversed(steps):
        with ops.profiled_as(f"inverse of {kind.__name__}"):
            if kind in context.uncalibrated:
                context.uncalibrated.remove(kind)
                context.update(kind, context.transforms[kind].calibrate(before, after, output))
            restored = context.transforms[kind].inverse(before, after, output)
        is_faded = supported is not None and kind.restores_input
        output = restored.lerp(output, supported) if is_faded else restored
    return output


def fade(batch: ImageBatch, output: Tensor, context: Context) -> Tensor:
    """Move the output toward the input if the strength is low."""
    weight = context.settings.strength / _FADING_STRENGTH
    return output if weight >= 1 else torch.lerp(batch.image, output, weight)


def denoised_pixels(prepared: ImageBatch, cleaned: Tensor, context: Context) -> Tensor | None:
    """Return the mask of the pixels that are not to be copied from the input.

    `cleaned` is the prepared image without its outliers, which the user may want to keep.
    """
    is_kept, report = context.settings.outliers == "keep", context.report
    if cleaned is prepared.image or not (is_kept or report):
        return prepared.valid
    is_outlier = cleaned != prepared.image
    if report is not None:
        report.is_outlier = is_outlier
    return valid_without(prepared, is_outlier.any(1, keepdim=True)) if is_kept else prepared.valid


def every_transform() -> list[type[Transform]]:
    """List all that a fit can hold, including those that the filter applies itself."""
    return [*PREPARATION, Subspace, *CORRECTIONS, *WHITENING, Decimation, CoarseScale]


def halo(context: Context, dims: int, axis: int) -> Halo:
    """Return how far a fitted pipeline looks along one axis of the batch."""

    def halos(kinds: list[type[Transform]]) -> list[Halo]:
        return [each.halo(axis) for each in map(context.transforms.get, kinds) if each is not None]

    subspace, widest = context.transforms[Subspace], Halo()
    if subspace is None or subspace.is_partial:
        widest = filter_halo(context, axis).then(*halos([*CORRECTIONS, *WHITENING]))
        if context.settings.quality is not None:
            widest = widest.then(consistency.halo(dims))
    if subspace is not None:
        widest = widest.beside(subspace.total_halo(context, dims, axis))
    return widest.then(*halos(PREPARATION))
