"""Offering a file's images to the pool of a fit. Only the crops that it keeps are read."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.inputs import nominal_range, working_type
from ..pipeline.pool import Pool, one_by_one
from .stack import Stack


def offer(pool: Pool, stack: Stack, places: Sequence[tuple[int, ...]]) -> None:
    """`places` are those of some of the stack's images."""
    if not places:
        return

    def load(image: int, region: tuple[slice, ...]) -> tuple[Tensor, Tensor]:
        pixels, mask = stack.load((*places[image], slice(None), *region[-stack.dims :]))
        return torch.from_numpy(pixels), torch.from_numpy(mask)

    def read(image: int, region: tuple[slice, ...]) -> Tensor:
        pixels, mask = load(image, region)
        crop = pixels.to(working_type(pixels.dtype)).masked_fill(mask, math.nan)
        return crop if stack.dims == 3 else crop[:, None]

    corner, _ = load(0, (slice(0, 1),) * 3)
    size = (1, *stack.shape[1:])[-3:]
    pool.offer((len(places), len(corner), *size), nominal_range(corner.dtype), one_by_one(read))
