"""Principal patches, and how many of them matter (Tasdizen, 2009)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .checks import MAX_PATCH_VALUES, Size3
from .frame import Frame
from .probe import scramble
from .sliding import covariance, mirror, radii, sample_patches


class Patches(NamedTuple):
    """A sample of patches, (B, C * patch values, n), and which of them hold only valid pixels."""

    values: Tensor
    usable: Tensor | None


class Spectrum(NamedTuple):
    """In float64: falling variances, (B, n), and the principal patches as rows, (B, n, n)."""

    variances: Tensor
    basis: Tensor


def sample(frame: Frame, patch: Size3, most: int = 32768) -> Patches:
    """Tasdizen's tenth of the patches, but at least 4096 and at most `most`."""
    image, valid = frame.image.detach(), frame.valid
    length = image.shape[1] * math.prod(patch)
    if length > MAX_PATCH_VALUES:
        raise ValueError(
            f"channels times patch pixels must be at most the limit of {MAX_PATCH_VALUES} "
            f"for a PCA, got {length}"
        )
    count = min(max(math.prod(image.shape[2:]) // 10, 4096), most)
    # An axis that holds few patches is mirrored, as the filter will mirror it.
    axes = zip(image.shape[2:], patch, radii(patch), strict=True)
    margins = tuple(r if n < 2 * side else 0 for n, side, r in axes)
    values = sample_patches(mirror(image, margins), patch, count).flatten(1, 2)
    if valid is None:
        return Patches(values, None)
    usable = sample_patches(mirror(valid, margins), patch, count).amin(2)
    enough = usable.sum(-1, keepdim=True) >= length
    return Patches(values, torch.where(enough, usable, 1))


def spectrum(matrix: Tensor) -> Spectrum:
    """Diagonalise patch covariances (Tasdizen's Algorithm 3)."""
    variances, vectors = torch.linalg.eigh(matrix)
    return Spectrum(variances.flip(-1).clamp_min(0), vectors.flip(-1).mT)


def chance_variances(patches: Patches) -> Tensor:
    """The spectrum that is left once patch means are removed and positions shuffled apart."""
    values = patches.values - patches.values.mean(1, keepdim=True)
    batch, length, count = values.shape
    position = torch.arange(count, device=values.device)
    keys = scramble(position + 1).expand(batch, 1, count)
    usable = values.new_ones(batch, 1, count) if patches.usable is None else patches.usable
    order = (keys + (usable == 0) * 2**32).argsort(-1)  # usable patches first, in a random order
    known = usable.sum(-1, keepdim=True).long()
    turns = torch.arange(length, device=values.device)[:, None] * known // length
    shuffled = values.gather(2, order.expand_as(values)).gather(2, (position + turns) % known)
    matrix = covariance(shuffled, None if patches.usable is None else position < known)
    return torch.linalg.eigvalsh(matrix).flip(-1)


def parallel_analysis(patches: Patches, variances: Tensor) -> Tensor:
    """Per image, how many leading variances beat chance (Tasdizen's Algorithm 2); at least one."""
    beats = variances > chance_variances(patches)
    return beats.long().cumprod(-1).sum(-1).clamp_min(1)


def learn(
    frame: Frame, patch: Size3, scale: Tensor | None, to_count: bool
) -> tuple[Tensor, Tensor]:
    """Each image's basis, for patches times `scale`, and if asked its significant components."""
    # The leading components need fewer patches than counting the significant ones does.
    most, bases, counts = 32768 if to_count else 8192, [], []
    for start, stop in frame.sampling_runs(
        math.prod(patch) * min(math.prod(frame.image.shape[2:]), most)
    ):
        values, usable = sample(frame.images(start, stop), patch, most)
        if scale is not None:
            values = values * scale.expand(frame.image.shape[0], -1)[start:stop, :, None]
        variances, basis = spectrum(covariance(values, usable))
        bases.append(basis.to(values.dtype))
        counts.append(
            parallel_analysis(Patches(values, usable), variances) if to_count else values[:0, 0, 0]
        )
    return torch.cat(bases), torch.cat(counts)


def truncated(basis: Tensor, components: Tensor | int) -> Tensor:
    """The leading rows. With a count per image, an image's surplus rows are zero."""
    if isinstance(components, int):
        return basis[:, :components]
    basis = basis[:, : int(components.max())]
    rank = torch.arange(basis.shape[1], device=basis.device)
    return basis * (rank < components[:, None])[..., None]


def as_filters(basis: Tensor, frame: Frame, patch: Size3) -> Tensor:
    """(B or 1, d, C * patch values) as the (B, d, C, *patch) that the ops take."""
    image = frame.image
    filters = basis.to(image.device, image.dtype).unflatten(-1, (image.shape[1], *patch))
    return filters.expand(image.shape[0], *filters.shape[1:]).contiguous()
