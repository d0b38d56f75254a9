"""Finding out whether the images of a stack show one scene, as bands and slices do."""

import numpy as np
import torch

from ..core.inputs import prepare
from ..core.sampling import even_spans
from ..pipeline import subspace
from . import paging
from .stack import Stack

# This many images are looked at, each in a grid of this many crops by as many, of this side.
_IMAGES, _CROPS, _SIDE = 48, 3, 32
# They show one scene if they are mixtures of no more components than this fraction of them.
_FEW_COMPONENTS = 1 / 3
# Their other components must have this fraction of the first one's variance. Otherwise they repeat
# one picture, as fMRI does, and a faint change in a few pixels would lose nine tenths of its size.
_VARIED = 0.02
# A longer stack is more likely a movie than a spectrum, and its covariance would fill the memory.
_MOST_CHANNELS = 1024
# Slices are unrelated if the detail of their blocks, of this side, correlates by less than this.
_BLOCK, _UNRELATED = 4, 0.15


def joint_axis(stack: Stack) -> int | None:
    """Return the longest axis that counts images, if they gain much from being taken as channels.

    Channels share one mask, so images that may each lack other pixels stay apart.
    """
    shape, has_masks = stack.values.shape, stack.valid is not None or stack.marks_missing_data
    counting = [axis for axis, letter in enumerate(stack.axes) if letter == "N"]
    if not counting or has_masks or stack.shape[0] > 1 or stack.values.dtype.kind == "c":
        return None
    axis = max(counting, key=shape.__getitem__)
    if not subspace.FEWEST_CHANNELS <= shape[axis] <= _MOST_CHANNELS:
        return None
    sample = _sample(stack, axis, slice(None, None, -(-shape[axis] // _IMAGES)))
    is_missing = ~np.isfinite(sample)
    if min(sample.shape) < subspace.FEWEST_CHANNELS or (is_missing != is_missing[0]).any():
        return None
    batch = prepare(torch.tensor(sample), 2)
    weight, *_, components = subspace.find_subspace(batch, None)
    if weight < 1 or not 0 < len(components) <= _FEW_COMPONENTS * len(sample):
        return None
    variances = torch.linalg.eigvalsh(batch.image.flatten(2)[0].cov()).flip(0)
    above_noise = variances[: len(components)] - variances.median()
    return axis if above_noise[1:].sum() > _VARIED * above_noise[0] else None


def has_unrelated_slices(stack: Stack) -> bool:
    """Return whether most slices have clear detail that their neighbours lack.

    ImageJ calls the pages of any stack slices. As a volume, unrelated pictures with different
    levels of noise lose several dB.
    """
    axis = stack.axes.index("Z")
    first = max(stack.values.shape[axis] - _IMAGES, 0) // 2
    sample = torch.tensor(_sample(stack, axis, slice(first, first + _IMAGES)))
    if min(sample.shape[1:]) < 4 * _BLOCK:
        return False
    slices = prepare(sample[:, None], 2).image[:, 0]
    noise = slices.diff(dim=2).diff(dim=3).square().mean((1, 2, 3)) / (2 * _BLOCK**2)
    detail = torch.nn.functional.avg_pool2d(slices, _BLOCK).diff(dim=3).flatten(1)
    clear = (detail.square().mean(1) - 2 * noise).clamp_min(0).sqrt()
    shared, most = (detail[1:] * detail[:-1]).mean(1), clear[1:] * clear[:-1]
    return bool(((most > 0) & (shared < _UNRELATED * most)).double().mean() > 0.5)


def _sample(stack: Stack, axis: int, images: slice) -> paging.Array:
    """Return (images, H, W) mosaics of real numbers, from the middle of every other axis."""
    kept = (axis, stack.axes.index("Y"), stack.axes.index("X"))
    values = np.moveaxis(stack.values, kept, (0, 1, 2))
    planes = values[(..., *(length // 2 for length in values.shape[3:]))][images]
    rows, columns = (even_spans(length, _CROPS, _SIDE) for length in planes.shape[1:])
    crops = [[paging.load(planes[:, row, column]) for column in columns] for row in rows]
    return np.block(crops).real.astype(float)
