"""Decorrelating channels, so that each can be smoothed by what it needs."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.channels import changed_back, channel_gain, mix, pooled
from ..core.frame import Frame
from ..core.ramps import Ramp
from ..core.sampling import covariance, sample_patches
from ..core.sliding import IMAGE, SPACE
from ..sizes import cube

# Patches are matched on this many of the decorrelated channels.
MATCHED = 3

# The patches whose detail the axes are learnt from: their side by spatial axes, and their number.
_PATCH_SIDE, _PATCHES = {2: 4, 3: 2}, 2048
_PIXELS_PER_PATCH = 16
# How far SURE is distrusted, by the mean log deviation between the channels' maps.
_UNLIKE_MAPS = Ramp(0.06, 0.12)


class Rotation(NamedTuple):
    """To channels of equal noise and uncorrelated detail, strongest first, and back. `repeats` is
    as in a frame."""

    forward: Tensor
    back: Tensor
    repeats: Tensor | None

    def apply(self, frame: Frame) -> Frame:
        image, sigma = mix(frame.local_images(self.forward), frame.image), frame.noise
        if sigma.shape[1] > 1:
            sigma = pooled(sigma) * (sigma.amax(1, keepdim=True) > 0)
        if self.repeats is not None:
            sigma = _piled(sigma, frame.local(self.repeats))
        return replace(frame, image=image, sigma=sigma, repeats=None)

    def undo(self, frame: Frame, rotated: Frame, output: Tensor) -> Tensor:
        return changed_back(frame.local_images(self.back), frame.image, rotated.image, output)


@ops.pointwise
def _piled(sigma: Tensor, repeats: Tensor) -> Tensor:
    """The noise of channels that are copies all lands in the first."""
    return sigma * repeats.sqrt()


def _principal_axes_of(image: Tensor, scale: Tensor, patch: list[int]) -> Tensor:
    count = min(_PATCHES, image[0, 0].numel() // _PIXELS_PER_PATCH + 8)
    patches = sample_patches(image, tuple(map(min, image.shape[2:], patch)), count)
    detail = (patches - patches.mean(2, keepdim=True)).flatten(2) * scale[..., None]
    return ops.eigenvectors(covariance(detail))[1].mT.to(image.dtype).contiguous()


_principal_axes = ops.opaque(
    "principal_axes(Tensor image, Tensor scale, int[] patch) -> Tensor",
    lambda image, *_: image.new_empty(*image.shape[:2], image.shape[1]),
    _principal_axes_of,
)


def axes_of_detail(frame: Frame) -> Tensor:
    """(B, C, C): as columns, strongest first, for the channels once their noise is equal."""
    image = frame.image.detach()
    patch = cube(_PATCH_SIDE[frame.dims], frame.dims)
    return _principal_axes(image, _equalising_gain(frame).expand(image.shape[:2]), list(patch))


def _equalising_gain(frame: Frame) -> Tensor:
    gain = channel_gain(frame.noise.detach())
    return torch.ones_like(frame.image[:, :, 0, 0, 0]) if gain is None else gain.flatten(1)


def fit_rotation(frame: Frame) -> Rotation:
    return rotation_to(axes_of_detail(frame), frame)


def rotation_to(axes: Tensor, frame: Frame) -> Rotation:
    if frame.noise.shape[1] == 1:
        return Rotation(axes.mT, axes, frame.repeats)
    scale = _equalising_gain(frame)
    return Rotation(axes.mT * scale[:, None], axes / scale[..., None], frame.repeats)


def trusted_as_far_as_pooled(rotated: Frame, sigma: Tensor) -> Frame:
    """One map stands for all the channels'. If they differ in shape, SURE can't rely on it."""
    if sigma.shape[1] == 1 or sigma.shape[2:].numel() == 1:
        return rotated
    logs = (sigma.clamp_min(1e-15) / pooled(sigma)).log()
    misfit = (logs - logs.mean(SPACE, keepdim=True)).abs().mean(IMAGE, keepdim=True)
    return replace(rotated, sure_trust=(1 - _UNLIKE_MAPS.at(misfit)).expand_as(rotated.unit))


def leading(frame: Frame) -> Frame:
    """The channels that patches are matched on."""
    return frame if frame.image.shape[1] <= MATCHED else frame.with_image(frame.image[:, :MATCHED])
