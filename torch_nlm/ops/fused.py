"""Kernels that each do a whole step of the one call. See csrc/nlm.h.

They have no derivatives, and no graph can hold them. So each gives None wherever it can't stand in
for its caller's tensor code, which is the step's definition.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import backends
from ..backends.contract import (
    BLOCK_MOMENTS,
    BLOCK_SIDE,
    Band,
    Blending,
    BlockMeans,
    OutlierSearch,
    PatchMeans,
    PixelMeans,
    is_map,
)
from .pointwise import can_fuse
from .registry import expect


def patch_means(problem: PatchMeans) -> Tensor | None:
    """(members + 1, B, C, ...)."""
    image, basis = problem.image, problem.basis
    if not _takes(problem) or is_map(problem.sigma):
        return None
    expect("valid", problem.valid, image[:, :1].shape, image)
    expect("basis", basis, (len(image), *basis.shape[1:3], 1, *[basis.shape[-1]] * 2), image)
    problem = problem._replace(sigma=_level(problem.sigma, image))
    out = image.new_empty(len(problem.searches) + 1, *image.shape)
    return out if backends.select(out.device).average_patches(problem, out) else None


def pixel_means(problem: PixelMeans) -> Tensor | None:
    """(passes, B, C, ...)."""
    values = problem.values
    if not _takes(problem):
        return None
    expect("valid", problem.valid, values[:, :1].shape, values)
    problem = problem._replace(sigma=_level(problem.sigma, values))
    out = values.new_empty(len(problem.passes), *values.shape)
    return out if backends.select(out.device).average_pixels(problem, out) else None


def blended(problem: Blending) -> Tensor | None:
    image, outputs = problem.image, problem.outputs
    if not _takes([*problem, *outputs]):
        return None
    for output in (problem.pilot, *outputs):
        expect("a member", output, image.shape, image)
    shape = (*image.shape[:2], len(problem.classes), len(outputs) + 2)
    problem = problem._replace(
        sigma=_level(problem.sigma, image), weights=problem.weights.expand(shape)
    )
    out = image.new_empty(image.shape)
    return out if backends.select(out.device).blend(problem, out) else None


def without_outliers(problem: OutlierSearch) -> Tensor | None:
    """(B, 1, ...): one for the pixels that are valid and no outlier."""
    image, factor = problem.image, problem.factor
    if not _takes(problem):
        return None
    out = image.new_empty(image[:, :1].shape)
    expect("valid", problem.valid, out.shape, image)
    expect("skew", problem.skew, image.shape[:2], image)
    for knots in (problem.brightness, problem.variance):
        expect("the law", knots, (*image.shape[:2], problem.variance.shape[-1]), image)
    problem = problem._replace(factor=None if factor is None else factor.expand_as(image))
    return out if backends.select(out.device).find_outliers(problem, out) else None


def block_measures(problem: BlockMeans) -> Tensor | None:
    """(measures, ...), of (..., side, side) blocks."""
    blocks, square = problem.blocks, (BLOCK_SIDE, BLOCK_SIDE)
    if not _takes([blocks, problem.cosines]):
        return None
    expect("blocks", blocks, (*blocks.shape[:-2], *square), blocks)
    expect("cosines", problem.cosines, (3, *square), blocks)
    out = blocks.new_empty(len(problem.ends) + BLOCK_MOMENTS, *blocks.shape[:-2])
    return out if backends.select(out.device).measure_blocks(problem, out) else None


def halved(image: Tensor) -> Tensor | None:
    if not _takes([image]):
        return None
    out = image.new_empty(_half_shape(image))
    return out if backends.select(out.device).halve(image, out) else None


def faded_band(problem: Band, *, overwrites: bool = False) -> Tensor | None:
    """With `overwrites`, which needs a limit of zero, it may take the picture's memory."""
    picture = problem.picture
    if not _takes(problem) or problem.variance.shape[1] > 1:
        return None
    for half in (problem.smaller, problem.coarser):
        expect("a halved picture", half, _half_shape(picture), picture)
    expect("blur", problem.blur, (len(picture), 1, 1, 1, 1), picture)
    problem = problem._replace(variance=_level(problem.variance, picture))
    out = picture if overwrites and picture.is_contiguous() else picture.new_empty(picture.shape)
    return out if backends.select(out.device).fade_band(problem, out) else None


def mirrored_projection(image: Tensor, basis: Tensor) -> Tensor | None:
    """As `project` makes of the image once it is mirrored, for a patch with odd sides."""
    if not _takes([image, basis]):
        return None
    expect("basis", basis, (len(image), basis.shape[1], image.shape[1], *basis.shape[3:]), image)
    out = image.new_empty(len(image), basis.shape[1], *image.shape[2:])
    return out if backends.select(out.device).project_mirrored(image, basis, out) else None


def _takes(arguments: Sequence[Any]) -> bool:
    tensors = [each for each in arguments if isinstance(each, Tensor)]
    return can_fuse(tensors) and all(each.numel() for each in tensors)


def _level(level: Tensor, like: Tensor) -> Tensor:
    """With one number for each image, or for each pixel."""
    size = like.shape[2:] if is_map(level) else (1, 1, 1)
    return level.expand(len(like), 1, *size)


def _half_shape(x: Tensor) -> tuple[int, ...]:
    return (*x.shape[:3], *((n + 1) // 2 for n in x.shape[3:]))
