"""Corner-aware similarity (Avanaki, Diyanat and Sodagari, 2008)."""

import dataclasses

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from ..core.channels import pooled
from ..core.sliding import box_sum, mirror
from ..sizes import added
from .features import PatchFeatures

# Sobel's 1, the Gaussian window's 3 and the cleaning's 1.
REACH = (0, 5, 5)
_HARRIS_K = 0.04
# Of the response's fourth root, in sigmas. Noise alone passes it at one pixel in a thousand.
_NOISE_FLOOR = 0.68
# Of the 3x3 pixels around a corner. Noise leaves lone points, a corner a cluster.
_SMALLEST_CLUSTER = 3


def with_corners(batch: ImageBatch, features: PatchFeatures, weight: float) -> PatchFeatures:
    """Equation 5: add `weight` times the corner patches' mean squared difference to the image's."""
    scale = (weight * batch.image.shape[1]) ** 0.5

    def planes(part: ImageBatch) -> Tensor:
        corners = mirror(corner_map(part) * scale, features.reach)
        return torch.cat([features.planes(part), corners], 1)

    reach = added(features.reach, REACH)
    return dataclasses.replace(features, planes=planes, reach=reach, is_linear=False)


def corner_map(batch: ImageBatch) -> Tensor:
    """The cleaned Harris response, (B, 1, 1, H, W), as a contrast in the batch's units."""
    from kornia.feature import harris_response

    batch_size, channels, _, height, width = batch.image.shape
    margin = REACH[1] - 1
    grey = mirror(batch.image.mean(1, keepdim=True), (0, margin, margin))
    # By default cuDNN rounds float32 to TF32, which the response's differences don't survive.
    exact = grey.double() if grey.is_cuda else grey
    response = harris_response(exact[:, :, 0], k=_HARRIS_K).to(grey.dtype)
    response = response[..., margin:-margin, margin:-margin]
    # The response is quartic in contrast; its fourth root scales as the image does.
    contrast = response.reshape(batch_size, 1, 1, height, width).clamp_min(1e-30) ** 0.25
    copies = 1 if batch.repeats is None else batch.repeats
    floor = _NOISE_FLOOR * pooled(batch.sigma) * (copies / channels) ** 0.5
    excess = (contrast - floor.clamp_min(1e-7)).clamp_min(0)
    cluster = box_sum((excess > 0).to(excess.dtype), (1, 3, 3))
    return excess * (cluster >= _SMALLEST_CLUSTER)
