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
_SAMPLE, _GLARE_SHARE, _GLARE_RATIO = 2**10, 0.01, 2.0**10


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


def below_glare(image: Tensor, peak: Tensor) -> Tensor:
    """Per image: the peak; or if a few pixels outshine the rest by far, the rest's."""
    values = image.detach().flatten(1)
    sample = values[:, :: values.shape[1] // _SAMPLE | 1].abs()
    rest = sample.topk(int(_GLARE_SHARE * sample.shape[1]) + 1).values[:, -1].view(peak.shape)
    return torch.where((rest > 0) & (peak > _GLARE_RATIO * rest), rest, peak)
