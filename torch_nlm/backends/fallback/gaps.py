"""Filling in invalid pixels."""

import torch
from torch import Tensor

from ..contract import Sides
from .sliding import separable_sum, zero_pad


def filled(image: Tensor, valid: Tensor, reach: Sides) -> Tensor:
    both = torch.cat([image, valid], 1)
    near = separable_sum(zero_pad(both, reach), [[1.0] * (2 * r + 1) for r in reach])
    sums = torch.where(near[:, -1:] > 0, near, both.sum((2, 3, 4), keepdim=True))
    return torch.where(valid > 0, image, sums[:, :-1] / sums[:, -1:].clamp_min(1))


def fill_gaps(image: Tensor, valid: Tensor, reach: Sides, out: Tensor) -> None:
    out.copy_(filled(image, valid, reach))
