"""A map of the level of white noise that varies over the image."""

import math

import torch
from torch import Tensor

from ..core import checks
from ..core.inputs import prepare
from ..core.sliding import SPACE, box_sum, mirror
from ..ops import full_precision


def estimate_noise_map(
    x: Tensor, *, window_size: checks.Size = 33, mask: Tensor | None = None, spatial_dims: int = 2
) -> Tensor:
    """The noise level around each value, in `x`'s shape, to pass as `sigma`.

    It is a local mean of the finest diagonal detail, with edges, constant areas and masked pixels
    left out. A larger window is steadier, and follows changes in the level more slowly.
    """
    with full_precision(x), torch.no_grad():
        batch = prepare(x, spatial_dims, mask)
        window = checks.sides("window_size", window_size, spatial_dims, checks.MAX_SEARCH)
        if x.numel() == 0:
            return batch.image.new_empty(x.shape)
        detail = batch.image
        near = tuple(3 if n >= 3 else 1 for n in detail.shape[2:])
        for axis, side in zip(SPACE, near, strict=True):
            if side > 1:
                inner = detail.diff(n=2, dim=axis) / math.sqrt(6)
                detail = mirror(inner, tuple(int(a == axis) for a in SPACE))
        size = detail.abs()
        usable = box_sum(size, near) > 0
        if batch.valid is not None:
            usable &= box_sum(1 - batch.valid, near) == 0
        # Drop what lies beyond 2.5 sigma, and allow for the noise that goes with it.
        kept, mean_size = usable, math.sqrt(2 / math.pi)
        for _ in range(4):
            count = box_sum(kept.to(size.dtype), window)
            sigma = box_sum(size * kept, window).clamp_min(0) / count.clamp_min(1) / mean_size
            kept = usable & (size <= 2.5 * sigma)
            mean_size = (
                math.sqrt(2 / math.pi)
                * (1 - math.exp(-(2.5**2) / 2))
                / math.erf(2.5 / math.sqrt(2))
            )
        return (sigma * batch.unit * (max(near) > 1)).reshape(x.shape)
