"""Samples of an image's patches, and their statistics."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .. import ops
from .batch import ImageBatch
from .checks import Size3
from .constants import cached, constant
from .sliding import POINT, SPACE

_GOLDEN_RATIO = 0.6180339887498949
# For each number of spatial axes, these are the side of a mosaic's crops, and the fewest and the
# most of them along an axis.
_MOSAICS = {2: (48, 3, 9), 3: (16, 2, 3)}
# A highlight lies outside the range between these quantiles, by this many times that range.
_HIGHLIGHT_RANGES, _USUAL_RANGE, _HIGHLIGHT_SAMPLE = 4.0, (0.02, 0.98), 2**9


def _spread(positions: int, count: int, device: torch.device) -> Tensor:
    """Pick about `count` positions. They are even but not periodic, and the same when reversed."""
    if count >= positions:
        return torch.arange(positions, device=device)
    half = (count + 1) // 2
    steps = torch.arange(half, device=ops.float64_device(device), dtype=torch.float64)
    jitter = (steps * _GOLDEN_RATIO + 0.5) % 1
    first = ((steps + jitter) * (positions / (2 * half))).long().to(device)
    return torch.cat([first, positions - 1 - first.flip(0)])


@cached
def _patch_places(device: torch.device, size: Size3, patch: Size3, counts: Size3) -> Tensor:
    """Return the (patch values, patches) indices of about `counts` patches along each axis."""
    starts = [
        _spread(n - side + 1, count, device)
        for n, side, count in zip(size, patch, counts, strict=True)
    ]
    within = [torch.arange(side, device=device) for side in patch]
    return places_on_grid(within, size)[:, None] + places_on_grid(starts, size)


def even_spans(length: int, count: int, side: int) -> list[slice]:
    """Return `count` crops that lie evenly along an axis, or all of it if they would cover it."""
    if length <= count * side:
        return [slice(0, length)]
    starts = ((2 * crop + 1) * length // (2 * count) - side // 2 for crop in range(count))
    return [slice(start, start + side) for start in starts]


@cached
def _crops(device: torch.device, length: int, count: int, side: int) -> Tensor:
    """Return the indices of crops that lie evenly along an axis."""
    middles = (torch.arange(count, device=device) * 2 + 1) * length // (2 * count)
    return (middles[:, None] - side // 2 + torch.arange(side, device=device)).flatten()


def _select(x: Tensor, axis: int, index: Tensor) -> Tensor:
    """Index an axis in whichever way is quicker for it."""
    if axis == 4:
        return x.gather(4, index.expand(*x.shape[:4], -1))
    return x.index_select(axis, index)


def places_on_grid(along_axes: Sequence[Tensor], size: Size3) -> Tensor:
    """Return the index of each pixel of a grid in the flattened image."""
    z, y, x = along_axes
    return ((z[:, None] * size[1] + y)[..., None] * size[2] + x).flatten()


def at_places(x: Tensor, places: Tensor) -> Tensor:
    """Index the flattened image without copying it, which gives (B, C, *places.shape)."""
    (depth, height, width), (slice_step, row_step, step) = x.shape[2:], x.stride()[2:]
    if row_step == width * step and (depth == 1 or slice_step == height * row_step):
        taken = x.flatten(2).gather(2, places.flatten().expand(*x.shape[:2], -1))
        return taken.unflatten(2, places.shape)
    return x[:, :, places // (height * width), places // width % height, places % width]


def sample_patches(x: Tensor, patch: Size3, count: int) -> Tensor:
    """Sample about `count` patches, as (B, C, patch values, patches).

    They lie on a grid that flips and transposes with the image, so what is learnt from them does
    too.
    """
    positions = [n - side + 1 for n, side in zip(x.shape[2:], patch, strict=True)]
    if patch[0] == 1:  # The slices may be separate pictures, so many of them are sampled.
        slices = _along_each([positions[0], positions[1] * positions[2]], count)
        in_plane = _along_each(positions[1:], count / min(slices, positions[0]))
        wanted = (slices, in_plane, in_plane)
    else:
        wanted = (_along_each(positions, count),) * 3
    counts = tuple(max(1, round(along)) for along in wanted)
    return at_places(x, _patch_places(x.device, tuple(x.shape[2:]), tuple(patch), counts))


def _along_each(lengths: list[int], count: float) -> float:
    """Return how many places to take along each axis for `count` in all.

    A short axis gives all of its own.
    """
    for done, n in enumerate(sorted(lengths)):
        wanted = count ** (1 / (len(lengths) - done))
        if n > wanted:
            break
        count /= n
    return wanted


def sample_pixels(x: Tensor, most: int) -> Tensor:
    """Sample (B, C, n) pixels without a gradient. A small image gives an eighth of its pixels."""
    return sample_patches(x.detach(), POINT, min(most, x[0, 0].numel() // 8 + 1))[:, :, 0]


def clamp_highlights(batch: ImageBatch) -> ImageBatch:
    """Clamp the values that lie so far out that a few of them would dominate any statistic."""
    image = batch.image.detach()
    return batch.with_image(_clamped(image, *_usual_range(image).unbind(-1)))


_usual_range = ops.opaque(
    "usual_range(Tensor image) -> Tensor",
    lambda image: image.new_empty(*image.shape[:2], len(_USUAL_RANGE)),
    lambda image: quantiles(sample_pixels(image, _HIGHLIGHT_SAMPLE), _USUAL_RANGE),
)


@ops.pointwise
def _clamped(image: Tensor, low: Tensor, high: Tensor) -> Tensor:
    margin = _HIGHLIGHT_RANGES * (high - low)
    return torch.where(margin > 0, image.clamp(low - margin, high + margin), image)


def mosaic(batch: ImageBatch) -> ImageBatch:
    """Join crops from all over each image into a smaller one. A small batch is returned itself."""
    size, (side, fewest, most) = batch.image.shape[2:], _MOSAICS[batch.dims]
    if torch.compiler.is_compiling() or math.prod(size) <= 2 * (fewest * side) ** batch.dims:
        return batch
    indices = {}
    for axis, length in zip(SPACE, size, strict=True):
        count = min(max(fewest, length // (3 * side)), most)
        if length > count * side:
            indices[axis] = _crops(batch.image.device, length, count, side)

    def pieced(x: Tensor) -> Tensor:
        for axis, index in indices.items():
            x = _select(x, axis, index) if x.shape[axis] > 1 else x
        return x

    valid = None if batch.valid is None else pieced(batch.valid)
    return replace(
        batch, image=pieced(batch.image), sigma=pieced(batch.sigma), valid=valid, cropped_from=None
    )


def quantiles(
    values: Tensor, fractions: tuple[float, ...], usable: Tensor | None = None, step: int = 1
) -> Tensor:
    """Take quantiles along the last axis, of every `step`th value where `usable` is not zero.

    They equal those of `torch.quantile`, or are zero if no value is usable.
    """
    rows = values.reshape(-1, values.shape[-1])
    counted = usable if usable is None else usable.expand_as(values).reshape(rows.shape)
    arguments = {"fractions": fractions, "count": len(fractions), "step": step}
    if (fused := ops.run_fused("quantiles", values=rows, usable=counted, **arguments)) is not None:
        return fused.view(*values.shape[:-1], -1)
    values = values[..., ::step]
    is_usable = (
        torch.ones_like(values, dtype=torch.bool) if usable is None else usable[..., ::step] > 0
    )
    ordered = values.where(is_usable, math.nan).sort(-1).values
    count = is_usable.sum(-1, keepdim=True)
    places = (count - 1).clamp_min(0) * constant(values.device, values.dtype, fractions)
    below, above = ordered.gather(-1, places.long()), ordered.gather(-1, places.ceil().long())
    return torch.lerp(below, above, places.frac()).where(count > 0, 0)


def covariance(samples: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the covariance of (..., values, samples), with weights of 0 or 1.

    It is taken in float64 on a CPU. Most GPUs are far too slow at that.
    """
    centred = samples.to(torch.float64 if samples.is_cpu else samples.dtype, copy=True)
    if weights is None:
        centred -= centred.mean(-1, keepdim=True)
        return centred @ centred.mT / samples.shape[-1]
    weights = weights.to(centred.dtype)
    count = weights.sum(-1, keepdim=True).clamp_min(1)
    centred = centred.sub_(centred @ weights.mT / count).mul_(weights)
    return centred @ centred.mT / count
