"""Whether channels show the same scene."""

from torch import Tensor

from ..core.batch import ImageBatch
from ..core.sampling import sample_patches
from ..core.sliding import SPACE

SIDE, _MOST_PATCHES = 12, 200
# What varies no more than this, as noise makes it, is no evidence of a difference.
_BY_CHANCE = 0.1
# In noise variances. Patches with more detail than this all have the same say.
_CLEAR_DETAIL = 3.0


def of_channels(batch: ImageBatch) -> Tensor:
    """(B, C): near one if another channel has this one's detail, and has its edges in the same
    places; near zero if none does. The less there is to see, the higher."""
    count = min(_MOST_PATCHES, batch.image[0, 0].numel() // SIDE**2 + 1)
    sigma = batch.sigma.detach().square().mean(SPACE).sqrt().clamp_min(1e-12)
    patches = sample_patches(batch.image.detach(), (1, SIDE, SIDE), count) / sigma[..., None, None]
    # Sums of 2x2 pixels, and of 4x4, with noise of variance one.
    fine = patches.unflatten(2, (6, 2, 6, 2)).sum((3, 5)) / 2
    coarse = fine.unflatten(3, (3, 2)).unflatten(2, (3, 2)).sum((3, 5)).flatten(2, 3) / 2

    detail = coarse - coarse.mean(2, keepdim=True)
    detail = detail * (_energy(detail, (2,)) + _CLEAR_DETAIL).rsqrt()
    quarters = fine.unflatten(3, (2, 3)).unflatten(2, (2, 3))
    edges = _energy(quarters - quarters.mean((3, 5), keepdim=True), (3, 5)).clamp_min(1).log()
    # Within a patch, so that pictures which are both calm at the top don't seem related.
    edges = (edges - edges.mean((2, 4), keepdim=True)).flatten(2)
    both = _correlations(detail.flatten(2)) + _correlations(edges)
    both.diagonal(dim1=1, dim2=2).zero_()
    return both.amax(-1) / 2 + edges.shape[-1] ** -0.5


def _energy(detail: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Of nine values less their mean."""
    return (detail.square().sum(axes, keepdim=True) / 8).clamp_max(1e30)


def _correlations(values: Tensor) -> Tensor:
    """(B, C, C), in size, of (B, C, n)."""
    products = values @ values.mT / values.shape[-1]
    own = products.diagonal(dim1=1, dim2=2).sqrt()
    return (products.abs() + _BY_CHANCE) / (own[:, :, None] * own[:, None] + _BY_CHANCE)
