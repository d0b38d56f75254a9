"""What is compared to weigh a pair of pixels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from ..core.checks import Size3
from ..core.frame import Frame, prepare
from ..core.sliding import mirror, radii


@dataclass(frozen=True)
class PatchFeatures:
    """A pixel's features are its `patch` of some planes, weighted by `taps` along each axis.

    Attributes:
        planes: Makes them from a frame or its tile, padded for the patch.
        dimension: The d in exp(-distance / (d h^2)), perhaps per image.
        reach: How far the features of a pixel look.
        is_linear: Whether the planes are the image times `gain`, projected on `basis` if there is
            one. Then the divergence has a closed form.
        gain: A factor on each channel.
        basis: (B, d, C, *sides).
    """

    planes: Callable[[Frame], Tensor]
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


def scaled(frame: Frame, gain: Tensor | None) -> Tensor:
    return frame.image if gain is None else frame.image * frame.local(gain)


def whole_patches(frame: Frame, patch: Size3, kind: str, gain: Tensor | None) -> PatchFeatures:
    """Compare the image's own patches, as Buades, Coll and Morel do."""

    def planes(part: Frame) -> Tensor:
        return mirror(scaled(part, gain), radii(patch))

    taps = patch_taps(kind, patch)
    dimension = frame.image.shape[1] * math.prod([sum(axis) for axis in taps])
    return PatchFeatures(planes, patch, taps, dimension, radii(patch), is_linear=True, gain=gain)


def guided(frame: Frame, features: PatchFeatures, guide: Tensor) -> PatchFeatures:
    """Compare the patches of another image, whose differences are read in the input's units."""
    image, gain = frame.image, features.gain
    other = _checked_guide(frame, guide)
    whole = other.image.to(image.dtype) * (other.unit / frame.unit).to(image.dtype)
    channels = whole.shape[1]
    if gain is not None:
        if gain.shape[1] != channels:
            raise ValueError(
                f"guide must have {gain.shape[1]} channels for a level per channel, got {channels}"
            )
        whole = whole * gain
    whole = whole.expand(image.shape[0], -1, -1, -1, -1)

    def planes(part: Frame) -> Tensor:
        if part.region is None:
            return mirror(whole, features.reach)
        images, _, z, y, x = part.region
        return mirror(whole[images, :, z, y, x], features.reach)

    dimension = features.dimension / image.shape[1] * channels
    return PatchFeatures(planes, features.patch, features.taps, dimension, features.reach)


def _checked_guide(frame: Frame, guide: Tensor) -> Frame:
    other, image = prepare(guide, frame.dims, name="guide"), frame.image
    if other.image.shape[2:] != image.shape[2:] or len(other.image) not in (1, len(image)):
        raise ValueError(
            f"guide must match the batch and size of x, {tuple(frame.batched(image).shape)}, "
            f"got shape {tuple(guide.shape)}"
        )
    if guide.device != image.device:
        raise ValueError(f"guide must be on {image.device}, got {guide.device}")
    return other
