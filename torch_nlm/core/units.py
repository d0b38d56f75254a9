"""The power of two that an image is divided by, so that its squares neither overflow nor vanish."""

import math

import torch
from torch import Tensor

from .. import ops

# A pixel of so many units is left alone, since its powers would overflow.
MOST_UNITS = 2.0**30

_EXPONENT_BITS = {
    torch.float32: (torch.int32, 0xFF << 23),
    torch.float64: (torch.int64, 0x7FF << 52),
}
# Glare is the brightest so many of a sample's values, if the peak is so many times the rest.
_SAMPLE, _HIGHLIGHT_FRACTION, _HIGHLIGHT_RATIO = 2**10, 0.01, 2.0**10
# An image is far from zero if its peak is so many times its spread.
_FAR = 2.0**20


def power_of_two_below(peak: Tensor) -> Tensor:
    """One for a peak of zero."""
    peak = torch.threshold(peak, 0, 1).clamp_min(torch.finfo(peak.dtype).tiny)
    if ops.is_onnx_export() or ops.is_transformed():  # ONNX and older vmaps can't look at bits
        return 2 ** peak.log2().floor().clamp_max(math.frexp(torch.finfo(peak.dtype).max)[1] - 1)
    integer, exponent_bits = _EXPONENT_BITS[peak.dtype]
    return (peak.view(integer) & exponent_bits).view(peak.dtype)


def largest(image: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    """In size; not finite if any value isn't."""
    image = image.detach()
    if ops.is_onnx_export():  # whose maximum may pass over a NaN
        return torch.where(image.isnan(), math.inf, image.abs()).amax(axes, keepdim=True)
    if image.is_cpu:
        return torch.maximum(image.amax(axes, keepdim=True), -image.amin(axes, keepdim=True))
    return torch.linalg.vector_norm(image, math.inf, axes, keepdim=True)


def unit_of(image: Tensor, peak: Tensor, *, ignore_highlights: bool) -> Tensor:
    """Return a power of two for each image, near the peak of the values that are to be denoised."""
    sample = _sample_of(image.detach().flatten(1))
    flat_peak = peak.view(-1, 1)
    others = _below(sample, flat_peak).amax(1, keepdim=True)
    level = _past_fill_value(flat_peak, others)
    if ignore_highlights:
        brightest = _below(sample, level, True).topk(int(_HIGHLIGHT_FRACTION * sample.shape[1]) + 1)
        level = _without_highlights(level, brightest.values[:, -1:])
    if image.dtype == torch.float64:
        level = _for_offset(image.detach(), level)
    return power_of_two_below(level.view(peak.shape))


def _sample_of(values: Tensor) -> Tensor:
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
    sample = _sample_of(image.flatten(2)).abs()
    lowest = torch.where(sample > 0, sample, math.inf).amin(2)  # Masked pixels hold zero.
    spread = (sample.amax(2) - lowest).amax(1, keepdim=True)
    return torch.where((spread > 0) & (spread < level / _FAR), level / _FAR, level)
