"""Filling in invalid pixels. A GPU can't be asked whether there are any, so it always does this."""

import torch
from torch import Tensor

from .. import backends
from ..backends.contract import Sides
from ..backends.fallback.gaps import filled
from .transforms import is_forward_mode, is_transformed


def fill_gaps(image: Tensor, valid: Tensor, reach: Sides) -> Tensor:
    """Invalid pixels, now zero, get the mean of the valid ones within reach, or else of all."""
    is_traced = torch.compiler.is_compiling() or is_transformed() or is_forward_mode()
    if is_traced or image.requires_grad or not image.numel():
        return filled(image, valid, reach)
    out = image.new_empty(image.shape)
    backends.select(image.device).fill_gaps(image, valid, reach, out)
    return out
