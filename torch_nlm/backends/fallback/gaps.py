"""Filling in invalid pixels."""

import torch
from torch import Tensor

from ..contract import Sides
from .sliding import separable_sum, zero_pad


def filled(image: Tensor, valid: Tensor, reach: Sides, filler: Tensor) -> Tensor:
    both = torch.cat([image * valid, valid], 1)
    near = separable_sum(zero_pad(both, reach), [[1.0] * (2 * r + 1) for r in reach])
    mean = torch.where(near[:, -1:] > 0, near[:, :-1] / near[:, -1:].clamp_min(1), filler)
    return torch.where(valid > 0, image, mean)


def fill_gaps(image: Tensor, valid: Tensor, reach: Sides, filler: Tensor, out: Tensor) -> None:
    out.copy_(filled(image, valid, reach, filler))
