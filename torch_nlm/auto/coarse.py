"""Blotches: noise that is stronger at coarse scales than the fine pass was told, and outlasts it.

What is left is removed at half the resolution, where it is nearly white.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..core.filter import Filter, Fit
from ..core.frame import Frame, has_any
from ..core.tiling import tiled
from ..noise import blocks, spectrum
from ..noise.estimate import NoiseEstimate
from ..noise.whitening import Balancing

# Per halving: the bands that matter there, and the share of their excess over the fine pass's
# level that is denoised for.
SCALES = (((0.5, 0.5, 0, 0, 0, 0, 0), 0.3, 0.8),)
_FAINTEST = 0.1


@dataclass(frozen=True)
class CoarsePass:
    """A filter on a smaller copy of a frame's denoised image."""

    frame: Frame
    balancing: Balancing
    fitted: Filter
    axes: tuple[int, int]


def denoise(
    white: Frame, output: Tensor, found: NoiseEstimate, fit: Fit
) -> tuple[Tensor, list[CoarsePass]]:
    axes = blocks.block_axes(tuple(output.shape[2:]))
    passes: list[CoarsePass] = []
    if axes is None:
        return output, passes
    told = found.white_equivalent.clamp_min(1e-30)
    colour = found.colour[:, None]
    for halvings, (weights, share, removed) in enumerate(SCALES, 1):
        left = (
            share * colour * (spectrum.weighted(found.power, weights) / told - removed).clamp_min(0)
        )
        if not has_any(left):
            continue
        size = [-(-output.shape[axis] // 2**halvings) for axis in axes]
        small = _resized(output, size, axes)
        strongest = left.amax(1, keepdim=True)
        ratio = torch.where(
            strongest > 0,
            strongest / torch.maximum(left, _FAINTEST * strongest).clamp_min(1e-30),
            1,
        ).sqrt()[..., None]
        scale, unscale = (found.axes.mT @ (factor * found.axes) for factor in (ratio, 1 / ratio))
        balancing = Balancing(scale, unscale, small.detach().mean((2, 3, 4), keepdim=True))
        sigma = white.noise * strongest.sqrt().view(-1, 1, 1, 1, 1) / 2**halvings
        valid = (
            None
            if white.valid is None
            else (_resized(white.valid, size, axes) > 0.5).to(small.dtype)
        )
        frame = replace(white, image=balancing.forward(small), sigma=sigma, valid=valid, blur=None)
        passes.append(CoarsePass(frame, balancing, fit(frame), axes))
        output = rerun(passes[-1:], output)
    return output, passes


def rerun(passes: list[CoarsePass], output: Tensor) -> Tensor:
    for each in passes:
        small = _resized(output, [each.frame.image.shape[axis] for axis in each.axes], each.axes)
        frame = each.frame.with_image(each.balancing.forward(small))
        denoised = tiled(each.fitted.run, frame, each.fitted.reach)[0]
        change = each.balancing.backward(denoised, torch.zeros_like(small), frame.image)
        output = output + _resized(change, [output.shape[axis] for axis in each.axes], each.axes)
    return output


def _resized(x: Tensor, size: list[int], axes: tuple[int, int]) -> Tensor:
    slices = blocks.as_slices(x, axes)
    planes = slices.flatten(1, 2)
    if planes.is_cuda and planes.requires_grad:
        # The gradient of torch's own resizing adds with atomics on a GPU, in no fixed order.
        down, across = (_resizing(planes, planes.shape[2 + i], size[i]) for i in range(2))
        resized = down @ planes @ across.T
    else:
        resized = _interpolated(planes, size)
    return resized.unflatten(1, slices.shape[1:3]).movedim((3, 4), axes).contiguous()


def _interpolated(planes: Tensor, size: list[int]) -> Tensor:
    return interpolate(planes, size, mode="bilinear", antialias=size[0] < planes.shape[2])


def _resizing(like: Tensor, before: int, after: int) -> Tensor:
    """The matrix that resizes one axis."""
    identity = torch.eye(before, device=like.device, dtype=like.dtype)
    return _interpolated(identity[None, None], [after, before])[0, 0]
