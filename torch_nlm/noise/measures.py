"""What is measured in each block: its power in bands of frequency, its steps and its moments."""

import functools
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import ops
from ..backends.contract import BlockMeans
from ..core.constants import cached
from ..core.dct import dct_matrix
from .blocks import SIDE

# The bands of a spectrum begin at these radial frequencies, in steps of 1 / 32 cycle per pixel.
BAND_EDGES = (0.5, 2.1, 3.3, 5.1, 7.5, 11.0, 15.0)
BANDS = len(BAND_EDGES)
# The same for a block's quarters, and for its cells, which fit between the strokes of small print.
_QUARTER_EDGES, CELL_EDGES = (0.5, 2.5, 4.5, 7.0), (0.5, 2.1)
CELLS_PER_SIDE = 4
# The bands along one axis, whatever the frequency along the other, begin at these.
AXIS_EDGES = (0, 2, 4, 6, 10)
_LEAST_VARIANCE = 1e-30
# The planes of coefficients, as in csrc/nlm.h; and the one that each spectrum is a mean over.
_WHOLE, _SIZES, _QUARTERS, _CELLS = range(4)
_PLANE_OF_EACH = (_WHOLE, _SIZES, _WHOLE, _WHOLE, _QUARTERS, _CELLS)


class Measures(NamedTuple):
    """Of each block less its mean, along the last axis.

    Attributes:
        power, sizes: The mean square and the mean size of its DCT coefficients, in each band.
            White noise has its variance as the power in each.
        sectors: The power in the middle bands: across, down and diagonal.
        along_axes: The power in the bands along either axis.
        quarters, cells: The power in each of those parts, by band.
        steps: Of pairs of neighbours: the share that differ, by how much, and the square of that.
        moments: Of its values in units of their deviation: the cube, the square with their sign,
            and the size.
    """

    power: Tensor
    sizes: Tensor
    sectors: Tensor
    along_axes: Tensor
    quarters: Tensor
    cells: Tensor
    steps: Tensor
    moments: Tensor


def measure_blocks(blocks: Tensor) -> Measures:
    """Of (..., SIDE, SIDE) blocks."""
    if (fused := _fused(blocks)) is not None:
        return fused
    tables = _tables(blocks.device, blocks.dtype)
    detail = blocks - blocks.mean((-2, -1), keepdim=True)
    whole, quarters, cells = (_transformed(detail, matrix) for matrix in tables.cosines)
    planes = (whole.square(), whole.abs(), quarters.square_(), cells.square_())
    spectra = [planes[i] @ means for i, means in zip(_PLANE_OF_EACH, tables.means, strict=True)]

    steps = torch.cat([detail.diff(dim=axis).flatten(-2) for axis in (-2, -1)], -1).abs_()
    of_steps = [(steps > 0).to(steps.dtype), steps, steps.square()]
    detail = detail.flatten(-2)
    standard = detail * (detail.square().mean(-1, keepdim=True) + _LEAST_VARIANCE).rsqrt()
    size = standard.abs()
    of_values = [standard.square() * standard, standard * size, size]
    means = (torch.stack([each.mean(-1) for each in part], -1) for part in (of_steps, of_values))
    return Measures(*spectra, *means)


def band_powers(blocks: Tensor) -> Tensor:
    """`Measures.power` alone."""
    if (fused := _fused(blocks)) is not None:
        return fused.power
    tables = _tables(blocks.device, blocks.dtype)
    return _transformed(blocks, tables.cosines[0]).square_() @ tables.means[0]


@functools.cache
def band_fractions() -> list[float]:
    """The share of a block's coefficients in each band. The lowest also stands for the mean."""
    counts = _in_bands(SIDE, (0.0, *BAND_EDGES[1:])).sum(0)
    return (counts / SIDE**2).tolist()


def _fused(blocks: Tensor) -> Measures | None:
    tables = _tables(blocks.device, blocks.dtype)
    problem = BlockMeans(blocks, tables.cosines, tables.ends, tables.places)
    if (found := ops.fused.block_measures(problem)) is None:
        return None
    lengths = [means.shape[1] for means in tables.means]
    spectra, in_pixels = found.movedim(0, -1).tensor_split([sum(lengths)], -1)
    return Measures(*spectra.split(lengths, -1), *in_pixels.chunk(2, -1))


def _transformed(blocks: Tensor, matrix: Tensor) -> Tensor:
    """Transposed as well."""
    return ((blocks @ matrix.T).mT @ matrix.T).flatten(-2)


class _Tables(NamedTuple):
    """The DCTs of a block, of its quarters and of its cells; for each spectrum the matrix that
    takes its means over flattened coefficients; and those means again, as the kernel takes them."""

    cosines: Tensor
    means: tuple[Tensor, ...]
    ends: Tensor
    places: Tensor


@cached
def _tables(device: torch.device, dtype: torch.dtype) -> _Tables:
    members = _members()
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    cosines = [
        torch.block_diag(*[dct_matrix(SIDE // parts, like)] * parts)
        for parts in (1, 2, CELLS_PER_SIDE)
    ]
    places = [
        plane * SIDE**2 + np.flatnonzero(column)
        for plane, matrix in zip(_PLANE_OF_EACH, members, strict=True)
        for column in matrix.T
    ]

    def there(table: np.ndarray | Tensor, kind: torch.dtype) -> Tensor:
        return torch.as_tensor(table, dtype=kind, device="cpu").to(device, non_blocking=True)

    return _Tables(
        cosines=there(torch.stack(cosines), dtype),
        means=tuple(there(matrix / matrix.sum(0), dtype) for matrix in members),
        ends=there(np.cumsum([len(each) for each in places]), torch.int64),
        places=there(np.concatenate(places), torch.int64),
    )


@functools.cache
def _members() -> tuple[np.ndarray, ...]:
    """For each spectrum: which coefficients each of its means takes, as (coefficients, means)."""
    rows, columns = _frequencies(SIDE)
    bands = _in_bands(SIDE, BAND_EDGES)
    across, down = 2.5 * rows < columns, 2.5 * columns < rows
    sectors = np.hstack([bands[:, 2:6] & each for each in (across, down, ~(across | down))])
    spans = list(pairwise((*AXIS_EDGES, SIDE)))
    along = [(low <= axis) & (axis < high) for axis in (columns, rows) for low, high in spans]
    along_axes = np.hstack(along) & bands.any(1, keepdims=True)
    parts = _in_parts(2, _QUARTER_EDGES), _in_parts(CELLS_PER_SIDE, CELL_EDGES)
    return bands, bands, sectors, along_axes, *parts


def _frequencies(side: int) -> np.ndarray:
    """(2, coefficients, 1)."""
    return np.indices((side, side)).reshape(2, -1, 1)


def _in_bands(side: int, edges: tuple[float, ...]) -> np.ndarray:
    """(coefficients, bands)."""
    radius, limits = np.hypot(*_frequencies(side)), np.array([*edges, math.inf])
    return (radius >= limits[:-1]) & (radius < limits[1:])


def _in_parts(count: int, edges: tuple[float, ...]) -> np.ndarray:
    """The same for a block that is cut in `count` by `count` parts."""
    side = SIDE // count
    bands = _in_bands(side, edges).reshape(1, side, 1, side, 1, 1, -1)
    # Rows are (part, frequency) on each axis, and columns (part, band).
    own_part = np.eye(count**2, dtype=bool).reshape(count, 1, count, 1, count, count, 1)
    return (bands & own_part).reshape(SIDE**2, -1)
