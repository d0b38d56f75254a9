"""Bilinear resizing of a frame's slices by exactly two, on a grid that starts at their corner."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .. import ops

# How far a pixel looks that is halved and enlarged again, in its own pixels.
RESIZING_REACH = 3


def halved(x: Tensor, axes: tuple[int, int] = (3, 4)) -> Tensor:
    """An odd side gets its last line twice."""
    if axes == (3, 4) and (fused := ops.fused.halved(x)) is not None:
        return fused
    size = [(x.shape[axis] + 1) // 2 for axis in axes]
    for axis, half in zip(axes, size, strict=True):
        x = _with_length(x, axis, 2 * half)
    if size[1] > 1:
        return _resized(x, size, axes, is_shrinking=True).contiguous()
    # torch's antialiasing gives wrong values for a result that is one pixel wide.
    twice = x.mean(axes[1], keepdim=True).expand_as(x)
    return _resized(twice, [size[0], 2], axes, is_shrinking=True).narrow(axes[1], 0, 1).contiguous()


def enlarged(x: Tensor, like: Tensor, axes: tuple[int, int] = (3, 4)) -> Tensor:
    x = _resized(x, [2 * x.shape[axis] for axis in axes], axes, is_shrinking=False)
    for axis in axes:
        x = _with_length(x, axis, like.shape[axis])
    return x


def _with_length(x: Tensor, axis: int, length: int) -> Tensor:
    """Cut, or with the last line repeated. Comparing the sizes would tie a graph to them."""
    if not torch.compiler.is_compiling() and length <= x.shape[axis]:
        return x.narrow(axis, 0, length)
    return x.index_select(axis, torch.arange(length, device=x.device).clamp_max(x.shape[axis] - 1))


def _resized(x: Tensor, size: list[int], axes: tuple[int, int], *, is_shrinking: bool) -> Tensor:
    def interpolated(planes: Tensor, size: list[int]) -> Tensor:
        return interpolate(planes, size, mode="bilinear", antialias=is_shrinking)

    def matrix(before: int, after: int) -> Tensor:
        identity = torch.eye(before, device=x.device, dtype=x.dtype)
        return interpolated(identity[None, None], [after, before])[0, 0]

    slices = x.movedim(axes, (3, 4))
    planes = slices.flatten(1, 2)
    if planes.is_cuda and planes.requires_grad:
        # The gradient of torch's own resizing adds with atomics on a GPU, in no fixed order.
        down, across = map(matrix, planes.shape[2:], size)
        resized = down @ planes @ across.T
    else:
        resized = interpolated(planes, size)
    return resized.unflatten(1, slices.shape[1:3]).movedim((3, 4), axes)
