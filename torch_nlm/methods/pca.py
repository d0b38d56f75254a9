"""Principal patches, how many of them matter, and comparing projections on them.

Equation numbers are those of Tasdizen (2009).
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core import checks
from ..core.batch import ImageBatch
from ..core.checks import MAX_PATCH_VALUES, Size3
from ..core.probe import scramble
from ..core.ramps import Ramp
from ..core.sampling import covariance, sample_patches
from ..core.sliding import POINT, mirror
from ..core.tiling import sampling_runs
from ..sizes import radii
from .features import PatchFeatures, patch_taps, scaled

# The paper samples a tenth of the patches. The leading components need fewer than counting the
# significant ones does.
_FEWEST_PATCHES, _MOST_TO_LEARN, _MOST_TO_COUNT = 4096, 8192, 32768

# A principal patch is a fine pattern as the sum of its squared steps passes these limits. A cosine
# with a period of 5 pixels has 1.4, and one of 3.3 has 2.6.
_ROUGH = Ramp(2.2, 3.2)
# It is real as its variance passes the second pair of multiples of the largest that white noise
# gives. Below the first pair the noise has no such pattern to match on.
_IN_THE_NOISE, _ABOVE_CHANCE = Ramp(0.5, 0.7), Ramp(1.0, 1.12)

# Bases already learnt on a batch, with their significant components if those were counted.
BasisCache = dict[tuple[Size3, bool], tuple[Tensor, Tensor | None]]


class Patches(NamedTuple):
    """A sample of patches, (B, C * patch values, n), and which of them hold only valid pixels."""

    values: Tensor
    usable: Tensor | None


def principal_patches(patch_covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Algorithm 3, on the covariance of equation 2: falling variances, (B, n), and the principal
    patches as rows, (B, n, n)."""
    variances, vectors = ops.eigenvectors(patch_covariance)
    return variances.clamp_min(0), vectors


def coordinates(image: Tensor, basis: Tensor) -> Tensor:
    """Of the patch around each pixel, in a (B, d, C, *patch) basis."""
    fused = ops.run_fused(
        "project", image=image, basis=basis, size=image.shape[2:], is_mirrored=True
    )
    if fused is not None:
        return fused
    return ops.project(mirror(image, radii(tuple(basis.shape[3:]))), basis)


def projected_patches(
    basis: Tensor, dimension: Tensor | float, gain: Tensor | None
) -> PatchFeatures:
    """Equations 3 to 5: compare the patches' coordinates in a (B, d, C, *patch) basis."""
    reach = radii(tuple(basis.shape[3:]))

    def planes(part: ImageBatch) -> Tensor:
        return coordinates(scaled(part, gain), part.local_images(basis))

    taps = [[1.0]] * 3
    return PatchFeatures(planes, POINT, taps, dimension, reach, True, gain, basis)


def parallel_analysis(patches: Patches, variances: Tensor) -> Tensor:
    """Equation 7 and Algorithm 2: per image, how many leading variances beat chance; at least 1."""
    beats = variances > chance_variances(patches)
    return beats.long().cumprod(-1).sum(-1).clamp_min(1)


def chance_variances(patches: Patches) -> Tensor:
    """The spectrum that is left once patch means are removed and positions shuffled apart."""
    values = patches.values - patches.values.mean(1, keepdim=True)
    batch_size, length, count = values.shape
    position = torch.arange(count, device=values.device)
    keys = scramble(position + 1).expand(batch_size, 1, count)
    usable = values.new_ones(batch_size, 1, count) if patches.usable is None else patches.usable
    order = (keys + (usable == 0) * 2**32).argsort(-1)  # usable patches first, in a random order
    values = values.gather(2, order.expand_as(values))
    known = usable.sum(-1, keepdim=True).long()
    turns = torch.arange(length, device=values.device)[:, None] * known // length
    shuffled = values.gather(2, (position + turns) % known)
    matrix = covariance(shuffled, None if patches.usable is None else position < known)
    return ops.eigenvectors(matrix)[0]


def _patch_values(image: Tensor, patch: Size3) -> int:
    length = image.shape[1] * math.prod(patch)
    if length > MAX_PATCH_VALUES:
        raise ValueError(
            f"channels times patch pixels must be at most the limit of {MAX_PATCH_VALUES} "
            f"for a PCA, got {length}"
        )
    return length


def sample(batch: ImageBatch, patch: Size3, most: int = _MOST_TO_COUNT) -> Patches:
    image, valid = batch.image.detach(), batch.valid
    length = _patch_values(image, patch)
    count = min(max(math.prod(image.shape[2:]) // 10, _FEWEST_PATCHES), most)
    # An axis that holds few patches is mirrored, as the filter will mirror it.
    axes = zip(image.shape[2:], patch, radii(patch), strict=True)
    margins = tuple(r if n < 2 * side else 0 for n, side, r in axes)
    values = sample_patches(mirror(image, margins), patch, count).flatten(1, 2)
    if valid is None:
        return Patches(values, None)
    usable = sample_patches(mirror(valid, margins), patch, count).amin(2)
    enough = usable.sum(-1, keepdim=True) >= length
    return Patches(values, torch.where(enough, usable, 1))


def fit_basis(
    batch: ImageBatch,
    patch: Size3,
    components: int | str | None,
    *,
    given: Tensor | None = None,
    patch_weights: str = "uniform",
    gain: Tensor | None = None,
    cache: BasisCache | None = None,
    noise: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The basis for `projected_patches`, and the number of its rows that each image uses.

    It is learnt from each image unless a (d, C * patch values) one is `given`. With the (B,)
    variance of the `noise`, fine principal patches that chance explains are scaled toward zero.
    """
    significant = None
    if given is not None:
        rows = _checked_basis(given, batch, patch)
    else:
        scale = patch_scale(batch, patch, patch_weights, gain)
        cache = {} if cache is None or scale is not None else cache
        key = (patch, components == "auto")
        if key not in cache:
            cache[key] = _learn(batch, patch, scale, noise, to_count=components == "auto")
        rows, significant = cache[key]

    if significant is None:
        count = components if isinstance(components, int) else rows.shape[1]
        if count > rows.shape[1]:
            raise ValueError(f"components must be at most {rows.shape[1]} here, got {count}")
        rows = rows[:, :count]
        counts = torch.full(batch.image.shape[:1], count, device=batch.image.device)
    else:
        rows, counts = _leading_rows(rows, significant), significant
    basis = as_filters(rows, batch, patch)
    if (taps := patch_scale(batch, patch, patch_weights, None)) is not None:
        basis = basis * taps.unflatten(-1, basis.shape[2:])[:, None]
    return basis, counts


def as_filters(rows: Tensor, batch: ImageBatch, patch: Size3) -> Tensor:
    """(B or 1, d, C * patch values) as the (B, d, C, *patch) that the ops take."""
    image = batch.image
    filters = rows.to(image.device, image.dtype).unflatten(-1, (image.shape[1], *patch))
    return filters.expand(image.shape[0], *filters.shape[1:]).contiguous()


def patch_scale(batch: ImageBatch, patch: Size3, kind: str, gain: Tensor | None) -> Tensor | None:
    """Factors on a flattened patch's values, (B or 1, values), ahead of its projection."""
    if kind == "uniform" and gain is None:
        return None
    image = batch.image
    scale = image.new_ones(1, image.shape[1]) if gain is None else gain.flatten(1)
    for taps in patch_taps(kind, patch):
        mean = sum(taps) / len(taps)
        scale = torch.stack([scale * math.sqrt(tap / mean) for tap in taps], -1).flatten(1)
    return scale


def check(components: int | str, basis: Tensor | None) -> None:
    if isinstance(components, str):
        checks.choice("components", components, ("auto",))
    else:
        checks.integer("components", components)
    if basis is not None:
        checks.tensor("basis", basis)
        if basis.ndim != 2 or not basis.is_floating_point() or not basis.numel():
            raise ValueError(
                "basis must be a float matrix of shape (d, channels * patch pixels), "
                f"got {basis.dtype} with shape {tuple(basis.shape)}"
            )


def _checked_basis(basis: Tensor, batch: ImageBatch, patch: Size3) -> Tensor:
    channels, pixels = batch.image.shape[1], math.prod(patch)
    if basis.shape[1] != channels * pixels:
        raise ValueError(
            f"basis must have {channels * pixels} columns, for {channels} channels of "
            f"{pixels} patch pixels, got shape {tuple(basis.shape)}"
        )
    return basis[None]


def _learn(
    batch: ImageBatch, patch: Size3, scale: Tensor | None, noise: Tensor | None, *, to_count: bool
) -> tuple[Tensor, Tensor | None]:
    """Each image's basis, for patches times `scale`, and if asked its significant components."""
    scale = None if scale is None else scale.expand(batch.image.shape[0], -1)
    basis, counts = _learn_opaquely(batch.image, batch.valid, scale, list(patch), to_count, noise)
    return basis, counts if to_count else None


def _learn_in_runs(
    image: Tensor,
    valid: Tensor | None,
    scale: Tensor | None,
    sides: list[int],
    to_count: bool,
    noise: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    batch, patch = ImageBatch.of(image, valid), tuple(sides)
    most = _MOST_TO_COUNT if to_count else _MOST_TO_LEARN
    bases, counts = _allocate_bases(image, valid, scale, sides, to_count)
    for start, stop in sampling_runs(batch, math.prod(patch) * min(image[0, 0].numel(), most)):
        values, usable = sample(batch.images(start, stop), patch, most)
        if scale is not None:
            values = values * scale[start:stop, :, None]
        variances, bases[start:stop] = principal_patches(covariance(values, usable))
        if noise is not None:
            by_chance = (
                noise[start:stop, None] * (1 + math.sqrt(values.shape[1] / values.shape[2])) ** 2
            )
            bases[start:stop] *= _supported(bases[start:stop], variances, by_chance, patch)[
                ..., None
            ]
        if to_count:
            counts[start:stop] = parallel_analysis(Patches(values, usable), variances)
    return bases, counts


def _supported(rows: Tensor, variances: Tensor, by_chance: Tensor, patch: Size3) -> Tensor:
    """Return (B, n) weights that are zero for fine patterns which the image doesn't have.

    If a faint scene has few principal patches, the next ones are sinusoids that chance has picked.
    Matching on a fine one would draw its lines into the result.
    """
    filters = rows.unflatten(-1, (-1, *patch))
    roughness = ops.total([filters.diff(dim=axis).square().flatten(2).sum(2) for axis in (3, 4, 5)])
    return _weight(roughness, variances.to(rows.dtype), by_chance)


@ops.pointwise
def _weight(roughness: Tensor, variance: Tensor, by_chance: Tensor) -> Tensor:
    ratio = variance / (by_chance + 1e-30)
    return 1 - _ROUGH.at(roughness) * (_IN_THE_NOISE.at(ratio) - _ABOVE_CHANCE.at(ratio))


def _allocate_bases(image: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    batch_size, length = image.shape[0], _patch_values(image, arguments[2])
    return image.new_empty(batch_size, length, length), image.new_zeros(
        batch_size, dtype=torch.int64
    )


_learn_opaquely = ops.opaque(
    "principal_patches(Tensor image, Tensor? valid, Tensor? scale, int[] patch, bool to_count,"
    " Tensor? noise=None)"
    " -> (Tensor, Tensor)",
    _allocate_bases,
    _learn_in_runs,
)


def _leading_rows(rows: Tensor, counts: Tensor) -> Tensor:
    """With a count per image, an image's surplus rows are zero."""
    rows = rows if ops.is_transformed() else rows[:, : int(counts.max())]
    rank = torch.arange(rows.shape[1], device=rows.device)
    return rows * (rank < counts[:, None])[..., None]
