"""Denoising frames in order, with only a few in memory at once.

The frames are cut into shots. Each frame goes through the pipeline's transforms, the temporal
filter and the inverses. The noise is estimated once for each shot.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from ..core.inputs import Scale
from ..noise import blocks
from ..noise.profile import NoiseProfile
from ..pipeline import report, run
from ..pipeline.base import Context
from . import filtering, gain
from .background import Background
from .designs import Design
from .shots import AlignedFrame, InputFrame, shots
from .texture import limited_by_differences, without_texture

# Up to this many frames are measured together, if their noise floors lie within this factor.
_ALIKE, _MOST_MEASURED = 1.2, 6


class _PendingFrame(NamedTuple):
    """What the inverses need of a frame, while its neighbours are being read."""

    aligned: AlignedFrame
    outer: list[run.Step]
    prepared: ImageBatch
    noisy: ImageBatch
    whitening: list[run.Step]


def delay(design: Design) -> int:
    """Return the most frames that are read after a frame, before that frame is given back."""
    return max(gain.AHEAD + design.delay, _MOST_MEASURED - 1)


def denoised(
    frames: Iterable[InputFrame],
    context_for: Callable[[ImageBatch], Context],
    scale: Scale | None,
    design: Design,
    on_noise: Callable[[NoiseProfile], object] | None = None,
) -> Iterator[Tensor]:
    """Denoise the frames. `context_for` gives the context for a shot, from its first frame.

    `scale` is that of a fit, if there is one. `on_noise` is told of each shot's noise.
    """
    for shot in shots(frames, scale, design.steps):
        yield from _of_shot(shot, context_for, design, on_noise)


def _of_shot(
    shot: Iterator[AlignedFrame],
    context_for: Callable[[ImageBatch], Context],
    design: Design,
    on_noise: Callable[[NoiseProfile], object] | None,
) -> Iterator[Tensor]:
    head = [next(shot)]
    context = context_for(head[0].frame)
    first, held = head[0].frame, deque[_PendingFrame]()
    follows_gain = context.noise is None and first.sigma is None
    if context.noise is None and first.dims == 2:
        # Measure the transforms on enough frames for a whole sample.
        wanted = blocks.MOST_BLOCKS * blocks.SIDE**2 / math.prod(first.image.shape[2:])
        head += itertools.islice(shot, max(min(math.ceil(wanted), _MOST_MEASURED) - 1, 1))
        _measure(head, math.ceil(wanted), context)
    background, untold = Background(), [on_noise] if on_noise else []
    del first

    def whitened() -> Iterator[tuple[ImageBatch, Tensor | None]]:
        while aligned := head.pop(0) if head else next(shot, None):
            white, pending = _whiten(aligned, context)
            held.append(pending)
            yield white, aligned.back

    def restored(white: filtering.Denoised) -> Tensor:
        (x, frame, back, _), outer, prepared, noisy, whitening = held.popleft()
        output = run.invert(whitening, white.image, context, white.supported)
        earlier = background.before(frame.with_image(output), back, white.supported)
        output = run.invert(outer, run.check(noisy, output, context, earlier), context)
        if untold:
            sigma = report.sigma_of(noisy, context.noise, output)
            untold.pop()(report.profiles_of(noisy, context, sigma)[0])
        valid = run.denoised_pixels(prepared, noisy.image, context)
        return replace(frame, valid=valid).restore(run.fade(frame, output, context), x)

    return map(restored, filtering.denoised(whitened(), design, context, follows_gain=follows_gain))


def _measure(head: list[AlignedFrame], count: int, context: Context) -> None:
    """Fill the context from `count` of a shot's first frames.

    Later frames may show other things, so nothing is tuned to the scene unless there are none.
    """
    frames = [each.frame for each in head if _is_alike(each, head[0])]
    alike = _as_slices(frames[:count])
    context.estimate_noise(run.prepare(alike, context)[0])
    if (noise := context.noise) is not None:
        model, back = context.settings.model, head[1].back if len(head) > 1 else None
        if "correlated" in context.traits and not model.is_rician and back is not None:
            noise = without_texture(noise, model, head[0].frame, head[1].frame, back)
        if len(frames) > 1 and not model.stabilises:
            noise = limited_by_differences(noise, _as_slices(frames))
        context.set_noise(noise.for_any_scene() if len(head) > 1 else noise)
    _whiten(head[0]._replace(frame=alike), context)


def _whiten(aligned: AlignedFrame, context: Context) -> tuple[ImageBatch, _PendingFrame]:
    prepared, preparation = run.prepare(aligned.frame, context)
    noisy, corrections = run.correct(prepared, context)
    white, whitening = run.whiten(noisy, context)
    return white, _PendingFrame(aligned, preparation + corrections, prepared, noisy, whitening)


def _as_slices(frames: list[ImageBatch]) -> ImageBatch:
    """Join frames along the depth, so that they are measured as one image."""
    first = frames[0]
    image, valid = torch.cat([each.image for each in frames], 2), None
    if any(each.valid is not None for each in frames):
        everywhere = torch.ones_like(first.image[:, :1])
        valid = torch.cat([everywhere if each.valid is None else each.valid for each in frames], 2)
    return replace(first, image=image, valid=valid)


def _is_alike(one: AlignedFrame, other: AlignedFrame) -> bool:
    return other.floor / _ALIKE <= one.floor <= other.floor * _ALIKE
