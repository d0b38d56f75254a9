"""The batch of images that every filter works on, and the way back to a user's tensor."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..sizes import cube, radii
from . import checks, rounding
from .sliding import IMAGE, fill_gaps

Region = tuple[slice, slice, slice, slice, slice]

FILL_REACH = 2
# A larger sigma, in a batch's units, would smooth no more, and its powers would overflow.
LARGEST_SIGMA = 2.0**16


class Placement(NamedTuple):
    """The first row and column of a tile, and the height and width of the image that it is from."""

    corner: tuple[int, ...]
    size: tuple[int, ...]


@dataclass(frozen=True)
class ImageBatch:
    """Images as (B, C, D, H, W) floats of about unit size, with what is known about their noise.

    Attributes:
        image: The input divided by `unit`. Invalid pixels hold a mean of their valid neighbours.
        unit: A power of two per image, so that dividing is exact and squares can't overflow.
        valid: (B, 1, D, H, W), and zero where a pixel is masked or not finite. None means that all
            are valid.
        dims: The number of spatial axes.
        dtype: The input's type.
        sigma: The noise level in the units of `image`, in a shape that broadcasts against it. It is
            None until it is known.
        repeats: For each image, the number of channels if they are all the same, and otherwise one.
        blur: For each image, the standard deviation of the Gaussian blur that would turn white
            noise of level `sigma` into its noise. None means that the noise is white.
        sure_trust: For each image, from 0 to 1: how far `sigma` describes the noise well enough for
            SURE to tune the filter. None means fully.
        region: Where this batch lies in the one that it was cropped from.
        cropped_from: The depth, height and width of that batch.
        filler: The (B, C, 1, 1, 1) value of an invalid pixel that has no valid neighbour. It is set
            if the images may be tiles of larger ones, which have to agree with each other.
        placement: Where such a tile lies. Only with this can it have a map of its noise.
    """

    image: Tensor
    unit: Tensor
    valid: Tensor | None
    dims: int
    dtype: torch.dtype
    sigma: Tensor | Any = None  # Filters rely on it, so its type omits None.
    repeats: Tensor | None = None
    blur: Tensor | None = None
    sure_trust: Tensor | None = None
    region: Region | None = None
    cropped_from: tuple[int, ...] | None = None
    filler: Tensor | None = None
    placement: Placement | None = None

    @property
    def may_be_tile(self) -> bool:
        """Whether the result must not depend on a pixel's position or on the image's size."""
        return self.filler is not None

    @property
    def whole_size(self) -> tuple[int, ...]:
        return self.cropped_from or tuple(self.image.shape[2:])

    def with_image(self, image: Tensor) -> "ImageBatch":
        return replace(self, image=image)

    def masked(self, valid: Tensor) -> "ImageBatch":
        """Return the batch with fewer valid pixels. `restore` copies the others from the input."""
        if ops.can_read(valid):
            has_more = valid.amin() == 0 if self.valid is None else valid != self.valid
            if not ops.read_flag(has_more):
                return self
        return with_valid(self, valid)

    def with_sigma(self, sigma: Tensor) -> "ImageBatch":
        image, repeats = self.image, None
        if image.shape[1] > 1:
            same = (image[:, 1:] == image[:, :1]).all(IMAGE, keepdim=True)
            repeats = 1 + (image.shape[1] - 1) * same.to(image.dtype)
        return replace(self, sigma=sigma.clamp_max(LARGEST_SIGMA), repeats=repeats)

    def level(self, name: str, value: checks.Level) -> Tensor:
        """Convert a user's sigma or h to this batch's units and axes."""
        value, image = checks.level(name, value), self.image
        if not isinstance(value, Tensor):
            return torch.div(value, self.unit)
        given = value.to(image.device, image.dtype).abs()
        if value.ndim <= 1:
            shaped = given.reshape(-1, 1, 1, 1, 1)
        elif self.dims <= value.ndim <= self.dims + 2:
            shaped = five_axes(given, self.dims)
        else:
            shaped = None
        if shaped is None or not broadcasts(shaped, image):
            raise ValueError(
                f"{name} must be a number, hold one value for each of the {image.shape[0]} images, "
                f"or have x's axes and broadcast against {tuple(self.batched(image).shape)}, "
                f"got shape {tuple(value.shape)}"
            )
        return shaped / self.unit

    def reported(self, level: Tensor) -> Tensor:
        """Reverse `level`: return the input's units, in a shape that can be passed back in."""
        level = level * self.unit
        return level.flatten() if level.shape[1:].numel() == 1 else self.batched(level)

    def companion(self, name: str, other: Tensor) -> Tensor:
        """Convert another picture of the same scene to this batch's units and axes."""
        checks.image(name, other, self.dims)
        image, planes = self.image, five_axes(other, self.dims)
        if planes.shape != image.shape or planes.device != image.device:
            raise ValueError(
                f"{name} must have the input's shape and device, "
                f"{tuple(self.batched(image).shape)} on {image.device}, "
                f"got {tuple(other.shape)} on {other.device}"
            )
        planes = planes.to(image.dtype) / self.unit
        usable = planes.isfinite() if self.valid is None else planes.isfinite() & (self.valid > 0)
        return torch.where(usable, planes, image)

    def batched(self, x: Tensor) -> Tensor:
        """Drop the depth axis of pictures."""
        return x[:, :, 0] if self.dims == 2 else x

    def local(self, x: Tensor) -> Tensor:
        """Return this crop's part of a tensor that broadcasts against the whole batch."""
        return x if self.region is None else _cropped(x, self.region)

    def local_images(self, x: Tensor) -> Tensor:
        """Return this crop's rows of a tensor that has one row for each image."""
        return x if self.region is None else x[self.region[0]]

    def crop(self, region: Region) -> "ImageBatch":
        """Return a part of the batch. `region` must have explicit starts and stops."""
        outer = self.region or (slice(0, 0),) * 5
        b, c, z, y, x = (
            slice(o.start + r.start, o.start + r.stop) for o, r in zip(outer, region, strict=True)
        )

        def part(whole: Tensor | None) -> Tensor | None:
            return None if whole is None else _cropped(whole, region)

        return replace(
            self,
            image=self.image[region],
            unit=_cropped(self.unit, region),
            valid=part(self.valid),
            sigma=part(self.sigma),
            repeats=part(self.repeats),
            blur=part(self.blur),
            sure_trust=part(self.sure_trust),
            filler=part(self.filler),
            region=(b, c, z, y, x),
            cropped_from=self.whole_size,
        )

    @classmethod
    def of(cls, image: Tensor, valid: Tensor | None) -> "ImageBatch":
        """Wrap tensors that are in a batch's form already."""
        return cls(image, image.new_ones(len(image), 1, 1, 1, 1), valid, 3, image.dtype)

    def images(self, start: int, stop: int) -> "ImageBatch":
        """Return some of the images as a batch of their own."""
        b, c, z, y, x = slice(start, stop), *(slice(0, n) for n in self.image.shape[1:])
        return replace(self.crop((b, c, z, y, x)), region=None)

    def corner(self, side: int) -> "ImageBatch":
        """Return a corner of the first image, of at most this side, as a batch of its own."""
        _, channels, *size = self.image.shape
        z, y, x = (slice(0, min(side, length)) for length in size)
        corner = self.crop((slice(0, 1), slice(0, channels), z, y, x))
        return replace(corner, image=corner.image.contiguous(), region=None, cropped_from=None)

    def total(self, x: Tensor) -> Tensor:
        """Sum `x` over each image's valid pixels and all its channels, in the widest type."""
        x = x.expand_as(self.image) if self.valid is None else x.expand_as(self.image) * self.valid
        return x.sum(-1).sum((1, 2, 3), dtype=ops.widest_type(x.device))

    def count(self) -> Tensor:
        """Return how many values `total` adds up for each image, or one if there are none."""
        wide = ops.widest_type(self.image.device)
        if self.valid is None:
            return self.unit.new_full((len(self.unit),), self.image[:1].numel(), dtype=wide)
        return (self.valid.sum(IMAGE, dtype=wide) * self.image.shape[1]).clamp_min(1)

    def restore(self, output: Tensor, x: Tensor) -> Tensor:
        """Give `output` the units, shape and type of the input `x`, and the invalid pixels of
        `x`."""
        most = torch.finfo(x.dtype if x.is_floating_point() else output.dtype).max
        if self.valid is None:
            output = _scaled_back(output, self.unit, most)
        else:
            given = five_axes(x, self.dims).to(output.dtype)
            output = _restored(output, self.unit, self.valid, given, most)
        if not x.is_floating_point():
            output = rounding.rounded(output, five_axes(x, self.dims))
        return like(x, output.to(x.dtype).reshape(x.shape))


@ops.pointwise
def where_valid(valid: Tensor, x: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(valid > 0, x, otherwise)


@ops.pointwise
def _scaled_back(output: Tensor, unit: Tensor, most: float) -> Tensor:
    """A result may overshoot its input, but not the range of its type."""
    return (output * unit).clamp(-most, most)


@ops.pointwise
def _restored(output: Tensor, unit: Tensor, valid: Tensor, given: Tensor, most: float) -> Tensor:
    """A band of NaN lies among valid pixels, and stays as it is."""
    return torch.where((valid > 0) & (given.abs() <= most), _scaled_back(output, unit, most), given)


def like(x: Tensor, output: Tensor) -> Tensor:
    """Give `output` the class that an operation on `x` would return, with what that class
    carries."""
    if type(x) is type(output) or torch.compiler.is_compiling():
        return output
    return torch.empty_like(x, memory_format=torch.contiguous_format).copy_(output)


def broadcasts(x: Tensor, image: Tensor) -> bool:
    return not any(n != 1 and n != m for n, m in zip(x.shape, image.shape, strict=True))


def _cropped(x: Tensor, region: Region) -> Tensor:
    return x[tuple(r if n > 1 else slice(None) for r, n in zip(region, x.shape, strict=True))]


def five_axes(x: Tensor, dims: int) -> Tensor:
    """View any accepted layout as (B, C, D, H, W)."""
    if type(x) is not Tensor and not torch.compiler.is_compiling():
        x = x.as_subclass(Tensor)
    x = x[(None,) * (dims + 2 - x.ndim)]
    return x[:, :, None] if dims == 2 else x


def valid_without(batch: ImageBatch, mask: Tensor) -> Tensor:
    """Return the batch's `valid`, with more pixels masked."""
    valid = (~mask).to(batch.image.dtype)
    return valid if batch.valid is None else valid * batch.valid


def with_valid(batch: ImageBatch, valid: Tensor) -> ImageBatch:
    """Give invalid pixels, which are finite, values that don't disturb the patches around them."""
    reach = radii(cube(2 * FILL_REACH + 1, batch.dims))
    return replace(batch, image=fill_gaps(batch.image, valid, reach, batch.filler), valid=valid)
