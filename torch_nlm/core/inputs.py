"""Turning a user's tensor into an `ImageBatch`: its type, its scale and its invalid pixels."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from . import checks
from .batch import ImageBatch, broadcasts, five_axes, with_valid
from .channels import FEW_CHANNELS
from .sliding import IMAGE, SPACE

# A pixel of this many units is left alone, since its powers would overflow.
MOST_UNITS = 2.0**30

_WHOLE_IN_FLOAT32 = 2**24
_EXPONENT_BITS = {
    torch.float32: (torch.int32, 0xFF << 23),
    torch.float64: (torch.int64, 0x7FF << 52),
}
# The brightest values of a sample are highlights if the peak is this many times the rest.
_SAMPLE, _HIGHLIGHT_FRACTION, _HIGHLIGHT_RATIO = 2**10, 0.01, 2.0**10
# An image is far from zero if its peak is this many times its spread.
_FAR = 2.0**20


class Scale(NamedTuple):
    """A `unit` and a `filler` with one row, for all images to share."""

    unit: Tensor
    filler: Tensor


def prepare(x: Tensor, dims: int, mask: Tensor | None = None, name: str = "x") -> ImageBatch:
    """Check a user's tensor and make a batch of it."""
    return make_batch(*checked_planes(x, dims, mask, name), dims)


def checked_planes(
    x: Tensor, dims: int, mask: Tensor | None, name: str
) -> tuple[Tensor, Tensor | None]:
    """Return views of a user's tensor as (B, C, D, H, W), and of its mask with one channel."""
    checks.choice("spatial_dims", dims, (2, 3))
    checks.image(name, x, dims)
    checks.deployment()
    planes = five_axes(x, dims)
    if mask is None:
        return planes, None
    checks.tensor("mask", mask)
    if mask.dtype != torch.bool:
        raise TypeError(f"mask must be bool, True where pixels are left alone, got {mask.dtype}")
    shaped = five_axes(mask, dims) if dims <= mask.ndim <= dims + 2 else None
    if shaped is None or not broadcasts(shaped, planes):
        raise ValueError(f"mask must broadcast against x, got shape {tuple(mask.shape)}")
    return planes, shaped.to(x.device).any(1, keepdim=True).expand_as(planes[:, :1])


def make_batch(
    x: Tensor,
    is_masked: Tensor | None,
    dims: int,
    scale: Scale | None = None,
    *,
    ignore_highlights: bool = False,
) -> ImageBatch:
    """Make a batch from what `checked_planes` returns.

    Without a `scale`, the unit is near each image's peak. With `ignore_highlights`, a few pixels
    that are far brighter than the rest don't count toward that peak.
    """
    image = in_working_type(x).contiguous()
    unit, filler = (None, None) if scale is None else _for_each_image(scale, image)
    is_in_range = not (x.is_floating_point() or ignore_highlights or scale is not None)
    if is_masked is None and (is_in_range or ops.can_read(x)):  # Most inputs are valid all over.
        peak = largest(image, IMAGE)
        own_unit = _unit_of(image, peak, ignore_highlights) if unit is None else unit
        if is_in_range or not ops.read_flag(~(peak < MOST_UNITS * own_unit)):
            return ImageBatch(image / own_unit, own_unit, None, dims, x.dtype, filler=filler)

    valid = None if is_masked is None else (~is_masked).to(image.dtype)
    is_alive = None
    if x.is_floating_point() and image.shape[1] > 1:
        is_alive = _is_number(image.detach()).amax(SPACE, keepdim=True)
    if unit is None:
        image, valid = _normalise(image, 1.0, math.inf, valid, is_alive)
        unit, is_alive = _unit_of(image, largest(image, IMAGE), ignore_highlights), None
    image, valid = _normalise(image, unit, math.inf if is_in_range else MOST_UNITS, valid, is_alive)
    return with_valid(ImageBatch(image, unit, None, dims, x.dtype, filler=filler), valid)


def _normalise(
    image: Tensor, unit: Tensor | float, most: float, valid: Tensor | None, is_alive: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Divide by `unit`, and zero the pixels that are invalid or reach `most` units in any channel.

    A channel that holds only NaN is not `is_alive`. It is zeroed too, but it masks no pixel unless
    all channels are like it. The second result is the new `valid`.
    """
    if image.shape[1] <= FEW_CHANNELS and ops.can_fuse([image]):
        alive = None if is_alive is None else ops.rows(is_alive, 1)
        planes: list[Any] = [x[:, 0] if isinstance(x, Tensor) else x for x in (unit, valid)]
        image, valid = _normalise_few(ops.rows(image, 1), most, alive, *planes)
        return image, valid[:, None]
    if is_alive is not None:
        image = image.masked_fill(is_alive < is_alive.amax(1, keepdim=True), 0)
    is_valid = largest(image, 1) < most * unit
    is_valid = is_valid if valid is None else is_valid & (valid > 0)
    return torch.where(is_valid, image, 0) / unit, is_valid.to(image.dtype)


@ops.pointwise
def _normalise_few(
    channels: list[Tensor],
    most: float,
    alive: list[Tensor] | None,
    unit: Tensor,
    valid: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Do the same in one kernel."""
    if alive is not None:
        pairs = zip(alive, channels, strict=True)
        channels = [torch.where(own < ops.greatest(alive), 0, each) for own, each in pairs]
    is_in_range = ops.greatest([each.abs() for each in channels]) < most * unit
    valid = is_in_range if valid is None else is_in_range * valid
    return ops.stacked([torch.where(valid > 0, each, 0) / unit for each in channels], 1), valid


@ops.pointwise
def _is_number(x: Tensor) -> Tensor:
    return x == x


def _for_each_image(scale: Scale, image: Tensor) -> tuple[Tensor, Tensor]:
    if image.shape[1] != (channels := scale.filler.shape[1]):
        raise ValueError(
            f"x must have {channels} channels, as the samples of the fit had, got {image.shape[1]}"
        )
    unit, filler = (each.to(image).expand(image.shape[0], -1, -1, -1, -1) for each in scale)
    return unit, filler


def working_type(dtype: torch.dtype) -> torch.dtype:
    """Return the floating type that holds every value of `dtype`, so far as one does."""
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
    """Return the range from black to white: one for floats, and the type's range for integers."""
    if dtype.is_floating_point:
        return 1.0
    return float(torch.iinfo(dtype).max - torch.iinfo(dtype).min)


def largest(image: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    """Return the largest magnitude along the axes. It is not finite if any value isn't."""
    image = image.detach()
    if ops.is_onnx_export():  # Its maximum may pass over a NaN.
        return torch.where(image.isnan(), math.inf, image.abs()).amax(axes, keepdim=True)
    if image.is_cpu:
        return torch.maximum(image.amax(axes, keepdim=True), -image.amin(axes, keepdim=True))
    return torch.linalg.vector_norm(image, math.inf, axes, keepdim=True)


def _unit_of(image: Tensor, peak: Tensor, ignore_highlights: bool) -> Tensor:
    """Return a power of two for each image, near the peak of the values that are to be denoised."""
    sample = sample_of(image.detach().flatten(1))
    flat_peak = peak.view(-1, 1)
    others = _below(sample, flat_peak).amax(1, keepdim=True)
    level = _past_fill_value(flat_peak, others)
    if ignore_highlights:
        brightest = _below(sample, level, True).topk(int(_HIGHLIGHT_FRACTION * sample.shape[1]) + 1)
        level = _without_highlights(level, brightest.values[:, -1:])
    if image.dtype == torch.float64:
        level = _for_offset(image.detach(), level)
    return _power_of_two_below(level.view(peak.shape))


def _power_of_two_below(peak: Tensor) -> Tensor:
    """A peak of zero gives one."""
    peak = torch.threshold(peak, 0, 1).clamp_min(torch.finfo(peak.dtype).tiny)
    if ops.is_onnx_export() or ops.is_transformed():  # ONNX and older vmaps can't look at bits.
        return 2 ** peak.log2().floor().clamp_max(math.frexp(torch.finfo(peak.dtype).max)[1] - 1)
    integer, exponent_bits = _EXPONENT_BITS[peak.dtype]
    return (peak.view(integer) & exponent_bits).view(peak.dtype)


def sample_of(values: Tensor) -> Tensor:
    """Take a few along the last axis. A graph, which may serve any size, takes them all."""
    if torch.compiler.is_compiling():
        return values
    return values[..., :: values.shape[-1] // _SAMPLE | 1]


@ops.pointwise
def _below(values: Tensor, limit: Tensor, or_equal: bool = False) -> Tensor:
    """Return the sizes of the values, with zero for those that are not below a limit."""
    size = values.abs()
    return torch.where(size <= limit if or_equal else size < limit, size, 0)


@ops.pointwise
def _past_fill_value(peak: Tensor, others: Tensor) -> Tensor:
    """A peak that dwarfs all other values marks missing data, however many pixels hold it."""
    return torch.where((others > 0) & (peak / MOST_UNITS >= others), others, peak)


@ops.pointwise
def _without_highlights(peak: Tensor, rest: Tensor) -> Tensor:
    return torch.where((rest > 0) & (peak > _HIGHLIGHT_RATIO * rest), rest, peak)


def _for_offset(image: Tensor, level: Tensor) -> Tensor:
    """Return a lower level for images that vary little about a huge offset.

    Their noise would otherwise fall below the floors that guard each division.
    """
    sample = sample_of(image.flatten(2)).abs()
    lowest = torch.where(sample > 0, sample, math.inf).amin(2)  # Masked pixels hold zero.
    spread = (sample.amax(2) - lowest).amax(1, keepdim=True)
    return torch.where((spread > 0) & (spread < level / _FAR), level / _FAR, level)
