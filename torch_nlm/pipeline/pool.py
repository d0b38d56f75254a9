"""An even sample of any number of images, taken in bounded memory, on which a fit is made."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from ..core.inputs import checked_planes, in_working_type, make_batch, nominal_range
from ..core.probe import scramble
from ..core.sampling import quantiles, sample_pixels
from ..sizes import cube, widest

_CROP_SIDE = 32
# All crops together have at most this many pixels, by the number of spatial axes.
_MOST_PIXELS = {2: 2**20, 3: 2**21}
# With more channels than this there are fewer pixels, but at least this fraction of them.
_FEW_CHANNELS, _LEAST_FRACTION = 4, 1 / 16
FEWEST_PIXELS = 2048
_FILLER_SAMPLE = 2**12
# Only about this many crops of one batch are considered.
_MOST_CANDIDATES = 2**22


class Crop(NamedTuple):
    image: int
    region: tuple[slice, ...]


# A reader yields each crop as (C, D, H, W), with NaN for invalid pixels. Only the first few are
# read.
Reader = Callable[[Iterator[Crop]], Iterator[Tensor]]


class Pool:
    """Cuts images into crops, and keeps those whose position in the series has the lowest hash.

    So the sample is the same however the images are batched, and no random numbers are drawn.

    Attributes:
        data_range: The range from black to white in the images' type.
        only_image: The depth, height and width and the reader, if `offer` got just one image.
    """

    def __init__(self, dims: int) -> None:
        self.dims, self.offered = dims, 0
        self.channels, self.data_range = 0, 1.0
        self.only_image: tuple[tuple[int, ...], Reader] | None = None
        self._largest: tuple[int, ...] = (1, 1, 1)
        # This is a heap with the highest hash on top. The position settles ties.
        self._kept: list[tuple[int, int, Tensor]] = []

    def add(self, x: Tensor, mask: Tensor | None = None) -> None:
        """Sample a user's batch."""
        planes, is_masked = checked_planes(x, self.dims, mask, "samples")

        def read(image: int, region: tuple[slice, ...]) -> Tensor:
            index = (slice(None), *region)
            crop = in_working_type(planes[image][index].detach(), copy=True)
            return (
                crop if is_masked is None else crop.masked_fill_(is_masked[image][index], math.nan)
            )

        self.offer(tuple(planes.shape), nominal_range(x.dtype), partial(itertools.starmap, read))

    def offer(self, shape: tuple[int, ...], data_range: float, read: Reader) -> None:
        """Sample images of a (B, C, D, H, W) shape. Only the crops that are kept get read."""
        batch_size, channels, *size = shape
        if not batch_size:
            return
        self._check(channels, data_range)
        self.only_image = (tuple(size), read) if batch_size == 1 and not self.offered else None
        sides = list(map(min, size, cube(_CROP_SIDE, self.dims)))
        starts = [_starts(length, side) for length, side in zip(size, sides, strict=True)]
        counts = [batch_size, *map(len, starts)]
        first, self.offered = self.offered, self.offered + math.prod(counts)
        self._largest = widest([self._largest, sides])
        capacity = self.capacity()
        while len(self._kept) > capacity:
            heapq.heappop(self._kept)
        step = (self.offered - first) // _MOST_CANDIDATES | 1
        hashes, order = scramble(torch.arange(first, self.offered, step, device="cpu") + 1).sort()
        places = (step * order).tolist()

        def crop_at(place: int) -> Crop:
            image, *cell = _unravelled(place, counts)
            spans = zip(starts, cell, sides, strict=True)
            return Crop(image, tuple(slice(at[i], at[i] + side) for at, i, side in spans))

        crops = read(map(crop_at, places))
        for key, place in zip(hashes.tolist(), places, strict=True):
            if len(self._kept) >= capacity and key > -self._kept[0][0]:
                break
            if _can_show_noise(crop := next(crops)):
                keep = heapq.heappush if len(self._kept) < capacity else heapq.heappushpop
                keep(self._kept, (-key, first + place, crop))

    def pixels(self) -> int:
        """Return how many valid pixels it holds."""
        return sum(int(_live_bands(crop).isfinite().all(0).sum()) for *_, crop in self._kept)

    def batch(self, device: torch.device | None) -> ImageBatch:
        """Return one image whose depth holds all the crops.

        Pictures become its slices, and volumes get an invalid slice between them. Without a
        `device` it lies where the first crop did.
        """
        if not self.offered:
            raise ValueError("samples must hold at least one image, got none")
        crops = [crop for *_, crop in sorted(self._kept, key=lambda entry: entry[:2])]
        if (pixels := self.pixels()) < FEWEST_PIXELS:
            raise ValueError(
                f"too few samples: a fit needs at least {FEWEST_PIXELS} pixels that are not "
                f"masked, NaN or in a constant area, got {pixels}"
            )
        depth, height, width = widest([crop.shape[1:] for crop in crops])
        depth += self.dims == 3 and len(crops) > 1
        widest_type = max((crop.dtype for crop in crops), key=lambda dtype: dtype.itemsize)
        shape = (self.channels, len(crops), depth, height, width)
        stack = crops[0].new_full(shape, math.nan, dtype=widest_type)
        for number, crop in enumerate(crops):
            stack[:, number][tuple(map(slice, crop.shape))] = crop
        return as_tileable(stack.flatten(1, 2)[None].to(device), self.dims)

    def _check(self, channels: int, data_range: float) -> None:
        if not self.offered:
            self.channels, self.data_range = channels, data_range
        if channels != self.channels:
            raise ValueError(f"samples must all have {self.channels} channels, got {channels}")
        if data_range != self.data_range:
            raise ValueError(
                f"samples must all be in the same units, got types that range over "
                f"{self.data_range:g} and {data_range:g}; convert them to one type and scale"
            )

    def capacity(self) -> int:
        """Return how many crops it keeps, given the largest that it was offered."""
        return int(self.fraction() * _MOST_PIXELS[self.dims]) // math.prod(self._largest)

    def fraction(self) -> float:
        """Return the factor by which many channels lower the number of pixels in a sample."""
        return max(min(1, _FEW_CHANNELS / self.channels), _LEAST_FRACTION)


def _starts(length: int, side: int) -> list[int]:
    """Return the starts of crops that cover an axis with as little overlap as they can."""
    gaps = math.ceil(length / side) - 1
    return [i * (length - side) // max(gaps, 1) for i in range(gaps + 1)]


def _unravelled(place: int, counts: list[int]) -> list[int]:
    return [place // math.prod(counts[axis + 1 :]) % n for axis, n in enumerate(counts)]


def _live_bands(crop: Tensor) -> Tensor:
    """Leave out the channels that hold only NaN."""
    return crop[~crop.isnan().flatten(1).all(1)]


def _can_show_noise(crop: Tensor) -> bool:
    crop = _live_bands(crop)
    values = crop[:, crop.isfinite().all(0)]
    return bool((values != values[:, :1]).any())


def as_tileable(planes: Tensor, dims: int) -> ImageBatch:
    batch = make_batch(planes, None, dims, ignore_highlights=True)
    typical = quantiles(sample_pixels(batch.image, _FILLER_SAMPLE), (0.5,))
    return replace(batch, filler=typical[..., None, None])
