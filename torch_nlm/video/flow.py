"""Optical flow, which says where each cell of one frame lies in another.

A flow is (N, 2, rows, columns). It holds the step across and the step down, in cells.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from .. import ops
from ..core.constants import cached, constant
from .planes import CELL, resized
from .warp import warp

# This fraction of a cell may leave the frame.
_OVERHANG = 0.3


def warped(x: Tensor, flow: Tensor, *, finely: bool = False) -> Tensor:
    """Read the other frame's pixels or cells where the flow leads.

    The interpolation is linear, or with `finely` it is a spline, which keeps fine detail.
    """
    return warp(x, flow, 6 if finely else 2)


def stays_inside(flow: Tensor) -> Tensor:
    """Return (N, 1, rows, columns) values that are one where a cell ends within the other frame."""
    return fits(ops.rows(flow, 1), room(flow))[:, None]


def room(flow: Tensor) -> list[Tensor]:
    """Return how far each cell may move in each direction, as an argument of `fits`."""
    return ops.rows(_room(flow.device, flow.dtype, *flow.shape[2:]), 1)


@ops.pointwise
def fits(step: list[Tensor], room: list[Tensor]) -> Tensor:
    left, right, above, below = room
    return (-step[0] < left) & (step[0] < right) & (-step[1] < above) & (step[1] < below)


@cached
def _room(device: torch.device, dtype: torch.dtype, rows: int, columns: int) -> Tensor:
    lines = (torch.arange(count, device=device, dtype=dtype) for count in (columns, rows))
    left, above = torch.meshgrid(*lines, indexing="xy")
    return torch.stack([left, left.flip(1), above, above.flip(0)])[None] + _OVERHANG


def for_size(flow: Tensor, size: tuple[int, ...]) -> Tensor:
    """Convert a flow to another resolution of the same frames."""
    rows, columns = (length // CELL for length in size)
    factors = constant(flow.device, flow.dtype, (columns / flow.shape[3], rows / flow.shape[2]))
    return resized(flow * factors.view(2, 1, 1), (rows, columns))


def followed_by(first: Tensor, second: Tensor) -> Tensor:
    return first + warped(second, first)


def accumulated(steps: list[Tensor]) -> Iterator[Tensor]:
    """Yield the flow over the first step, over the first two, and so on."""
    return itertools.accumulate(steps, followed_by)


def inverted(flow: Tensor) -> Tensor:
    """Return the flow in the opposite direction, by two fixed-point iterations."""
    back = -flow
    return warped(back, warped(back, back))
