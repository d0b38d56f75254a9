"""What is measured in a block: its spectrum, how evenly it is filled, and its distribution."""

import functools
import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import ops
from ..core.constants import cached
from ..core.dct import dct_matrix
from .blocks import SIDE

# The bands of a spectrum begin at these radial frequencies, in steps of 1 / 32 cycle per pixel.
BAND_EDGES = (0.5, 2.1, 3.3, 5.1, 7.5, 11.0, 15.0)
BANDS = len(BAND_EDGES)
# These are the bands of a block's quarters, and of its cells, which fit between the strokes of
# small print.
_QUARTER_EDGES, CELL_EDGES = (0.5, 2.5, 4.5, 7.0), (0.5, 2.1)
CELLS_PER_SIDE = 4
# The bands along one axis, whatever the frequency along the other, begin at these.
AXIS_EDGES = (0, 2, 4, 6, 10)
_LEAST_VARIANCE = 1e-30
# These are the planes of coefficients, as in csrc/nlm.h, and the plane that each spectrum averages.
_WHOLE, _SIZES, _QUARTERS, _CELLS = range(4)
_PLANE_OF_EACH = (_WHOLE, _SIZES, _WHOLE, _WHOLE, _QUARTERS, _CELLS)


class Measures(NamedTuple):
    """What is measured in each block after its mean is removed. Each field has several rows.

    Attributes:
        power, sizes: The mean square and the mean magnitude of its DCT coefficients, in each band.
            White noise has its variance as the power in each.
        sectors: The power in the middle bands: across, down and diagonal.
        along_axes: The power in the bands along either axis.
        quarters, cells: The power in each of those parts, by band.
        steps: The fraction of neighbours that differ, their mean difference, and its mean square.
        moments: The means of the standardised values' cube, signed square and magnitude.
    """

    power: Any
    sizes: Any
    sectors: Any
    along_axes: Any
    quarters: Any
    cells: Any
    steps: Any
    moments: Any

    @classmethod
    def of(cls, rows: Any) -> "Measures":
        """Split the result of `measure_blocks`, or a list of its rows."""
        return cls(*[rows[start:stop] for start, stop in _SPANS])


def measure_blocks(blocks: Tensor) -> Tensor:
    """Measure (..., SIDE, SIDE) blocks. The first axis of the result has the rows of `Measures`."""
    tables = _tables(blocks.device, blocks.dtype)
    lists = {"cosines": tables.cosines, "ends": tables.ends, "places": tables.places}
    if (
        fused := ops.run_fused("measure_blocks", blocks=blocks.flatten(0, -3), **lists)
    ) is not None:
        return fused.unflatten(1, blocks.shape[:-2])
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
    means = [each.mean(-1, keepdim=True) for each in (*of_steps, *of_values)]
    return torch.cat([*spectra, *means], -1).movedim(-1, 0)


def _transformed(blocks: Tensor, matrix: Tensor) -> Tensor:
    """Transform both axes of each block, and transpose it."""
    return ((blocks @ matrix.T).mT @ matrix.T).flatten(-2)


class _Tables(NamedTuple):
    """`cosines` are the DCTs of a block, of its quarters and of its cells.

    Each of `means` averages flattened coefficients into one spectrum. `ends` and `places` list the
    same means for the kernel.
    """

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
    """Return a (coefficients, means) matrix for each spectrum, which says what each mean
    includes."""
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
    """Return the (2, coefficients, 1) frequencies of a flattened block."""
    return np.indices((side, side)).reshape(2, -1, 1)


def _in_bands(side: int, edges: tuple[float, ...]) -> np.ndarray:
    """Return a (coefficients, bands) matrix that says which band holds each coefficient."""
    radius, limits = np.hypot(*_frequencies(side)), np.array([*edges, math.inf])
    return (radius >= limits[:-1]) & (radius < limits[1:])


# The fraction of a block's coefficients in each band. The lowest band also stands for the mean.
BAND_FRACTIONS = (_in_bands(SIDE, (0.0, *BAND_EDGES[1:])).sum(0) / SIDE**2).tolist()


def _in_parts(count: int, edges: tuple[float, ...]) -> np.ndarray:
    """Do the same for a block that is cut into `count` by `count` parts."""
    side = SIDE // count
    bands = _in_bands(side, edges).reshape(1, side, 1, side, 1, 1, -1)
    # Rows are (part, frequency) on each axis, and columns (part, band).
    own_part = np.eye(count**2, dtype=bool).reshape(count, 1, count, 1, count, count, 1)
    return (bands & own_part).reshape(SIDE**2, -1)


_SPANS = list(pairwise(np.cumsum([0, *(each.shape[1] for each in _members()), 3, 3]).tolist()))
