"""Estimating the level of white noise in each image and channel."""

import itertools
import math
from typing import get_args

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.channels import pooled
from ..core.checks import Size3
from ..core.choices import SigmaMethod
from ..core.dct import patch_dct
from ..core.sampling import covariance, quantiles, sample_patches
from ..core.sliding import SPACE
from ..core.tiling import sampling_runs

METHODS = get_args(SigmaMethod)

_HIGH_PASS = {
    1: [1.0],
    2: [0.5**0.5, -(0.5**0.5)],
    4: [-0.4829629131445341, 0.8365163037378079, -0.2241438680420134, -0.1294095225512604],
}
_MEDIAN_OF_NORMAL = 0.6744897501960817


def estimate(batch: ImageBatch, method: str = "eigen") -> Tensor:
    """Return the (B, C, 1, 1, 1) sigma in the batch's units."""
    return _estimate(batch.image, batch.valid, method)[..., None, None, None]


def _estimate_in_runs(image: Tensor, valid: Tensor | None, method: str) -> Tensor:
    batch, estimator = ImageBatch.of(image, valid), _eigen if method == "eigen" else _wavelet
    runs = sampling_runs(batch, 64 * min(math.prod(image.shape[2:]), 8192))
    parts = [batch.images(*run) for run in runs]
    return torch.cat([estimator(part.image, part.valid) for part in parts]).to(image.dtype)


_estimate = ops.opaque(
    "estimate_sigma(Tensor image, Tensor? valid, str method) -> Tensor",
    lambda image, *_: image.new_empty(image.shape[:2]),
    _estimate_in_runs,
)


def one_per_image(batch: ImageBatch) -> Tensor:
    """Return the (B, 1, 1, 1, 1) sigma that the modules use when they are not given one."""
    each = estimate(batch)
    return pooled(each).masked_fill(each.amax(1, keepdim=True) == 0, 0)


def smallest_eigenvalue(patches: Tensor, usable: Tensor | None) -> Tensor:
    """Return Tasdizen's estimate from (B, C, values, n) patches.

    It is the root of their covariance's smallest eigenvalue, which is taken for each channel and
    then pooled.
    """
    weights = None if usable is None else ops.in_float64(usable[:, None])
    matrices = covariance(ops.in_float64(patches), weights)
    smallest = ops.eigenvectors(matrices)[0][..., -1].clamp_min(0)
    return smallest.mean(1).sqrt().to(patches).view(-1, 1, 1, 1, 1)


def noisy_patches(
    image: Tensor, valid: Tensor | None, patch: Size3, count: int
) -> tuple[Tensor, Tensor]:
    """Sample (B, C, values, n) patches, and return which of them can show the noise, as (B, C, n).

    A patch can't if it is constant or holds an invalid pixel. Nor can it if it lies partly at the
    channel's extreme, as in a background or under clipping, unless few others are left.
    """
    patches = sample_patches(image, patch, count)
    low, high = patches.amin(2), patches.amax(2)
    usable = low < high
    usable = usable & _is_speckled(patches[..., ::5], usable[..., ::5], patch)
    if valid is not None:
        usable = usable & (sample_patches(valid, patch, count).amin(2) > 0)
    black, white = (bound(image, SPACE).unsqueeze(-1) for bound in (torch.amin, torch.amax))
    span = (patches - black[..., None]).mul_(white[..., None] - patches)
    clear = usable & (span.sign_().sum(2) >= 0.9 * math.prod(patch) - 1)
    enough = clear.sum(-1, keepdim=True) * 20 > usable.sum(-1, keepdim=True)
    return patches, torch.where(enough, clear, usable)


def _is_speckled(patches: Tensor, varied: Tensor, patch: Size3) -> Tensor:
    """Return whether any pixels differ from all their neighbours, as with noise but not in a
    drawing."""
    cells = patches.unflatten(2, patch)
    lone = torch.ones_like(cells[:, :, :1, :1, :1], dtype=torch.bool)
    middle = [slice(1, -1) if side > 2 else slice(None) for side in patch]
    for axis, side in enumerate(patch):
        for shift in (slice(None, -2), slice(2, None)) if side > 2 else ():
            z, y, x = (shift if a == axis else part for a, part in enumerate(middle))
            lone = lone & (cells[:, :, z, y, x] != cells[:, :, middle[0], middle[1], middle[2]])
    speckled = lone.flatten(2, 4).any(2) & varied
    return 10 * speckled.sum(-1, keepdim=True) >= varied.sum(-1, keepdim=True)


def _wavelet(image: Tensor, valid: Tensor | None) -> Tensor:
    """Use the median magnitude of the finest diagonal Daubechies-2 detail (Donoho and Johnstone,
    1994)."""
    patch = tuple(max(side for side in _HIGH_PASS if side <= n) for n in image.shape[2:])
    patches, usable = noisy_patches(image, valid, patch, 2**15)
    both_ways = [[_HIGH_PASS[side], _HIGH_PASS[side][::-1]][: 1 + (side > 2)] for side in patch]
    rows = [[math.prod(t) for t in itertools.product(*f)] for f in itertools.product(*both_ways)]
    filters = torch.stack([torch.stack([image.new_full((), tap) for tap in row]) for row in rows])
    details = (filters @ (patches - patches[:, :, :1])).abs()
    counted = usable[:, :, None].expand_as(details)
    return quantiles(details.flatten(2), (0.5,), counted.flatten(2))[..., 0] / _MEDIAN_OF_NORMAL


def _eigen_patch(size: Size3) -> Size3 | None:
    """Return the largest patch, of 9 to 64 values, that the image holds many times over."""
    for side in (32, 16, 7, 5, 4, 3):
        patch = tuple(side if n >= 2 * side else 1 for n in size)
        positions = math.prod([n - p + 1 for n, p in zip(size, patch, strict=True)])
        long_axes = sum(n >= 8 for n in size)
        values = math.prod(patch)
        if (
            9 <= values <= 64
            and positions >= 16 * values
            and sum(p > 1 for p in patch) >= long_axes
        ):
            return patch
    return None


def _eigen(image: Tensor, valid: Tensor | None) -> Tensor:
    """Average those eigenvalues of the patch covariance that noise alone can explain.

    Only the flattest quarter of the patches is used. Flatness is judged on low DCT frequencies, and
    the covariance is taken of the others, where white noise is independent of that choice.
    """
    patch = _eigen_patch(tuple(image.shape[2:]))
    if patch is None:
        return _wavelet(image, valid)
    patches, usable = noisy_patches(image, valid, patch, 8192)
    orders = [sum(f) for f in itertools.product(*map(range, patch))]
    low = sum(order < max(2, 0.7 * max(patch) * (0.4 if max(patch) > 7 else 1)) for order in orders)
    frequencies = sum(
        torch.arange(side, device=image.device).view([-1 if a == axis else 1 for a in range(3)])
        for axis, side in enumerate(patch)
    )
    dct = patch_dct(patch, image)[torch.as_tensor(frequencies).flatten().argsort(stable=True)]
    patches = patches - patches[:, :, :1]
    roughness = (dct[1:low] @ patches).square().sum(2).masked_fill(~usable, math.inf)

    dimension, total = len(orders) - low, roughness.shape[-1]
    room = min(total, max(total // 4, 24 * dimension))
    chosen = roughness.topk(room, largest=False).indices
    known = usable.sum(-1, keepdim=True)
    count = torch.minimum(known, (known // 4).clamp_min(24 * dimension))
    flattest = patches.gather(3, chosen[:, :, None].expand(-1, -1, len(orders), -1))
    weights = torch.arange(room, device=image.device) < count
    matrices = covariance(dct[low:] @ flattest, weights[:, :, None])
    variances = ops.eigenvectors(matrices)[0].flip(-1)

    # Noise spreads its eigenvalues up to the Marchenko-Pastur edge, (1 + sqrt(n / count))^2 times
    # their mean; overlapping patches spread them a little further.
    rank = torch.arange(1, dimension + 1, device=image.device)
    means = variances.cumsum(-1) / rank
    edge = (1 + 1.15 * (rank / count.clamp_min(1)).sqrt()).square()
    last = ((variances <= means * edge) * (rank - 1)).amax(-1, keepdim=True)
    return means.gather(-1, last)[..., 0].clamp_min(0).sqrt()
