"""What is compared to weigh a pair of pixels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..core.batch import ImageBatch
from ..core.checks import Size3
from ..core.inputs import prepare
from ..core.sliding import mirror
from ..sizes import radii
from .repeatable import Repeatable

# Another image to compare the patches of, or what makes one from the input.
Guide = Tensor | Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class PatchFeatures:
    """A pixel's features are its `patch` of some planes, weighted by `taps` along each axis.

    Attributes:
        planes: Makes them from a batch or its tile, padded for the patch.
        dimension: The d in exp(-distance / (d h^2)), perhaps per image.
        reach: How far the features of a pixel look.
        is_linear: Whether the planes are the image times `gain`, projected on `basis` if there is
            one. Then the divergence has a closed form.
        gain: A factor on each channel.
        basis: (B, d, C, *sides).
    """

    planes: Callable[[ImageBatch], Tensor]
    patch: Size3
    taps: Sequence[Sequence[float]]
    dimension: Tensor | float
    reach: Size3
    is_linear: bool = False
    gain: Tensor | None = None
    basis: Tensor | None = None


def patch_taps(kind: str, patch: Size3) -> list[list[float]]:
    """Weights along each axis. The Gaussian's deviation is a quarter of the side less one."""
    if kind == "uniform":
        return [[1.0] * side for side in patch]
    return [[math.exp(-2 * (i / max(r, 1)) ** 2) for i in range(-r, r + 1)] for r in radii(patch)]


def scaled(batch: ImageBatch, gain: Tensor | None) -> Tensor:
    return batch.image if gain is None else batch.image * batch.local(gain)


def whole_patches(batch: ImageBatch, patch: Size3, kind: str, gain: Tensor | None) -> PatchFeatures:
    """Compare the image's own patches, as Buades, Coll and Morel do."""

    def planes(part: ImageBatch) -> Tensor:
        return mirror(scaled(part, gain), radii(patch))

    taps = patch_taps(kind, patch)
    dimension = batch.image.shape[1] * math.prod([sum(axis) for axis in taps])
    return PatchFeatures(planes, patch, taps, dimension, radii(patch), is_linear=True, gain=gain)


def guided(batch: ImageBatch, features: PatchFeatures, guide: Guide) -> PatchFeatures:
    """Compare the patches of another image, whose differences are read in the input's units."""
    make = None if isinstance(guide, Tensor) or not callable(guide) else Repeatable(guide)

    def on(whole: ImageBatch) -> Tensor:
        given = guide if make is None else make(whole.batched(whole.image * whole.unit))
        return _guide_planes(whole, given, features.gain)

    fitted = on(batch)

    def planes(part: ImageBatch) -> Tensor:
        images, _, z, y, x = part.region or (slice(None),) * 5
        if make is None or part.image is batch.image:
            return mirror(fitted[images, :, z, y, x], features.reach)
        # The function always sees the whole batch, of which this may be a perturbed part.
        batch_size = batch.image.slice_scatter(part.image, 0, images.start, images.stop)
        return mirror(on(batch.with_image(batch_size))[images], features.reach)

    dimension = features.dimension / batch.image.shape[1] * fitted.shape[1]
    return PatchFeatures(planes, features.patch, features.taps, dimension, features.reach)


def _guide_planes(batch: ImageBatch, guide: Any, gain: Tensor | None) -> Tensor:
    other, image = prepare(guide, batch.dims, name="guide"), batch.image
    if other.image.shape[2:] != image.shape[2:] or len(other.image) not in (1, len(image)):
        raise ValueError(
            f"guide must match the batch and size of x, {tuple(batch.batched(image).shape)}, "
            f"got shape {tuple(guide.shape)}"
        )
    if guide.device != image.device:
        raise ValueError(f"guide must be on {image.device}, got {guide.device}")
    planes = other.image.to(image.dtype) * (other.unit / batch.unit).to(image.dtype)
    if gain is not None:
        if gain.shape[1] != planes.shape[1]:
            raise ValueError(
                f"guide must have {gain.shape[1]} channels for a level per channel, "
                f"got {planes.shape[1]}"
            )
        planes = planes * gain
    return planes.expand(image.shape[0], -1, -1, -1, -1)
