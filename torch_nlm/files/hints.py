"""Noticing a stack whose images would do much better together, as channels."""

import numpy as np
import torch

from ..core.inputs import prepare
from ..pipeline import subspace
from . import paging
from .stack import Stack

# So many of its images are looked at, each in a square of this side at its middle.
_IMAGES, _SIDE = 48, 64
# They gain much if they are mixtures of no more components than this share of them.
_FEW_COMPONENTS = 1 / 3


def joint_axis(stack: Stack) -> str | None:
    """What to tell the user, if anything. The longest axis that counts images is tried."""
    long = [at for at, n in enumerate(stack.values.shape) if stack.axes[at] == "N" and n > 1]
    if not long or stack.shape[0] > 1 or stack.values.dtype.kind == "c" or stack.is_video:
        return None
    axis = max(long, key=stack.values.shape.__getitem__)
    index = [_sampled(letter, n) for letter, n in zip(stack.axes, stack.values.shape, strict=True)]
    count = stack.values.shape[axis]
    index[axis] = slice(0, count, -(-count // _IMAGES))
    kept = (axis, stack.axes.index("Y"), stack.axes.index("X"))
    sample = np.moveaxis(paging.load(stack.values[tuple(index)]), kept, (0, 1, 2))
    planes = sample.reshape(sample.shape[:3])
    if min(planes.shape) < subspace.FEWEST_CHANNELS:
        return None
    fraction, *_, components = subspace.find_subspace(
        prepare(torch.tensor(planes.astype(float)), 2), None
    )
    if fraction < 1 or len(components) > _FEW_COMPONENTS * len(planes):
        return None
    number = axis if stack.numbering is None else stack.numbering[axis]
    return f"its {count} images have much in common, and do better with --channel-axis {number}"


def _sampled(letter: str, length: int) -> slice:
    side = _SIDE if letter in "YX" else 1
    return slice(max(length - side, 0) // 2, (length + side) // 2)
