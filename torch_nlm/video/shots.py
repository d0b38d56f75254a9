"""Cutting a series of frames into shots: runs that show one scene, under about the same noise."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from ..core.inputs import Scale, checked_planes, make_batch
from . import flow as flows
from . import motion, noise_floor
from .planes import blurred, cell_means, in_rows, padded, planes_of, spread
from .refining import refined

# After alignment, the detail of one scene correlates by over 0.75, and that of two by under 0.2.
_SAME_SCENE = 0.45
_DETAIL_SIDE = 9
# This is twice the fraction of white noise's variance that lies in that detail, at full resolution.
_NOISE_IN_DETAIL = 0.12
# A cell is blank unless its detail has this many times that power.
_BLANK = 1.5
# The noise is measured anew once its finest power has changed by a factor outside these limits.
# Registration by half a pixel leaves only a sixteenth of that power, though the noise is the same.
LEAST_GAIN, MOST_GAIN = 1 / 20, 4.0


class InputFrame(NamedTuple):
    """A (C, H, W) or (C, D, H, W) frame, with its own part of the arguments."""

    x: Tensor
    sigma: Tensor | float | None = None
    mask: Tensor | None = None


class AlignedFrame(NamedTuple):
    """A frame in its shot's units, and its flow `back` to the frame before, if the shot has one.

    `floor` is the noise floor of its finest detail.
    """

    x: Tensor
    frame: ImageBatch
    back: Tensor | None
    floor: float


class _Features(NamedTuple):
    x: Tensor
    frame: ImageBatch
    brightness: Tensor
    pyramid: list[Tensor]
    floor: float


def shots(
    frames: Iterable[InputFrame], scale: Scale | None, steps: int
) -> Iterator[Iterator[AlignedFrame]]:
    """Yield the shots, each of which must be read before the next.

    `scale` is that of a fit, if there is one. Each flow is refined by `steps` iterations.
    """
    for _, shot in itertools.groupby(_numbered(frames, scale, steps), key=lambda each: each[0]):
        yield (taken for _, taken in shot)


def _numbered(
    frames: Iterable[InputFrame], scale: Scale | None, steps: int
) -> Iterator[tuple[int, AlignedFrame]]:
    number, before, first_floor, shots_scale = 0, None, 0.0, scale
    for given in frames:
        back = None
        if before is not None and _is_alike(given.x, before.x):
            seen = _features_of(given, shots_scale)
            if first_floor * LEAST_GAIN <= seen.floor <= first_floor * MOST_GAIN:
                back = _flow_within_scene(seen, before, max(seen.floor, first_floor), steps)
        if back is None:
            seen = _features_of(given, scale)
            number, first_floor = number + 1, seen.floor
            filler = seen.frame.image.detach().mean((2, 3, 4), keepdim=True)
            shots_scale = scale or Scale(seen.frame.unit, filler)
        before = seen
        yield number, AlignedFrame(given.x, seen.frame, back, seen.floor)


def _is_alike(one: Tensor, other: Tensor) -> bool:
    return (one.shape, one.dtype, one.device) == (other.shape, other.dtype, other.device)


def _features_of(given: InputFrame, scale: Scale | None) -> _Features:
    dims = given.x.ndim - 1
    planes, is_masked = checked_planes(given.x, dims, given.mask, "a frame")
    frame = replace(make_batch(planes, is_masked, dims, scale, ignore_highlights=True), filler=None)
    if given.sigma is not None:
        frame = frame.with_sigma(frame.level("sigma", given.sigma))
    image = padded(planes_of(frame.image.detach()))
    power = noise_floor.finest_power(image)
    brightness, floor = motion.brightness(image), float(noise_floor.floor_of(power, power))
    return _Features(given.x, frame, brightness, motion.pyramid(brightness), floor)


def _flow_within_scene(own: _Features, other: _Features, floor: float, steps: int) -> Tensor | None:
    """Return the flow, or None at a cut. Frames that show nothing but noise count as one scene."""
    mine, theirs = own.pyramid[-1], other.pyramid[-1]
    noise = _NOISE_IN_DETAIL * floor * mine.numel() / own.brightness.numel()
    detail = _detail(mine)
    has_detail = blurred(cell_means(detail.square()), 3) > _BLANK * noise
    rough = motion.roughly(mine, theirs, has_detail.to(mine.dtype))
    both = torch.cat([detail, _detail(flows.warped(theirs, rough))])
    both = in_rows(both) * spread(flows.stays_inside(rough))
    if (both[0] * both[1]).mean() + noise < _SAME_SCENE * both.square().mean():
        return None
    flow = motion.finely(rough, own.pyramid, other.pyramid, steps)
    if (slices := len(own.brightness)) == 1:
        return flow
    return refined(flow.expand(slices, -1, -1, -1), own.brightness, other.brightness, steps)


def _detail(image: Tensor) -> Tensor:
    return image - blurred(image, _DETAIL_SIDE)
