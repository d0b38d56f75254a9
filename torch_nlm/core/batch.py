"""A user's tensor in the form that the maths works on, and the way back."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..sizes import cube, radii
from . import checks, memory, rounding, units
from .channels import FEW_CHANNELS
from .sliding import IMAGE, SPACE

Region = tuple[slice, slice, slice, slice, slice]

FILL_REACH = 2
# In a frame's units. A larger sigma would smooth no more, and its powers would overflow.
LARGEST_SIGMA = 2.0**16
_WHOLE_IN_FLOAT32 = 2**24


@dataclass(frozen=True)
class ImageBatch:
    """A batch as (B, C, D, H, W) floats near one, with what is known about its noise.

    Attributes:
        image: The input divided by `unit`. Invalid pixels hold a mean of their valid neighbours.
        unit: A power of two per image, so that dividing is exact and squares can't overflow.
        valid: (B, 1, D, H, W), zero where a pixel is masked or not finite; None if none is.
        dims: The number of spatial axes.
        dtype: The input's type.
        sigma: The noise level in units of `image`, in a shape that broadcasts against it.
        repeats: Per image, the channel count if the channels are all the same, else one.
        blur: Per image, if any has correlated noise: the deviation of the Gaussian blur that makes
            it so from white noise of level `sigma`.
        sure_trust: Per image, from 0 to 1: how far `sigma` describes the noise well enough for SURE
            to fine-tune by. None means fully.
        region: Where this frame lies in the one that it was cropped from.
        cropped_from: That one's depth, height and width.
        filler: Set if the images may be pieces of larger ones, which have to agree with each other.
            (B, C, 1, 1, 1): what an invalid pixel holds if it has no valid neighbour.
    """

    image: Tensor
    unit: Tensor
    valid: Tensor | None
    dims: int
    dtype: torch.dtype
    sigma: Tensor | Any = None  # Filters rely on it, so its type does not admit None.
    repeats: Tensor | None = None
    blur: Tensor | None = None
    sure_trust: Tensor | None = None
    region: Region | None = None
    cropped_from: tuple[int, ...] | None = None
    filler: Tensor | None = None

    @property
    def may_be_tile(self) -> bool:
        """Then nothing may depend on where a pixel lies in the frame, or on the frame's size."""
        return self.filler is not None

    @property
    def whole_size(self) -> tuple[int, ...]:
        return self.cropped_from or tuple(self.image.shape[2:])

    def with_image(self, image: Tensor) -> "ImageBatch":
        return replace(self, image=image)

    def with_sigma(self, sigma: Tensor) -> "ImageBatch":
        image, repeats = self.image, None
        if image.shape[1] > 1:
            same = (image[:, 1:] == image[:, :1]).all(IMAGE, keepdim=True)
            repeats = 1 + (image.shape[1] - 1) * same.to(image.dtype)
        return replace(self, sigma=sigma.clamp_max(LARGEST_SIGMA), repeats=repeats)

    def level(self, name: str, value: checks.Level) -> Tensor:
        """A sigma or an h in this frame's units and axes."""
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
        """The reverse of `level`: in the input's units, in a shape that can be passed back in."""
        level = level * self.unit
        return level.flatten() if level.shape[1:].numel() == 1 else self.batched(level)

    def companion(self, name: str, other: Tensor) -> Tensor:
        """Another picture of the same scene, in this frame's units and axes."""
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
        """This crop's part of a tensor that broadcasts against the whole frame."""
        return x if self.region is None else _cropped(x, self.region)

    def local_images(self, x: Tensor) -> Tensor:
        """This crop's rows of a tensor that has one for each image."""
        return x if self.region is None else x[self.region[0]]

    def crop(self, region: Region) -> "ImageBatch":
        """A part of the frame. `region` has explicit starts and stops."""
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
        """Around planes that are in a frame's form already."""
        return cls(image, image.new_ones(len(image), 1, 1, 1, 1), valid, 3, image.dtype)

    def images(self, start: int, stop: int) -> "ImageBatch":
        """Some of the batch, as a frame of its own."""
        b, c, z, y, x = slice(start, stop), *(slice(0, n) for n in self.image.shape[1:])
        return replace(self.crop((b, c, z, y, x)), region=None)

    def corner(self, side: int) -> "ImageBatch":
        """Return a corner of the first image, of at most this side, as a frame of its own."""
        _, channels, *size = self.image.shape
        z, y, x = (slice(0, min(side, length)) for length in size)
        corner = self.crop((slice(0, 1), slice(0, channels), z, y, x))
        return replace(corner, image=corner.image.contiguous(), region=None, cropped_from=None)

    def sampling_runs(self, per_channel: int) -> list[tuple[int, int]]:
        """The batch in runs whose samples, of this many values a channel, stay small."""
        batch_size, channels = self.image.shape[:2]
        step = max(1, memory.sample_values(self.image) // (channels * per_channel))
        return [(start, min(start + step, batch_size)) for start in range(0, batch_size, step)]

    def total(self, x: Tensor) -> Tensor:
        """Per image, the sum over valid pixels and all channels, in the widest type."""
        x = x.expand_as(self.image) if self.valid is None else x.expand_as(self.image) * self.valid
        return x.sum(-1).sum((1, 2, 3), dtype=ops.widest_type(x.device))

    def count(self) -> Tensor:
        """Per image, how many values `total` adds up; at least one."""
        wide = ops.widest_type(self.image.device)
        if self.valid is None:
            return self.unit.new_full((len(self.unit),), self.image[:1].numel(), dtype=wide)
        return (self.valid.sum(IMAGE, dtype=wide) * self.image.shape[1]).clamp_min(1)

    def restore(self, output: Tensor, x: Tensor, *, may_wait: bool = False) -> Tensor:
        """`output` in the units, shape and type of the input `x`, whose invalid pixels it keeps.
        `may_wait` allows checks that wait for a GPU."""
        most = torch.finfo(x.dtype if x.is_floating_point() else output.dtype).max
        if self.valid is None:
            output = _scaled_back(output, self.unit, most)
        else:
            given = five_axes(x, self.dims).to(output.dtype)
            output = _restored(output, self.unit, self.valid, given, most)
        if not x.is_floating_point():
            if checks.can_read(x) or may_wait:
                rounding.warn_if_it_erases(output, self.image, self.unit, self.valid, x.dtype)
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
    """`output` as of whatever class an operation on `x` gives, with what that class carries."""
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


def working_type(dtype: torch.dtype) -> torch.dtype:
    wide = dtype in (torch.float64, torch.int32, torch.uint32, torch.int64)
    return torch.float64 if wide else torch.float32


def in_working_type(x: Tensor, *, copy: bool = False) -> Tensor:
    dtype = working_type(x.dtype)
    if dtype == torch.float64 and ops.widest_type(x.device) != dtype:
        dtype = torch.float32
        if bool((x.float().abs() > _WHOLE_IN_FLOAT32).any()):
            raise ValueError(
                f"integers over {_WHOLE_IN_FLOAT32} need float64, which {x.device.type} lacks; "
                "denoise them on the CPU"
            )
    return x.to(dtype, copy=copy)


def nominal_range(dtype: torch.dtype) -> float:
    """From black to white: one for floats, the type's range for integers."""
    if dtype.is_floating_point:
        return 1.0
    return float(torch.iinfo(dtype).max - torch.iinfo(dtype).min)


def has_any(effect: Tensor) -> bool:
    """Whether a step has to run. Where looking would wait for a GPU, it always does."""
    return not checks.can_read(effect) or bool(effect.any())


class Scale(NamedTuple):
    """A frame's `unit` and `filler`, with one row, for all images to share."""

    unit: Tensor
    filler: Tensor


def prepare(x: Tensor, dims: int, mask: Tensor | None = None, name: str = "x") -> ImageBatch:
    """Check a user's tensor and put it in a frame."""
    planes, is_masked = checked_planes(x, dims, mask, name)
    return make_batch(planes, is_masked, dims)


def checked_planes(
    x: Tensor, dims: int, mask: Tensor | None, name: str
) -> tuple[Tensor, Tensor | None]:
    """Views of a user's tensor as (B, C, D, H, W), and of its mask with one channel."""
    checks.choice("spatial_dims", dims, (2, 3))
    checks.image(name, x, dims)
    checks.deployment()
    planes = five_axes(x, dims)
    return planes, None if mask is None else _checked_mask(mask, planes, dims)


def make_batch(
    x: Tensor,
    is_masked: Tensor | None,
    dims: int,
    scale: Scale | None = None,
    *,
    ignore_highlights: bool = False,
) -> ImageBatch:
    """From what `checked_planes` gives. Without a `scale` the unit is near each image's peak, or
    with `ignore_highlights` near that of all but a few far brighter pixels."""
    image = in_working_type(x).contiguous()
    good = None if is_masked is None else ~is_masked
    peak = units.largest(image, IMAGE) if checks.can_read(x) else None
    is_blind = scale is None and ignore_highlights
    if x.is_floating_point() and _may_have_dead_band(image, peak, is_blind):
        image, peak = _without_dead_bands(image), None
        good = _also_under(math.inf, image, None, good) if checks.can_read(x) else good
    if scale is None:
        if x.is_floating_point():
            good = _also_under(math.inf, image, peak, good)
        if good is not None:
            image, peak = torch.where(good, image, 0), None
        peak = units.largest(image, IMAGE) if peak is None else peak
        unit, filler = units.unit_of(image, peak, ignore_highlights=ignore_highlights), None
        peak = peak if checks.can_read(x) else None
    else:
        unit, filler = _for_each_image(scale, image)
    if scale is not None or ignore_highlights or x.is_floating_point():
        if peak is None and image.shape[1] <= FEW_CHANNELS and ops.can_fuse([image]):
            given = None if good is None else good[:, 0].to(image.dtype)
            image, valid = _in_units(ops.rows(image, 1), unit[:, 0], given)
            return with_valid(
                ImageBatch(image, unit, None, dims, x.dtype, filler=filler), valid[:, None]
            )
        good = _also_under(units.MOST_UNITS * unit, image, peak, good)
        image = image if good is None else torch.where(good, image, 0)
    batch = ImageBatch(image / unit, unit, None, dims, x.dtype, filler=filler)
    return batch if good is None else with_valid(batch, good.to(image.dtype))


def _may_have_dead_band(image: Tensor, peak: Tensor | None, is_blind: bool) -> bool:
    """Where values can't be read, looking costs launches. Calls with few of those then look only
    among many channels."""
    if peak is not None:
        return image.shape[1] > 1 and has_any(peak.isnan())
    return image.shape[1] > (1 if is_blind else FEW_CHANNELS)


def _without_dead_bands(image: Tensor) -> Tensor:
    """Put zeros in the channels that hold only NaN, so that they don't mask the others."""
    is_dead = image.isnan().all(SPACE, keepdim=True)
    return image.masked_fill(is_dead & ~is_dead.all(1, keepdim=True), 0)


@ops.pointwise
def _in_units(channels: list[Tensor], unit: Tensor, good: Tensor | None) -> tuple[Tensor, Tensor]:
    """For a GPU, which can't be asked whether a pixel is too large: the image, and which aren't."""
    is_under = ops.greatest([each.abs() for each in channels]) < units.MOST_UNITS * unit
    valid = is_under if good is None else is_under * good
    return ops.stacked([torch.where(valid > 0, each, 0) / unit for each in channels], 1), valid


def _also_under(
    limit: Tensor | float, image: Tensor, peak: Tensor | None, good: Tensor | None
) -> Tensor | None:
    """The good pixels whose size is under a limit. None stands for all."""
    if peak is not None and not has_any(~(peak < limit)):
        return good
    is_under = units.largest(image, 1) < limit
    return is_under if good is None else good & is_under


def _for_each_image(scale: Scale, image: Tensor) -> tuple[Tensor, Tensor]:
    if image.shape[1] != (channels := scale.filler.shape[1]):
        raise ValueError(
            f"x must have {channels} channels, as the samples of the fit had, got {image.shape[1]}"
        )
    unit, filler = (each.to(image).expand(image.shape[0], -1, -1, -1, -1) for each in scale)
    return unit, filler


def valid_without(batch: ImageBatch, mask: Tensor) -> Tensor:
    """The frame's `valid`, with more pixels masked."""
    valid = (~mask).to(batch.image.dtype)
    return valid if batch.valid is None else valid * batch.valid


def _checked_mask(mask: Tensor, image: Tensor, dims: int) -> Tensor:
    checks.tensor("mask", mask)
    if mask.dtype != torch.bool:
        raise TypeError(f"mask must be bool, True where pixels are left alone, got {mask.dtype}")
    shaped = five_axes(mask, dims) if dims <= mask.ndim <= dims + 2 else None
    if shaped is None or not broadcasts(shaped, image):
        raise ValueError(f"mask must broadcast against x, got shape {tuple(mask.shape)}")
    return shaped.to(image.device).any(1, keepdim=True).expand_as(image[:, :1])


def with_valid(batch: ImageBatch, valid: Tensor) -> ImageBatch:
    """Give invalid pixels, which are finite, values that don't disturb the patches around them."""
    reach = radii(cube(2 * FILL_REACH + 1, batch.dims))
    return replace(batch, image=ops.fill_gaps(batch.image, valid, reach, batch.filler), valid=valid)
