"""Telling label masks and tables from pictures. Denoising would ruin them."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..core import label_masks
from . import paging
from .paging import Array
from .picture import Picture
from .stack import Stack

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
    def with_data(band: Array, valid: Array | None) -> tuple[Array, Array]:
        is_data = ~stack.is_void(np.moveaxis(band, -1, 0))[0] & ~np.isnan(band).all(-1)
        return band, is_data if valid is None else is_data & (valid[..., 0] != 0)

    valid = itertools.repeat(None) if stack.valid is None else _bands(stack, stack.valid)
    return label_masks.is_mask(map(with_data, _bands(stack, stack.values), valid))


def _bands(stack: Stack, array: Array) -> Iterator[Array]:
    rows = max(16, _BAND_VALUES // (stack.shape[0] * stack.shape[-1]))
    for plane in stack.planes(array):
        for top in range(0, len(plane), rows):
            yield paging.load(plane[top : top + rows + 2])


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
