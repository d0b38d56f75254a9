"""Bilinear resizing of a frame's slices."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate


def halved(x: Tensor, axes: tuple[int, int] = (3, 4)) -> Tensor:
    return _resized(x, [(x.shape[axis] + 1) // 2 for axis in axes], axes, is_shrinking=True)


def enlarged(x: Tensor, like: Tensor, axes: tuple[int, int] = (3, 4)) -> Tensor:
    return _resized(x, [like.shape[axis] for axis in axes], axes, is_shrinking=False)


def _resized(x: Tensor, size: list[int], axes: tuple[int, int], *, is_shrinking: bool) -> Tensor:
    def interpolated(planes: Tensor, size: Sequence[int]) -> Tensor:
        return interpolate(planes, list(size), mode="bilinear", antialias=is_shrinking)

    def matrix(before: int, after: int) -> Tensor:
        identity = torch.eye(before, device=x.device, dtype=x.dtype)
        return interpolated(identity[None, None], (after, before))[0, 0]

    slices = x.movedim(axes, (3, 4))
    planes = slices.flatten(1, 2)
    if planes.is_cuda and planes.requires_grad:
        # The gradient of torch's own resizing adds with atomics on a GPU, in no fixed order.
        down, across = map(matrix, planes.shape[2:], size)
        resized = down @ planes @ across.T
    else:
        resized = interpolated(planes, size)
    return resized.unflatten(1, slices.shape[1:3]).movedim((3, 4), axes).contiguous()
