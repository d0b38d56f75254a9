"""The stages of the one call that make noise white, measured once for a shot."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from ..noise import blocks
from ..pipeline import chain
from ..pipeline.stage import Context, Stage
from ..pipeline.stages.grain import Grain
from ..pipeline.stages.light import Light

# The others need a denoised frame to go on.
STAGES = chain.WHITENING[: chain.WHITENING.index("strength")]
MOST_MEASURED = 6


class Step(NamedTuple):
    name: str
    before: ImageBatch
    after: ImageBatch


def frames_to_measure(frame: ImageBatch) -> int:
    """As many as hold a whole sample of blocks."""
    wanted = blocks.MOST_BLOCKS * blocks.SIDE**2 / math.prod(frame.image.shape[2:])
    return min(math.ceil(wanted), MOST_MEASURED)


def joined(frames: list[ImageBatch]) -> ImageBatch:
    """As the slices of one."""
    first = frames[0]
    image, valid = torch.cat([each.image for each in frames], 2), None
    if any(each.valid is not None for each in frames):
        everywhere = torch.ones_like(first.image[:, :1])
        valid = torch.cat([everywhere if each.valid is None else each.valid for each in frames], 2)
    return replace(first, image=image, valid=valid)


def forward(frame: ImageBatch, context: Context) -> tuple[ImageBatch, list[Step]]:
    """The white frame, and the steps to it. If the context fits, they are measured on the way."""
    steps = []
    for name in STAGES:
        if context.fits and name not in context.record:
            found = chain.STAGES[name].measure(frame, context)
            context.record.update({} if found is None else {name: found})
        stage: Stage | None = context.record.get(name)
        if stage is not None and (stage.is_active is None or context.needs(stage.is_active)):
            steps.append(Step(name, frame, stage.forward(frame)))
            frame = steps[-1].after
    return frame, steps


def inverse(
    steps: list[Step], output: Tensor, context: Context, to_calibrate: set[str], supported: Tensor
) -> Tensor:
    """Back from the denoised white image. The stages that are named are calibrated, once. So
    far as other frames have `supported` the frame, nothing is put back, as grain or as light."""
    for name, before, after in reversed(steps):
        if name in to_calibrate:
            context.record[name] = context.record[name].calibrated(before, after, output)
            to_calibrate.remove(name)
        stage = context.record[name]
        if isinstance(stage, Grain):
            stage = replace(stage, kept=stage.kept * (1 - supported))
        if isinstance(stage, Light):
            stage = replace(stage, share=stage.share * (1 - supported))
        output = stage.inverse(before, after, output)
    return output
