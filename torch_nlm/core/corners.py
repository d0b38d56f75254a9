"""Corner-aware similarity (Avanaki, Diyanat and Sodagari, 2008)."""

import dataclasses

import torch
from torch import Tensor

from .frame import Frame
from .sliding import added, box_sum, mirror
from .window import Description, pooled

# Sobel's 1, the Gaussian window's 3 and the cleaning's 1.
REACH = (0, 5, 5)
# Of the response's fourth root, in sigmas. Noise alone passes it at one pixel in a thousand.
_NOISE_FLOOR = 0.68


def corner_map(frame: Frame) -> Tensor:
    """The cleaned Harris response, (B, 1, 1, H, W), as a contrast in the frame's units."""
    from kornia.feature import harris_response

    batch, _, _, height, width = frame.image.shape
    margin = REACH[1] - 1
    grey = mirror(frame.image.mean(1, keepdim=True), (0, margin, margin))
    response = harris_response(grey[:, :, 0], k=0.04)[..., margin:-margin, margin:-margin]
    # The response is quartic in contrast; its fourth root scales as the image does.
    contrast = response.reshape(batch, 1, 1, height, width).clamp_min(1e-30) ** 0.25
    copies = 1 if frame.repeats is None else frame.repeats
    floor = _NOISE_FLOOR * pooled(frame.noise) * (copies / frame.image.shape[1]) ** 0.5
    excess = (contrast - floor.clamp_min(1e-7)).clamp_min(0)
    # Noise leaves lone points, a corner a cluster.
    supported = box_sum((excess > 0).to(excess.dtype), (1, 3, 3)) >= 3
    return excess * supported


def with_corners(frame: Frame, description: Description, weight: float) -> Description:
    """Add `weight` times the mean squared difference of corner patches to the mean distance."""
    scale = (weight * frame.image.shape[1]) ** 0.5

    def guide(part: Frame) -> Tensor:
        corners = mirror(corner_map(part) * scale, description.reach)
        return torch.cat([description.guide(part), corners], 1)

    reach = added(description.reach, REACH)
    return dataclasses.replace(description, guide=guide, reach=reach, is_linear=False)
