"""Filling in invalid pixels. A GPU can't be asked whether there are any, so it always does this."""

from torch import Tensor

from .. import backends
from ..backends.contract import Sides
from ..backends.fallback.gaps import filled
from .modes import is_traced
from .pointwise import pointwise


def fill_gaps(image: Tensor, valid: Tensor, reach: Sides, filler: Tensor | None = None) -> Tensor:
    """Invalid pixels, which are finite, get the mean of the valid ones within reach. Failing those
    they get the (B, C, 1, 1, 1) `filler`, which by default is the mean of all."""
    if filler is None:
        filler = _mean(*(each.sum((2, 3, 4), keepdim=True) for each in (image * valid, valid)))
    if is_traced() or image.requires_grad or not image.numel():
        return filled(image, valid, reach, filler)
    out = image.new_empty(image.shape)
    backends.select(image.device).fill_gaps(image, valid, reach, filler, out)
    return out


@pointwise
def _mean(total: Tensor, count: Tensor) -> Tensor:
    return total / count.clamp_min(1)
