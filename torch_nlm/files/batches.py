"""Denoising the images of several pictures, with those of equal shape in one batch."""

import itertools
import json
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.call import Analysis
from ..core.frame import nominal_range
from ..core.profile import NoiseProfile
from ..modules.base import Denoiser
from ..modules.modelled import ModelledDenoiser
from . import bricks
from .bricks import Brick
from .method import Method
from .picture import Picture
from .results import is_out_of_memory
from .stack import Stack

# Larger batches gain nothing once they fill the device.
_BATCH_VALUES = {"cpu": 2**21, "other": 2**25}
_ROUNDING_WARNING = "rounding the result"


class _Finding(NamedTuple):
    """The noise, the estimated mean squared error and the peak, for this many values."""

    noise: dict[str, Any]
    error: float
    peak: float
    values: int


@dataclass
class Outcome:
    """A picture whose `stacks` are being denoised, and what is learnt on the way."""

    picture: Picture
    stacks: list[Stack]
    error: Exception | None = None
    seconds: float = 0.0
    # By stack and image. A large volume has one for each brick.
    found: dict[tuple[int, ...], list[_Finding]] = field(default_factory=dict)

    # Of each image or brick whose noise isn't the fit's: its sigma over the fit's.
    mismatches: list[float] = field(default_factory=list)

    def warnings(self) -> list[str]:
        if not self.mismatches:
            return self.picture.warnings
        ratio = max(self.mismatches, key=lambda each: abs(math.log(each)))
        effect = "noise is left" if ratio > 1 else "detail may be lost"
        told = f"its noise doesn't match the fit: sigma is {ratio:.2g} times the fit's, so {effect}"
        return [*self.picture.warnings, told]

    def details(self) -> dict[str, Any]:
        if not self.found:
            return {}
        images = [self.found[key] for key in sorted(self.found)]
        parts = [part for image in images for part in image]
        error = sum(part.error * part.values for part in parts) / sum(part.values for part in parts)
        peak = max(part.peak for part in parts)
        psnr = 20 * math.log10(peak) - 10 * math.log10(error) if error > 0 else math.nan
        figures = {
            "noise": [_typical(image) for image in images],
            "estimated_psnr": round(psnr, 3),
            "data_range": peak,
            "seconds": round(self.seconds, 4),
        }
        return json.loads(json.dumps(figures), parse_constant=lambda _: None)  # JSON has no NaN


def _typical(parts: list[_Finding]) -> dict[str, Any]:
    return sorted(parts, key=lambda part: sum(part.noise["sigma"]))[len(parts) // 2].noise


class _Image(NamedTuple):
    outcome: Outcome
    number: int
    place: tuple[int, ...]
    brick: Brick = Brick()
    # The one that was fitted on the brick's whole volume.
    module: Denoiser | None = None

    @property
    def stack(self) -> Stack:
        return self.outcome.stacks[self.number]


@dataclass
class Batcher:
    """`size` shrinks for good whenever a batch runs out of memory."""

    method: Method
    device: torch.device
    size: int
    analyse: bool

    def denoise(self, outcomes: list[Outcome]) -> None:
        alike: dict[tuple[Any, ...], list[_Image]] = {}
        for outcome in outcomes:
            for number, stack in enumerate(outcome.stacks):
                if stack.is_video:
                    self._run_through_time(outcome, stack)
                    continue
                kind = (stack.shape, stack.values.dtype, stack.scaling == (1, 0), stack.alpha)
                alike.setdefault(kind, []).extend(self._images(outcome, number))
        values = _BATCH_VALUES.get(self.device.type, _BATCH_VALUES["other"])
        for (shape, *_), images in alike.items():
            most = values // math.prod(shape) if bricks.is_whole(shape) else 1
            self._run_all(images, max(1, most))

    def _run_through_time(self, outcome: Outcome, stack: Stack) -> None:
        try:
            for _, in_clip in itertools.groupby(stack.indices(), key=lambda place: place[:-1]):
                places = list(in_clip)
                outputs = self.method.along_time(frame_at(stack, place) for place in places)
                for place, output in zip(places, outputs, strict=True):
                    stack.store(place, output.cpu().numpy())
        except Exception as error:
            outcome.error = error.with_traceback(None)

    def _images(self, outcome: Outcome, number: int) -> Iterator[_Image]:
        stack = outcome.stacks[number]
        for place in stack.indices():
            if bricks.is_whole(stack.shape):
                yield _Image(outcome, number, place)
                continue
            try:
                module, footprint = self.method.for_bricks(stack, place)
            except Exception as error:
                outcome.error = error.with_traceback(None)
                return
            for brick in bricks.cut(stack.shape, *footprint):
                yield _Image(outcome, number, place, brick, module)

    def _run_all(self, images: list[_Image], most: int) -> None:
        done = 0
        while batch := images[done : done + min(most, self.size)]:
            try:
                if any(image.outcome.error is None for image in batch):
                    self._run_with_warnings(batch)
            except Exception as error:
                if len(batch) > 1:
                    # Try again in halves: to fit in memory, or to find the image that is at fault.
                    most = len(batch) // 2
                    self.size = most if is_out_of_memory(error) else self.size
                    continue
                batch[0].outcome.error = error.with_traceback(None)
            done += len(batch)

    def _run_with_warnings(self, batch: list[_Image]) -> None:
        """A warning about an image goes to its file."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", _ROUNDING_WARNING)
            self._run(batch)
        for warning in caught:
            if not str(warning.message).startswith(_ROUNDING_WARNING):
                warnings.showwarning(
                    warning.message, warning.category, warning.filename, warning.lineno
                )
            elif len(batch) > 1:
                raise warning.category(warning.message)
            else:
                batch[0].outcome.picture.warnings.append(
                    "its values are so low that rounding to whole numbers erases much of the "
                    "result; convert it to floats first"
                )

    @torch.no_grad()
    def _run(self, batch: list[_Image]) -> None:
        start = time.perf_counter()
        loaded = [image.stack.load((*image.place, *image.brick.outer)) for image in batch]
        x, mask = (torch.from_numpy(np.stack(arrays)) for arrays in zip(*loaded, strict=True))
        del loaded
        module = batch[0].module or self.method.module(x.ndim - 2)
        output, result, ratios = self._denoised(module, x.to(self.device), mask)
        for at, image in enumerate(batch):
            image.outcome.mismatches += filter(None, ratios[at : at + 1])
            kept = output[at].numpy()[image.brick.inner]
            image.stack.store((*image.place, *image.brick.target), kept)
            image.outcome.seconds += (time.perf_counter() - start) / len(batch)
            if result is not None:
                noise = asdict(_profile(result, at, x.shape[1]))
                finding = _Finding(noise, float(result.sure[at]), _peak(x[at], mask[at]), kept.size)
                found = image.outcome.found.setdefault((image.number, *image.place), [])
                found[:] = [*found, finding] if image.brick.outer else [finding]

    def _denoised(
        self, module: Denoiser, x: Tensor, masked: Tensor
    ) -> tuple[Tensor, Analysis | None, list[float | None]]:
        """The output, any analysis, and each image's mismatch with a fit of the user's."""
        is_users = module is self.method.module(x.ndim - 2)
        sigma = self.method.sigma if is_users else None  # a volume's own fit holds it
        # The layout is known here, so a narrow image mustn't be taken for a channels-last one.
        is_narrow = x.shape[-1] <= 4 < x.shape[-2]

        def shaped(images: Tensor) -> Tensor:
            images = images[:, :, None] if images.ndim - 2 < module.spatial_dims else images
            return images.mT if is_narrow else images

        given, mask = shaped(x), shaped(masked) if masked.any() else None
        result = (
            module.analyze(given, sigma, mask=mask) if self.analyse and not x.is_complex() else None
        )
        output = module(given, sigma, mask=mask) if result is None else result.output
        ratios = _mismatches(module, given, mask, result) if is_users and sigma is None else []
        return (output.mT if is_narrow else output).reshape(x.shape).cpu(), result, ratios


def frame_at(stack: Stack, place: tuple[int, ...]) -> tuple[Tensor, Tensor | None]:
    """One of its pictures, and the mask if there is anything to mask."""
    pixels, mask = stack.load(place)
    return torch.from_numpy(pixels), torch.from_numpy(mask) if mask.any() else None


def _mismatches(
    module: Denoiser, x: Tensor, mask: Tensor | None, result: Analysis | None
) -> list[float | None]:
    """Sought even without a report, since nobody may look at the pictures."""
    if not isinstance(module, ModelledDenoiser) or module._state is None:
        return []
    if result is not None and result.noise is not None:
        return [profile.mismatch for profile in result.noise]
    return module._mismatches(x, mask)


def _profile(result: Analysis, at: int, channels: int) -> NoiseProfile:
    if result.noise is not None:
        return result.noise[at]
    return NoiseProfile("gaussian", (float(result.sigma[at].mean()),) * channels)


def _peak(image: Tensor, mask: Tensor) -> float:
    """The type's range; for floats 1, or their span if that is clearly another scale."""
    if not image.is_floating_point():
        return nominal_range(image.dtype)
    is_left_out = mask | ~image.isfinite()
    highest = float(image.masked_fill(is_left_out, -math.inf).max())
    span = highest - float(image.masked_fill(is_left_out, math.inf).min())
    return span if span > 4 else 1.0
