"""Denoising the images of several pictures, with those of equal shape in one batch."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..analysis import Analysis
from ..core.inputs import nominal_range
from ..core.sampling import even_spans
from ..core.tiling import watching_tiles
from ..modules import tiles
from ..modules.into import SEAMS, Tile, plan_tiles
from ..modules.modelled import ModelledDenoiser
from ..noise.profile import NoiseProfile
from .method import Method
from .outcome import Key, Outcome, Part
from .results import is_out_of_memory
from .stack import Images, Stack

# Larger batches gain nothing once they fill the device.
_BATCH_VALUES = {"cpu": 2**21, "other": 2**25}
# A part of a long clip has this many frames, and is denoised with this many more on either side.
_FRAMES_IN_PART, _MARGIN = 256, 14
# A long video at the balanced level takes this many bytes for each value of one frame. By default
# it may take this many megabytes, which hold frames of 2048x2048.
_BYTES_IN_FRAME, _VIDEO_MEGABYTES = 1300, 6000
_COLOURS, _SECONDS_UNSHOWN = 4, 1.0
_CROP_SIDES = {2: 128, 3: 32}


class _Image(NamedTuple):
    outcome: Outcome
    number: int
    place: tuple[int, ...]
    tile: Tile | None = None

    @property
    def stack(self) -> Stack:
        return self.outcome.stacks[self.number]

    @property
    def spans(self) -> list[tuple[slice, ...]]:
        """Return the tile's three indices within the image, which are empty for a whole one."""
        if self.tile is None:
            return [()] * 3
        return [(slice(None), *index[-self.stack.dims :]) for index in self.tile[:3]]

    @property
    def key(self) -> Key:
        ends = (end for span in self.spans[2][1:] for end in (span.start, span.stop))
        return (self.number, *self.place), tuple(ends)

    @property
    def is_due(self) -> bool:
        return self.outcome.error is None and self.key not in self.outcome.parts


@dataclass
class Batcher:
    """`size` shrinks for good whenever a batch runs out of memory. `megabytes` is the user's limit
    on a tile's working memory."""

    method: Method
    device: torch.device
    size: int
    analyse: bool
    megabytes: float | None
    shows_progress: bool

    def cuts(self, stack: Stack) -> bool:
        """An ordinary picture is never cut, since it does better if all of it is measured."""
        channels = stack.shape[0] - bool(stack.alpha)
        if stack.is_video or (stack.dims == 2 and channels <= _COLOURS and not stack.is_chunked):
            return False
        most = tiles.most_pixels(channels, stack.tensor_type, self.megabytes)
        return math.prod(stack.shape[1:]) > most

    def holds_frames(self, stack: Stack) -> bool:
        """Return whether the frames that a video needs at once fit in the working memory."""
        needed = _BYTES_IN_FRAME * math.prod(stack.shape) * tiles.words(stack.tensor_type)
        return needed <= 1e6 * (self.megabytes or _VIDEO_MEGABYTES)

    def denoise(self, outcomes: list[Outcome]) -> None:
        large = [outcome for outcome in outcomes if outcome.checkpoint is not None]

        def values_done() -> int:
            return sum(part.values for outcome in large for part in outcome.parts.values())

        bar = tqdm(
            initial=values_done(),
            total=sum(stack.values.size for outcome in large for stack in outcome.stacks),
            unit=" values",
            unit_scale=True,
            leave=False,
            disable=not (large and self.shows_progress),
        )
        with bar, _showing_passes(self.shows_progress and not large):
            self._run_stacks(outcomes, lambda: bar.update(values_done() - bar.n))

    def _run_stacks(self, outcomes: list[Outcome], advance: Callable[[], object]) -> None:
        alike: dict[tuple[Any, ...], list[_Image]] = {}
        for outcome in outcomes:
            for number, stack in enumerate(outcome.stacks):
                images = (_Image(outcome, number, place) for place in stack.indices())
                if stack.is_video:
                    self._run_through_time(list(images), advance)
                elif self.cuts(stack):
                    for image in images:
                        self._run_in_tiles(image, advance)
                else:
                    kind = (stack.shape, stack.real_type, stack.alpha)
                    alike.setdefault(kind, []).extend(images)
        values = _BATCH_VALUES.get(self.device.type, _BATCH_VALUES["other"])
        for (shape, *_), whole in alike.items():
            self._run_all(whole, max(1, values // math.prod(shape)), advance)

    def _run_through_time(self, images: list[_Image], advance: Callable[[], object]) -> None:
        """Cut a long clip into parts, between which a run can resume with the same result."""
        for _, frames in itertools.groupby(images, key=lambda image: image.place[:-1]):
            clip = list(frames)
            for start in range(0, len(clip), _FRAMES_IN_PART):
                before = clip[max(start - _MARGIN, 0) : start]
                own, stop = clip[start : start + _FRAMES_IN_PART], start + _FRAMES_IN_PART
                try:
                    if own[0].is_due:
                        self._run_frames(before, own, clip[stop : stop + _MARGIN])
                        advance()
                except Exception as error:
                    own[0].outcome.error = error.with_traceback(None)

    def _run_frames(self, before: list[_Image], own: list[_Image], after: list[_Image]) -> None:
        start, stack = time.perf_counter(), own[0].stack
        frames = (frame_at(stack, image.place) for image in (*before, *own, *after))
        noises: list[NoiseProfile] = []
        outputs = itertools.islice(
            self.method.along_time(frames, noises, stack.dims), len(before), None
        )
        for image, output in zip(own, outputs, strict=False):
            stack.store(image.place, output.cpu().numpy())
        part = Part(len(own) * math.prod(stack.shape), time.perf_counter() - start)
        own[0].outcome.add(
            {own[0].key: part._replace(noise=noises[0].summary() if noises else None)}
        )

    def _run_in_tiles(self, image: _Image, advance: Callable[[], object]) -> None:
        stack = image.stack
        try:
            if image.is_due:
                module = self.method.module(stack.dims)
                images = Images(stack, [image.place], module.spatial_dims)
                options: dict[str, Any] = {"channel_axis": 1, "working_memory": self.megabytes}
                planned = list(plan_tiles(images, module, self.method.sigma, **options))
                image.outcome.picture.warnings += [SEAMS] * (not planned[0].is_exact)
                parts = [image._replace(tile=tile) for tile in planned]
                self._run_all(parts, 1, advance)
            if image.is_due:
                image.outcome.add({image.key: Part()})
        except Exception as error:
            image.outcome.error = error.with_traceback(None)

    def _run_all(self, images: list[_Image], most: int, advance: Callable[[], object]) -> None:
        """A resumed run forms the same batches, and so gives the same values to the last bit."""
        done = 0
        while batch := images[done : done + min(most, self.size)]:
            try:
                if any(image.is_due for image in batch):
                    self._run_and_record(batch)
                    advance()
            except Exception as error:
                if len(batch) > 1:
                    # Try again in halves: to fit in memory, or to find the image that is at fault.
                    most = len(batch) // 2
                    self.size = most if is_out_of_memory(error) else self.size
                    continue
                batch[0].outcome.error = error.with_traceback(None)
            done += len(batch)

    def _run_and_record(self, batch: list[_Image]) -> None:
        parts = self._run(batch)
        by_file = itertools.groupby(zip(batch, parts, strict=True), lambda e: id(e[0].outcome))
        for entries in (list(group) for _, group in by_file):
            entries[0][0].outcome.add({image.key: part for image, part in entries})

    @torch.no_grad()
    def _run(self, batch: list[_Image]) -> list[Part]:
        start = time.perf_counter()
        loaded = [image.stack.load((*image.place, *image.spans[0])) for image in batch]
        x, mask = (torch.from_numpy(np.stack(arrays)) for arrays in zip(*loaded, strict=True))
        del loaded
        output, noises, errors = self._denoised(batch[0].tile, x.to(self.device), mask)
        seconds, parts = (time.perf_counter() - start) / len(batch), []
        for at, image in enumerate(batch):
            kept = output[at].numpy()[image.spans[1]]
            image.stack.store((*image.place, *image.spans[2]), kept)
            part = Part(kept.size, seconds)
            if noises:
                part = part._replace(noise=noises[at].summary(), mismatch=noises[at].mismatch)
            if errors:
                part = part._replace(error=errors[at], peak=_peak(x[at], mask[at]))
            parts.append(part)
        return parts

    def _denoised(
        self, tile: Tile | None, x: Tensor, masked: Tensor
    ) -> tuple[Tensor, Sequence[NoiseProfile], list[float]]:
        """Return the output, and each image's noise and estimated error if they are known."""
        users = self.method.module(x.ndim - 2)
        module, sigma = (users, self.method.sigma) if tile is None else (tile.denoiser, tile.sigma)
        # The layout is known here, so a narrow image mustn't be taken for a channels-last one.
        is_narrow = x.shape[-1] <= 4 < x.shape[-2]

        def shaped(images: Tensor) -> Tensor:
            images = images[:, :, None] if images.ndim - 2 < module.spatial_dims else images
            return images.mT if is_narrow else images

        given, mask = shaped(x), shaped(masked) if masked.any() else None
        result, errors = None, []
        if self.analyse and not x.is_complex():
            result = module.analyze(given, sigma, mask=mask)
            output, errors = result.output, result.sure.tolist()
        elif not isinstance(module, ModelledDenoiser):
            output = module(given, sigma, mask=mask)
        elif tile is None:
            result = module.analyze(given, sigma, mask=mask, estimate_error=False)
            output = result.output
        else:  # A tile has no memory to spare, so only a crop of it is analysed.
            output = module(given, sigma, mask=mask)
            middle: Any = (
                ...,
                *(even_spans(n, 1, _CROP_SIDES[x.ndim - 2])[0] for n in given.shape[2:]),
            )
            its_mask = None if mask is None else mask[middle]
            result = module.analyze(given[middle], sigma, mask=its_mask, estimate_error=False)
        noises = [] if result is None else _profiles(result, x.shape[1])
        if module is not users:  # A part of an image need not match the fit on all of it.
            noises = [
                replace(n, doubtful=False, mismatch=None) if n.mismatch else n for n in noises
            ]
        return (output.mT if is_narrow else output).reshape(x.shape).cpu(), noises, errors


@contextlib.contextmanager
def _showing_passes(is_shown: bool) -> Iterator[None]:
    """Show how far each pass over one large picture has come."""
    passes = itertools.count(1)
    with tqdm(unit=" tiles", leave=False, delay=_SECONDS_UNSHOWN, disable=not is_shown) as bar:

        def show(done: int, total: int) -> None:
            if not done:
                bar.desc, bar.total = f"pass {next(passes)}", total
            bar.update(done - bar.n)

        with watching_tiles(show):
            yield


def frame_at(stack: Stack, place: tuple[int, ...]) -> tuple[Tensor, Tensor | None]:
    """One of its pictures, and the mask if there is anything to mask."""
    pixels, mask = stack.load(place)
    return torch.from_numpy(pixels), torch.from_numpy(mask) if mask.any() else None


def _profiles(result: Analysis, channels: int) -> list[NoiseProfile]:
    if result.noise is not None:
        return list(result.noise)
    return [NoiseProfile("gaussian", (float(each.mean()),) * channels) for each in result.sigma]


def _peak(image: Tensor, mask: Tensor) -> float:
    """The type's range; for floats 1, or their span if that is clearly another scale."""
    if not image.is_floating_point():
        return nominal_range(image.dtype)
    is_left_out = mask | ~image.isfinite()
    highest = float(image.masked_fill(is_left_out, -math.inf).max())
    span = highest - float(image.masked_fill(is_left_out, math.inf).min())
    return span if span > 4 else 1.0
