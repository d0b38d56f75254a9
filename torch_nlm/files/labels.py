"""Telling label masks and tables from pictures. Denoising would ruin them."""

import itertools
from collections.abc import Iterator

import numpy as np

from . import paging
from .paging import Array
from .picture import Picture
from .stack import Stack

# A mask is made of regions: most pixels equal all their neighbours, and of those on a boundary
# hardly any equal none. Noise leaves many such lone pixels, however little of the frame it covers.
_LEAST_INSIDE, _MOST_LONE = 0.5, 0.03
# With this many lone pixels too many, there is no need to look further.
_PLAINLY_LONE = 1000
_BAND_VALUES = 2**18

# A table has fewer columns than this, or as few rows.
_NARROWEST = 8
# Or its rows and columns come in no order, and it is this much longer than wide, or neighbouring
# columns differ by this much in log deviation.
_LONG, _UNRELATED = 3, 0.4
_ROWS_SEEN, _ROWS_IN_RUN = 1024, 4
# Rows are in no order if means of runs of them vary as by chance, to this many standard errors.
_BY_CHANCE = 4


def kind_of(picture: Picture, stack: Stack) -> str | None:
    """What it holds, if that is no picture. Nobody keeps labels as JPEG, whose flat blocks look
    like some."""
    if stack.holds_labels:
        return "labels, as it declares"
    if picture.format == "jpeg":
        return None
    is_bare_matrix = picture.format == "npy" and stack.values.ndim == 2
    if is_bare_matrix and is_table(stack.arranged(stack.values)[0]):
        return "a table"
    return "a label mask or flat colours" if is_mask(stack) else None


def is_mask(stack: Stack) -> bool:
    """Whether it clearly is one: it has only regions of one value each, or only two values
    besides what marks missing data."""
    pixels = boundary = lone = 0
    values: set[bytes] = set()
    valid = itertools.repeat(None) if stack.valid is None else _bands(stack, stack.valid)
    for band, is_valid in zip(_bands(stack, stack.values), valid, strict=False):
        if len(values) <= 2:
            is_data = ~stack.is_void(np.moveaxis(band, -1, 0))[0] & ~np.isnan(band).all(-1)
            is_data &= True if is_valid is None else is_valid[..., 0] != 0
            values |= _first_values(band[is_data], 3)
        equal = _equal_neighbours(band)
        pixels += equal.size
        boundary += int(np.count_nonzero(equal < 8))
        lone += int(np.count_nonzero(equal == 0))
        if len(values) > 2 and lone > _MOST_LONE * boundary + _PLAINLY_LONE:
            return False
    has_regions = boundary <= (1 - _LEAST_INSIDE) * pixels and lone <= _MOST_LONE * boundary
    return len(values) <= 2 or (has_regions and pixels > 0)


def _bands(stack: Stack, array: Array) -> Iterator[Array]:
    rows = max(16, _BAND_VALUES // (stack.shape[0] * stack.shape[-1]))
    for plane in stack.planes(array):
        for top in range(0, len(plane), rows):
            yield paging.load(plane[top : top + rows + 2])


def _first_values(pixels: Array, count: int) -> set[bytes]:
    left, found = np.ascontiguousarray(pixels), set[bytes]()
    while len(left) and len(found) < count:
        found.add(left[0].tobytes())
        left = left[(left.view(np.uint8) != left[0].view(np.uint8)).any(-1)]
    return found


def _equal_neighbours(band: Array) -> Array:
    """How many of its eight each inner pixel has."""
    band = band if band.dtype.kind in "iu" else np.nan_to_num(band, nan=np.inf)
    centre = band[1:-1, 1:-1]
    height, width, _ = centre.shape
    count = np.full((height, width), -1, np.int8)
    for row, column in np.ndindex(3, 3):
        count += (band[row : row + height, column : column + width] == centre).all(-1)
    return count


def is_table(array: Array) -> bool:
    """Whether a bare 2-D array clearly holds records, such as boxes or features."""
    if min(array.shape) < _NARROWEST:
        return True
    count = min(len(array), _ROWS_SEEN) // _ROWS_IN_RUN * _ROWS_IN_RUN
    first = (len(array) - count) // 2
    rows = paging.load(array[first : first + count]).real.astype(np.float64)
    rows = rows[:, np.isfinite(rows).all(0)]
    rows = rows[:, rows.std(0) > 0]
    if rows.shape[1] < 2:
        return False
    means, deviations = rows.mean(0), rows.std(0)
    runs = ((rows - means) / deviations).reshape(-1, _ROWS_IN_RUN, rows.shape[1]).mean(1)
    if _ROWS_IN_RUN * np.mean(runs**2) > 1 + _BY_CHANCE * np.sqrt(2 / runs.size):
        return False
    if np.mean(np.diff(means) ** 2) < means.var():  # half of what chance gives
        return False
    is_long = len(array) >= _LONG * array.shape[1]
    step = np.median(abs(np.diff(np.log(deviations))))
    return is_long or bool(step > _UNRELATED + 2 / np.sqrt(count))
