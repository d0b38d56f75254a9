"""One basis of principal patches for a whole dataset, learnt in bounded memory."""

import math

import torch
from torch import Tensor

from .. import ops
from ..core import checks
from ..core.batch import ImageBatch
from ..core.checks import Size3
from ..core.sampling import covariance
from . import pca

_MOST_KEPT = 2**15


class PatchStatistics:
    """The moments of all the patches seen, and a bounded sample of them for parallel analysis."""

    def __init__(self, patch: Size3, patch_weights: str) -> None:
        self.patch, self.patch_weights = patch, patch_weights
        self.count = 0
        self.mean = self.scatter = self.kept = torch.zeros(())
        self.stride, self.device = 1, torch.device("cpu")

    def add(self, batch: ImageBatch) -> None:
        values, self.device = self._sample(batch), batch.image.device
        if self.count and len(values) != len(self.mean):
            counts = [n // math.prod(self.patch) for n in (len(self.mean), len(values))]
            raise ValueError(f"images must all have {counts[0]} channels, got {counts[1]}")
        count, shift = values.shape[1], values.mean(1) - self.mean
        between = torch.outer(shift, shift) * (self.count * count / (self.count + count))
        self.scatter = self.scatter + covariance(values) * count + between
        self.mean = self.mean + shift * (count / (self.count + count))
        thinned = values[:, :: self.stride]
        self.kept = torch.cat([self.kept, thinned], 1) if self.count else thinned
        self.count += count
        while self.kept.shape[1] > _MOST_KEPT:
            self.kept, self.stride = self.kept[:, ::2], self.stride * 2

    def basis(self, components: int | str) -> Tensor:
        if not self.count:
            raise ValueError("images must hold at least one image, got none")
        variances, basis = pca.principal_patches(self.scatter[None] / self.count)
        if isinstance(components, str):
            components = int(pca.parallel_analysis(pca.Patches(self.kept[None], None), variances))
        checks.integer("components", components, most=len(self.mean))
        return basis[0, :components].float().contiguous().to(self.device)

    def _sample(self, batch: ImageBatch) -> Tensor:
        """(patch values, n), in the input's units."""
        values, usable = pca.sample(batch, self.patch)
        values = ops.in_float64(values) * ops.in_float64(batch.unit).view(-1, 1, 1)
        if (scale := pca.patch_scale(batch, self.patch, self.patch_weights, None)) is not None:
            values = values * ops.in_float64(scale)[..., None]
        values = values.transpose(0, 1).flatten(1)
        return values if usable is None else values[:, usable.flatten().to(values) > 0]
