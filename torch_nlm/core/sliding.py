"""Padding and box sums."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from ..backends.fallback.sliding import fold, separable_sum, zero_pad
from ..sizes import radii
from .checks import Size3
from .constants import cached

SPACE = (2, 3, 4)
IMAGE = (1, 2, 3, 4)
POINT = (1, 1, 1)

_LONGEST_DIRECT_SUM = 31


def mirror(x: Tensor, margins: Size3) -> Tensor:
    """Pad as ``numpy.pad(mode="reflect")`` does, also by more than the image's size."""
    if not any(margins):
        return x
    # The gradient of torch's own padding adds with atomics on a GPU, in no fixed order.
    sizes = zip(margins, x.shape[2:], strict=True)
    fits = not ops.is_onnx_export() and all(margin < n for margin, n in sizes)
    if fits and not (x.is_cuda and x.requires_grad):
        return pad(x, [m for m in reversed(margins) for _ in range(2)], mode="reflect")
    for axis, margin in zip(SPACE, margins, strict=True):
        if margin:
            positions = torch.arange(-margin, x.shape[axis] + margin, device=x.device)
            x = x[(slice(None),) * axis + (fold(positions, x.shape[axis]),)]
    return x


def box_sum(x: Tensor, sides: Size3) -> Tensor:
    """Sum over the box around each pixel, which is cut at the border.

    The cost per pixel is bounded.
    """
    if max(sides) > _LONGEST_DIRECT_SUM:
        return _running_sums(x, sides)
    total = zero_pad(x, radii(sides)).flatten(0, 1)[:, None]
    lines = [
        tuple(side if a == axis else 1 for a in range(3))
        for axis, side in enumerate(sides)
        if side > 1
    ]
    for box in [sides] if math.prod(sides) <= 9 else lines:
        total = ops.project(total, _ones(x.device, x.dtype, (total.shape[0], 1, 1, *box)))
    return total.view(x.shape)


def binomial_blur(x: Tensor, dims: int) -> Tensor:
    """Blur each spatial axis with the weights 1/4, 1/2, 1/4. Beyond the border there are zeros."""
    planes = zero_pad(x, (dims - 2, 1, 1)).flatten(0, 1)[:, None]
    return ops.project(planes, _binomial(x.device, x.dtype, planes.shape[0], dims)).view(x.shape)


@cached
def _binomial(device: torch.device, dtype: torch.dtype, planes: int, dims: int) -> Tensor:
    line = (2 - (torch.arange(3, device=device) - 1).abs()).to(dtype) / 4
    square = line[:, None] * line
    box = square[None] if dims == 2 else line[:, None, None] * square
    return box.expand(planes, 1, 1, -1, -1, -1).contiguous()


@cached
def _ones(device: torch.device, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor:
    return torch.ones(shape, device=device, dtype=dtype)


def _running_sums(x: Tensor, sides: Size3) -> Tensor:
    """Take box sums as differences of running sums, whose cost doesn't depend on the box."""
    total = x
    for axis, side in zip(SPACE, sides, strict=True):
        length = x.shape[axis]
        if reach := min(side // 2, length - 1):
            # Running sums are fast only along the last axis.
            padded = pad(total.transpose(axis, -1), (reach + 1, reach))
            running = padded.cumsum(-1, dtype=ops.widest_type(x.device))
            total = (running[..., -length:] - running[..., :length]).to(x.dtype).transpose(axis, -1)
    return total.contiguous()


def fill_gaps(image: Tensor, valid: Tensor, reach: Size3, filler: Tensor | None = None) -> Tensor:
    """Give invalid pixels, which must be finite, the mean of the valid ones within `reach`.

    Where there are none they get the (B, C, 1, 1, 1) `filler`, or else the mean of all.
    """
    if filler is None:
        filler = _mean(*(each.sum(SPACE, keepdim=True) for each in (image * valid, valid)))
    fused = ops.run_fused("fill_gaps", image=image, valid=valid, fillers=filler, reach=reach)
    if fused is not None:
        return fused
    both = zero_pad(torch.cat([image * valid, valid], 1), reach)
    near = separable_sum(both, [[1.0] * (2 * r + 1) for r in reach])
    mean = torch.where(near[:, -1:] > 0, near[:, :-1] / near[:, -1:].clamp_min(1), filler)
    return torch.where(valid > 0, image, mean)


@ops.pointwise
def _mean(total: Tensor, count: Tensor) -> Tensor:
    return total / count.clamp_min(1)


def box_count(like: Tensor, sides: Size3) -> Tensor:
    """Return how many pixels each box holds."""
    axes = zip(SPACE, sides, strict=True)
    z, y, x = (_line_count(like.device, like.dtype, a, like.shape[a], side) for a, side in axes)
    return y * x if sides[0] == 1 else z * y * x


@cached
def _line_count(
    device: torch.device, dtype: torch.dtype, axis: int, length: int, side: int
) -> Tensor:
    position = torch.arange(length, device=device)
    line = position.clamp_max(side // 2) + position.flip(0).clamp_max(side // 2) + 1
    return line.to(dtype).view([-1 if a == axis else 1 for a in range(5)])
