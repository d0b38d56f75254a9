"""From noisy frames to denoised ones, in order, with only a few held at once.

shots ▸ whitening ▸ filtering ▸ and back
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..core.batch import ImageBatch, Scale
from ..pipeline import chain
from ..pipeline.stage import Context
from . import filtering, gain, whitening
from .designs import Design
from .shots import AlignedFrame, InputFrame, shots

# Frames are measured together while the power of their noise is within this factor.
_ALIKE = 1.2


class _PendingFrame(NamedTuple):
    """What is needed of a frame once its neighbours have been read."""

    taken: AlignedFrame
    steps: list[whitening.Step]


def delay(design: Design) -> int:
    """At most so many later frames are read before a frame is given back."""
    return max(gain.AHEAD + design.delay, whitening.MOST_MEASURED - 1)


def denoised(
    frames: Iterable[InputFrame],
    context_for: Callable[[ImageBatch], Context],
    scale: Scale | None,
    design: Design,
) -> Iterator[Tensor]:
    """`context_for` takes a shot's first frame, and gives the record of a fit or an empty one.
    `scale` is that fit's."""
    for shot in shots(frames, scale, design.steps):
        yield from _of_shot(shot, context_for, design)


def _of_shot(
    shot: Iterator[AlignedFrame], context_for: Callable[[ImageBatch], Context], design: Design
) -> Iterator[Tensor]:
    head = [next(shot)]
    context = context_for(head[0].frame)
    fitted = set(context.record)
    if context.fits:
        head += itertools.islice(shot, whitening.frames_to_measure(head[0].frame) - 1)
        whitening.forward(
            whitening.joined([each.frame for each in head if _is_alike(each, head[0])]), context
        )
    to_calibrate = set(context.record) - fitted
    follows_gain = context.fits and head[0].frame.sigma is None
    context, held = replace(context, fits=False), deque[_PendingFrame]()

    def whitened() -> Iterator[tuple[ImageBatch, Tensor | None]]:
        while taken := head.pop(0) if head else next(shot, None):
            white, steps = whitening.forward(taken.frame, context)
            held.append(_PendingFrame(taken, steps))
            yield white, taken.back

    def restored(white: filtering.Denoised) -> Tensor:
        (x, frame, *_), steps = held.popleft()
        output = whitening.inverse(steps, white.image, context, to_calibrate, white.supported)
        return frame.restore(chain.faded(frame, output, context.settings), x, may_wait=True)

    return map(restored, filtering.denoised(whitened(), design, context, follows_gain=follows_gain))


def _is_alike(one: AlignedFrame, other: AlignedFrame) -> bool:
    return other.floor / _ALIKE <= one.floor <= other.floor * _ALIKE
