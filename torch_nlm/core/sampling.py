"""Samples of an image's patches, and their statistics."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .. import ops
from .checks import Size3
from .constants import constant, remembered
from .frame import Frame
from .sliding import POINT, SPACE

_GOLDEN_RATIO = 0.6180339887498949
# By spatial axes: the side of a mosaic's crops, and the fewest and most of them along an axis.
_MOSAICS = {2: (48, 3, 9), 3: (16, 2, 3)}
# Glare lies so many times the range between these quantiles beyond it.
_GLARE_RANGES, _USUAL_RANGE, _GLARE_SAMPLE = 4.0, (0.02, 0.98), 2**9


def _spread(positions: int, count: int, device: torch.device) -> Tensor:
    """About `count` of range(positions): even but unperiodic, and the same when reversed."""
    if count >= positions:
        return torch.arange(positions, device=device)
    half = (count + 1) // 2
    steps = torch.arange(half, device=ops.float64_device(device), dtype=torch.float64)
    jitter = (steps * _GOLDEN_RATIO + 0.5) % 1
    first = ((steps + jitter) * (positions / (2 * half))).long().to(device)
    return torch.cat([first, positions - 1 - first.flip(0)])


@remembered
def _spread_patches(device: torch.device, positions: int, count: int, side: int) -> Tensor:
    """Along an axis: each patch's first pixel, then each one's second, and so on."""
    starts = _spread(positions, count, device)
    return (torch.arange(side, device=device)[:, None] + starts).flatten()


@remembered
def _crops(device: torch.device, length: int, count: int, side: int) -> Tensor:
    """The pixels of crops that lie evenly along an axis."""
    middles = (torch.arange(count, device=device) * 2 + 1) * length // (2 * count)
    return (middles[:, None] - side // 2 + torch.arange(side, device=device)).flatten()


def _select(x: Tensor, axis: int, index: Tensor) -> Tensor:
    """By whichever way is quicker on that axis."""
    if axis == 4:
        return x.gather(4, index.expand(*x.shape[:4], -1))
    return x.index_select(axis, index)


def sample_patches(x: Tensor, patch: Size3, count: int) -> Tensor:
    """About `count` of the patches that fit, as (B, C, patch values, patches).

    They lie on a grid that flips and transposes with the image, so what is learnt from them does.
    """
    positions = [n - side + 1 for n, side in zip(x.shape[2:], patch, strict=True)]
    if patch[0] == 1:  # the slices may be separate pictures, so many of them get a say
        slices = _along_each([positions[0], positions[1] * positions[2]], count)
        in_plane = _along_each(positions[1:], count / min(slices, positions[0]))
        wanted = (slices, in_plane, in_plane)
    else:
        wanted = (_along_each(positions, count),) * 3
    for axis, side, n, along in zip(SPACE, patch, positions, wanted, strict=True):
        if x.shape[axis] > 1:
            x = _select(x, axis, _spread_patches(x.device, n, max(1, round(along)), side))
    x = x.unflatten(4, (patch[2], -1)).unflatten(3, (patch[1], -1)).unflatten(2, (patch[0], -1))
    return x.permute(0, 1, 2, 4, 6, 3, 5, 7).flatten(5).flatten(2, 4)


def _along_each(lengths: list[int], count: float) -> float:
    """How many places to take along each axis, or all of a shorter one's, for `count` in all."""
    for done, n in enumerate(sorted(lengths)):
        wanted = count ** (1 / (len(lengths) - done))
        if n > wanted:
            break
        count /= n
    return wanted


def sample_pixels(x: Tensor, most: int) -> Tensor:
    """(B, C, n), without a gradient. Of a small image, an eighth."""
    return sample_patches(x.detach(), POINT, min(most, x[0, 0].numel() // 8 + 1))[:, :, 0]


def without_glare(frame: Frame) -> Frame:
    """To learn from: with values clamped that lie so far out that a few would decide all."""
    image = frame.image.detach()
    return frame.with_image(_clamped(image, *_usual_range(image).unbind(-1)))


_usual_range = ops.opaque(
    "usual_range(Tensor image) -> Tensor",
    lambda image: image.new_empty(*image.shape[:2], len(_USUAL_RANGE)),
    lambda image: quantiles(sample_pixels(image, _GLARE_SAMPLE), _USUAL_RANGE),
)


@ops.pointwise
def _clamped(image: Tensor, low: Tensor, high: Tensor) -> Tensor:
    margin = _GLARE_RANGES * (high - low)
    return torch.where(margin > 0, image.clamp(low - margin, high + margin), image)


def mosaic(frame: Frame) -> Frame:
    """A smaller frame, pieced together from crops that lie evenly over this one. A frame that is
    small already is returned itself."""
    size, (side, fewest, most) = frame.image.shape[2:], _MOSAICS[frame.dims]
    if torch.compiler.is_compiling() or math.prod(size) <= 2 * (fewest * side) ** frame.dims:
        return frame
    indices = {}
    for axis, length in zip(SPACE, size, strict=True):
        count = min(max(fewest, length // (3 * side)), most)
        if length > count * side:
            indices[axis] = _crops(frame.image.device, length, count, side)

    def pieced(x: Tensor) -> Tensor:
        for axis, index in indices.items():
            x = _select(x, axis, index) if x.shape[axis] > 1 else x
        return x

    valid = None if frame.valid is None else pieced(frame.valid)
    return replace(
        frame, image=pieced(frame.image), sigma=pieced(frame.noise), valid=valid, cropped_from=None
    )


def quantiles(values: Tensor, shares: tuple[float, ...], usable: Tensor | None = None) -> Tensor:
    """Along the last axis, as `torch.quantile` gives them, of the values where `usable` isn't
    zero; zero if it is everywhere. By sorting, which a GPU can do deterministically."""
    if usable is None:
        ordered, last = values.sort(-1).values, values.shape[-1] - 1
        return torch.stack([_at_rank(ordered, share * last) for share in shares], -1)
    is_usable = usable > 0
    ordered = values.where(is_usable, torch.finfo(values.dtype).max).sort(-1).values
    count = is_usable.sum(-1, keepdim=True)
    places = (count - 1).clamp_min(0) * constant(values.device, values.dtype, shares)
    below, above = ordered.gather(-1, places.long()), ordered.gather(-1, places.ceil().long())
    return torch.lerp(below, above, places.frac()) * (count > 0)


def _at_rank(ordered: Tensor, rank: float) -> Tensor:
    below, above = math.floor(rank), math.ceil(rank)
    return torch.lerp(ordered[..., below], ordered[..., above], rank - below)


def covariance(samples: Tensor, weights: Tensor | None = None) -> Tensor:
    """The covariance of (..., values, samples), with weights of 0 or 1. In float64 on a CPU; most
    GPUs are far too slow at that."""
    centred = samples.to(torch.float64 if samples.is_cpu else samples.dtype, copy=True)
    if weights is None:
        centred -= centred.mean(-1, keepdim=True)
        return centred @ centred.mT / samples.shape[-1]
    weights = weights.to(centred.dtype)
    count = weights.sum(-1, keepdim=True).clamp_min(1)
    centred = centred.sub_(centred @ weights.mT / count).mul_(weights)
    return centred @ centred.mT / count
