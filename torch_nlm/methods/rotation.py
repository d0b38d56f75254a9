"""Decorrelating channels, so that each can be smoothed by what it needs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.channels import channel_gain, mix, pooled
from ..core.filter import Filter, Fit
from ..core.frame import Frame
from ..core.ramps import Ramp
from ..core.sampling import covariance, sample_patches
from ..core.sliding import IMAGE, SPACE
from ..core.tiling import tiled_over

# Patches are matched on this many of the decorrelated channels.
MATCHED = 3

# The patches whose detail the axes are learnt from: their side by spatial axes, and their number.
_PATCH_SIDE, _PATCHES = {2: 4, 3: 2}, 2048
_PIXELS_PER_PATCH = 16
# How far SURE is distrusted, by the mean log deviation between the channels' maps.
_UNLIKE_MAPS = Ramp(0.06, 0.12)


class Rotation(NamedTuple):
    """To channels of equal noise and uncorrelated detail, strongest first, and back."""

    forward: Tensor
    back: Tensor
    sigma: Tensor

    def apply(self, frame: Frame) -> Frame:
        image = mix(frame.local_images(self.forward), frame.image)
        return replace(frame, image=image, sigma=frame.local(self.sigma), repeats=None)

    def undo(self, frame: Frame, rotated: Frame, output: Tensor) -> Tensor:
        return frame.image + mix(frame.local_images(self.back), output - rotated.image)


def _axes_of_detail(image: Tensor, scale: Tensor, side: int) -> Tensor:
    """(B, C, C): as columns, strongest first, for the channels times `scale`."""
    count = min(_PATCHES, image[0, 0].numel() // _PIXELS_PER_PATCH + 8)
    patches = sample_patches(image, tuple(min(n, side) for n in image.shape[2:]), count)
    detail = (patches - patches.mean(2, keepdim=True)).flatten(2) * scale[..., None]
    return ops.eigenvectors(covariance(detail))[1].mT.to(image.dtype).contiguous()


_principal_axes = ops.opaque(
    "principal_axes(Tensor image, Tensor scale, int side) -> Tensor",
    lambda image, *_: image.new_empty(*image.shape[:2], image.shape[1]),
    _axes_of_detail,
)


def fit_rotation(frame: Frame) -> Rotation:
    image = frame.image.detach()
    gain = channel_gain(frame.noise.detach())
    scale = torch.ones_like(image[:, :, 0, 0, 0]) if gain is None else gain.flatten(1)
    axes = _principal_axes(image, scale.expand(image.shape[:2]), _PATCH_SIDE[frame.dims])
    level = pooled(frame.noise) * (frame.noise.amax(1, keepdim=True) > 0)
    if frame.repeats is not None:
        level = level * frame.repeats.sqrt()  # the copies' noise all lands in the first channel
    return Rotation(axes.mT * scale[:, None], axes / scale[..., None], level)


@dataclass(kw_only=True)
class RotatedFilter(Filter):
    """A filter that works on the rotated channels."""

    rotation: Rotation
    inner: Filter

    def run(self, frame: Frame) -> list[Tensor]:
        rotated = self.rotation.apply(frame)
        return [self.rotation.undo(frame, rotated, self.inner.run(rotated)[0])]


def fit_rotated(frame: Frame, fit: Fit) -> Filter:
    """`fit` on decorrelated channels, as a filter for the frame itself."""
    if frame.image.shape[1] == 1:
        return fit(frame)
    rotation = fit_rotation(frame)
    rotated = rotation.apply(frame)
    inner = fit(_trusted_as_far_as_pooled(rotated, frame.noise.detach()))
    estimate, inner.output, output = inner.output, None, None
    if estimate is not None:

        def undo(tile: Frame) -> Tensor:
            turned = tile.with_image(tile.local(rotated.image))
            return rotation.undo(tile, turned, tile.local(estimate))

        output = tiled_over(estimate, undo, frame, (0, 0, 0))
    return RotatedFilter(
        rotation=rotation, inner=inner, reach=inner.reach, choices=inner.choices, output=output
    )


def _trusted_as_far_as_pooled(rotated: Frame, sigma: Tensor) -> Frame:
    """One map stands for all the channels'. If they differ in shape, SURE can't rely on it."""
    if sigma.shape[1] == 1 or sigma.shape[2:].numel() == 1:
        return rotated
    logs = (sigma.clamp_min(1e-15) / pooled(sigma)).log()
    misfit = (logs - logs.mean(SPACE, keepdim=True)).abs().mean(IMAGE, keepdim=True)
    return replace(rotated, sure_trust=(1 - _UNLIKE_MAPS.at(misfit)).expand_as(rotated.unit))


def leading(frame: Frame) -> Frame:
    """The channels that patches are matched on."""
    return frame if frame.image.shape[1] <= MATCHED else frame.with_image(frame.image[:, :MATCHED])
