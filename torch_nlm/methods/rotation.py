"""Decorrelating channels, so that each can be smoothed by what it needs."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.channels import changed_back, channel_gain, mix, pooled
from ..core.ramps import Ramp
from ..core.sampling import covariance, sample_patches
from ..core.sliding import IMAGE, SPACE
from ..sizes import cube

# Patches are matched on this many of the decorrelated channels.
MATCHED = 3

# The axes are learnt from the detail of this many patches, whose side depends on the spatial axes.
_PATCH_SIDE, _PATCHES = {2: 4, 3: 2}, 2048
_PIXELS_PER_PATCH = 16
# SURE is distrusted as the mean log deviation between the channels' maps passes these limits.
_UNLIKE_MAPS = Ramp(0.06, 0.12)


class Rotation(NamedTuple):
    """Maps to channels of equal noise and uncorrelated detail, with the strongest first, and
    back."""

    forward: Tensor
    back: Tensor
    repeats: Tensor | None

    def apply(self, batch: ImageBatch) -> ImageBatch:
        image, sigma = mix(batch.local_images(self.forward), batch.image), batch.sigma
        if sigma.shape[1] > 1:
            sigma = pooled(sigma) * (sigma.amax(1, keepdim=True) > 0)
        if self.repeats is not None:
            sigma = _combined_sigma(sigma, batch.local(self.repeats))
        return replace(batch, image=image, sigma=sigma, repeats=None)

    def undo(self, batch: ImageBatch, rotated: ImageBatch, output: Tensor) -> Tensor:
        return changed_back(batch.local_images(self.back), batch.image, rotated.image, output)


@ops.pointwise
def _combined_sigma(sigma: Tensor, repeats: Tensor) -> Tensor:
    """The noise of identical channels adds up in the first rotated channel."""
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


def axes_of_detail(batch: ImageBatch) -> Tensor:
    """Return (B, C, C) axes as columns, with the strongest first, for channels of equalised
    noise."""
    image = batch.image.detach()
    patch = cube(_PATCH_SIDE[batch.dims], batch.dims)
    return _principal_axes(image, _equalising_gain(batch).expand(image.shape[:2]), list(patch))


def _equalising_gain(batch: ImageBatch) -> Tensor:
    gain = channel_gain(batch.sigma.detach())
    return torch.ones_like(batch.image[:, :, 0, 0, 0]) if gain is None else gain.flatten(1)


def fit_rotation(batch: ImageBatch) -> Rotation:
    return rotation_to(axes_of_detail(batch), batch)


def rotation_to(axes: Tensor, batch: ImageBatch) -> Rotation:
    if batch.sigma.shape[1] == 1:
        return Rotation(axes.mT, axes, batch.repeats)
    scale = _equalising_gain(batch)
    return Rotation(axes.mT * scale[:, None], axes / scale[..., None], batch.repeats)


def trusted_as_far_as_pooled(rotated: ImageBatch, sigma: Tensor) -> ImageBatch:
    """Lower the trust in SURE if the channels' maps differ in shape, since one map stands for
    all."""
    if sigma.shape[1] == 1 or sigma.shape[2:].numel() == 1:
        return rotated
    logs = (sigma.clamp_min(1e-15) / pooled(sigma)).log()
    misfit = (logs - logs.mean(SPACE, keepdim=True)).abs().mean(IMAGE, keepdim=True)
    return replace(rotated, sure_trust=(1 - _UNLIKE_MAPS.at(misfit)).expand_as(rotated.unit))


def leading(batch: ImageBatch) -> ImageBatch:
    """Return the channels that patches are matched on."""
    return batch if batch.image.shape[1] <= MATCHED else batch.with_image(batch.image[:, :MATCHED])
