"""Small steps on (N, C, H, W) planes. N counts the slices of one frame."""

import math

from torch import Tensor
from torch.nn.functional import interpolate, pad

from .. import ops
from ..core.batch import ImageBatch

# A frame's sides are padded to a multiple of this, and motion is found for cells of this side.
CELL = 4


def planes_of(x: Tensor) -> Tensor:
    """View a frame's (1, C, D, H, W) values as planes."""
    return x[0].transpose(0, 1)


def padded(x: Tensor) -> Tensor:
    """Pad to whole cells, by repeating the last row and column."""
    below, beside = (-length % CELL for length in x.shape[2:])
    return pad(x, [0, beside, 0, below], mode="replicate") if below or beside else x


def cropped(planes: Tensor, frame: ImageBatch) -> Tensor:
    """Remove that padding, and restore the frame's axes."""
    height, width = frame.image.shape[3:]
    return planes.transpose(0, 1)[None, ..., :height, :width].contiguous()


def sampling_step(cells: Tensor, count: int) -> int:
    """Return a step through the flattened cells that takes about this many, from all columns."""
    return cells.shape[2] * cells.shape[3] // count | 1


def resized(x: Tensor, size: tuple[int, ...]) -> Tensor:
    return x if x.shape[2:] == size else interpolate(x, size, mode="bilinear")


def halved(x: Tensor) -> Tensor:
    """Average squares of two by two pixels."""
    return resized(x, tuple(max(1, length // 2) for length in x.shape[2:]))


def in_rows(x: Tensor) -> Tensor:
    """View the planes as (N, C, rows of cells, CELL, W)."""
    return x.unflatten(2, (-1, CELL))


def spread(cells: Tensor) -> Tensor:
    """Repeat each cell's value over its pixels, in a shape that broadcasts against `in_rows`."""
    return cells[..., None].expand(*cells.shape, CELL).flatten(3)[:, :, :, None]


def lines(x: Tensor) -> list[Tensor]:
    """Pass each line of the cells' pixels to a pointwise function, whose result goes to
    `across`."""
    return ops.rows(in_rows(x), 3)


def across(x: Tensor) -> Tensor:
    """Average runs as long as a cell along the last axis."""
    return _mean(ops.rows(x.unflatten(-1, (-1, CELL))))


def cell_means(x: Tensor) -> Tensor:
    return across(_mean(lines(x)))


def channel_mean(x: Tensor) -> Tensor:
    return x if x.shape[1] == 1 else x.mean(1, keepdim=True)


_mean = ops.pointwise(ops.mean)


def blurred(x: Tensor, side: int) -> Tensor:
    """Blur with binomial weights on a square of this odd side. The border's pixels are repeated."""
    if (fused := ops.run_fused("blur", image=x.flatten(0, 1), side=side)) is not None:
        return fused.view(x.shape)
    wider = pad(x, [side // 2] * 4, mode="replicate")
    return _binomial(ops.rows(_binomial(ops.rows(wider.unfold(2, side, 1))).unfold(3, side, 1)))


@ops.pointwise
def _binomial(line: list[Tensor]) -> Tensor:
    order = len(line) - 1
    return ops.dot(line, [math.comb(order, tap) / 2**order for tap in range(order + 1)])
