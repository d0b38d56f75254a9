"""Decorrelating channels, so that each can be smoothed by what it needs."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .frame import Frame
from .plan import Plan
from .sliding import covariance, sample_patches
from .window import channel_gain, pooled

# Patches are matched on this many of the decorrelated channels.
MATCHED = 3


def mix(matrix: Tensor, image: Tensor) -> Tensor:
    """Apply a (B, C, C) matrix to every pixel's channels."""
    return (matrix @ image.flatten(2)).view(image.shape[0], -1, *image.shape[2:])


class Rotation(NamedTuple):
    """To channels of equal noise and uncorrelated detail, strongest first, and back."""

    forward: Tensor
    back: Tensor
    sigma: Tensor

    @classmethod
    def of(cls, frame: Frame) -> "Rotation":
        image, sigma = frame.image.detach(), frame.noise.detach()
        gain = channel_gain(sigma)
        scale = torch.ones_like(image[:, :, 0, 0, 0]) if gain is None else gain.flatten(1)
        patch = tuple(min(n, 4 if frame.dims == 2 else 2) for n in image.shape[2:])
        patches = sample_patches(image, patch, 2048)
        detail = (patches - patches.mean(2, keepdim=True)).flatten(2) * scale[..., None]
        axes = torch.linalg.eigh(covariance(detail))[1].flip(-1).to(image.dtype)
        level = pooled(frame.noise) * (frame.noise.amax(1, keepdim=True) > 0)
        if frame.repeats is not None:
            level = level * frame.repeats.sqrt()  # the copies' noise all lands in the first channel
        return cls(axes.mT * scale[:, None], axes / scale[..., None], level)

    def apply(self, frame: Frame) -> Frame:
        image = mix(frame.local_images(self.forward), frame.image)
        return replace(frame, image=image, sigma=frame.local(self.sigma), repeats=None)

    def undo(self, frame: Frame, rotated: Frame, output: Tensor) -> Tensor:
        return frame.image + mix(frame.local_images(self.back), output - rotated.image)


def leading(frame: Frame) -> Frame:
    """The channels that patches are matched on."""
    return frame if frame.image.shape[1] <= MATCHED else frame.with_image(frame.image[:, :MATCHED])


def unrotated(frame: Frame, rotation: Rotation, rotated: Frame, plan: Plan) -> Plan:
    """A plan that was made on the rotated frame, as one for the frame itself."""

    def run(part: Frame) -> list[Tensor]:
        turned = rotation.apply(part)
        return [rotation.undo(part, turned, plan.run(turned)[0])]

    known = plan.known
    return Plan(
        run,
        plan.reach,
        None,
        plan.chosen,
        None if known is None else rotation.undo(frame, rotated, known),
    )
