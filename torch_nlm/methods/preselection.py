"""Rejecting matches by their mean and gradient (Mahmoudi and Sapiro, 2005), as Orchard et al.
describe it."""

import math

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.channels import pooled
from ..core.checks import Size3
from ..core.sliding import SPACE, mirror
from ..sizes import radii

# On means as a fraction of the mean, and on gradients in radians.
_MEAN_TOLERANCE = 0.1
_ANGLE_TOLERANCE = math.pi / 4
# In sigmas. A weaker gradient has no direction to speak of.
_SURE_GRADIENT = 3


def mean_and_direction(batch: ImageBatch, patch: Size3) -> Tensor:
    """(B, 4, pixels): each patch's mean above black, then its gradient's direction, or zero."""
    image = batch.image.detach().mean(1, keepdim=True)
    axes = [torch.arange(n, device=image.device, dtype=image.dtype) - n // 2 for n in patch]
    ramps = [ramp / ramp.norm().clamp_min(1) for ramp in torch.meshgrid(*axes, indexing="ij")]
    filters = torch.stack([torch.full_like(ramps[0], 1 / math.prod(patch)), *ramps])
    filters = filters[None, :, None].expand(len(image), -1, -1, -1, -1, -1)
    planes = ops.project(mirror(image, radii(patch)), filters)
    mean, gradient = planes[:, :1], planes[:, 1:]
    size = gradient.norm(dim=1, keepdim=True)
    direction = gradient / size.clamp_min(1e-30) * (size > _SURE_GRADIENT * pooled(batch.sigma))
    return torch.cat([mean - mean.amin(SPACE, keepdim=True), direction], 1).flatten(2)


def rejected(mine: Tensor, theirs: Tensor) -> Tensor:
    """Which pairs of `mean_and_direction` are too unlike."""
    means_differ = (mine[:, 0] - theirs[:, 0]).abs() > _MEAN_TOLERANCE * mine[:, 0]
    both_directed = mine[:, 1:].any(1) & theirs[:, 1:].any(1)
    cosine = (mine[:, 1:] * theirs[:, 1:]).sum(1)
    return means_differ | (both_directed & (cosine < math.cos(_ANGLE_TOLERANCE)))
