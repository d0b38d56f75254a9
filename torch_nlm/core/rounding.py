"""Rounding a denoised image to the integer type of its input."""

import math
import warnings

import torch
from torch import Tensor

from .sliding import IMAGE

# Rounding erases a signal if its error is this fraction of the signal. That is checked on every few
# columns. An error below `_UNCHANGED` means that the image is much as it came.
_ROUNDING_FRACTION, _ROUNDING_STRIDE, _UNCHANGED = 0.2, 3, 0.02


def rounded(output: Tensor, x: Tensor) -> Tensor:
    """Round to whole numbers within the range of the type of `x`, which has the same shape."""
    limits = torch.iinfo(x.dtype)
    if x.dtype != torch.int64:
        return output.round().clamp(limits.min, limits.max)
    # The result is a change to x, since float64 drops the last bits of a value above 2**53.
    change = (output.round() - x.to(output.dtype)).clamp(-(2**62), 2**62).long()
    return x.clamp(limits.min - change.clamp_max(0), limits.max - change.clamp_min(0)) + change


def warn_if_it_erases(
    output: Tensor, image: Tensor, unit: Tensor, valid: Tensor | None, dtype: torch.dtype
) -> None:
    """Warn if rounding erases the result, as it does for counts of a photon or less.

    `image` is the input, in multiples of `unit`.
    """
    sample, image = (each.detach()[..., ::_ROUNDING_STRIDE] for each in (output, image))
    if valid is not None:
        is_masked = valid[..., ::_ROUNDING_STRIDE] == 0
        sample, image = (
            sample.masked_fill(is_masked, math.nan),
            image.masked_fill(is_masked, math.inf),
        )
    error = (sample - sample.round()).square().nanmean(IMAGE).sqrt()
    signal = sample.nanmean(IMAGE) - image.amin(IMAGE) * unit.flatten()
    if bool((error > _ROUNDING_FRACTION * signal + _UNCHANGED).any()):
        least = float(signal.nan_to_num(math.inf).min())
        warnings.warn(
            f"rounding the result to {dtype} erases much of it, since the image's mean is only "
            f"{least:.2g} above its black; convert the input to floats first",
            RuntimeWarning,
            stacklevel=2,
        )
