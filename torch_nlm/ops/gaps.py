"""Filling in invalid pixels. A GPU can't be asked whether there are any, so it always does this."""

from torch import Tensor

from .. import backends
from ..backends.contract import Sides
from ..backends.fallback.gaps import filled
from .transforms import is_watched


def fill_gaps(image: Tensor, valid: Tensor, reach: Sides) -> Tensor:
    """Invalid pixels, now zero, get the mean of the valid ones within reach, or else of all."""
    if is_watched() or image.requires_grad or not image.numel():
        return filled(image, valid, reach)
    out = image.new_empty(image.shape)
    backends.select(image.device).fill_gaps(image, valid, reach, out)
    return out
