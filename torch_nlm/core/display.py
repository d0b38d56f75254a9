"""Showing (C, H, W) NumPy values of any type and range as 8-bit pixels."""

import io
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

Array = NDArray[Any]
# These are the values that are shown as black and as white.
Window = tuple[float, float]

_SAMPLE, _PERCENTILES = 2**14, (0.1, 99.9)
# An image is shown on the whole range of its type if it fills at least this fraction of that.
_FILLED = 0.5
# What was removed is shown over this many of its standard deviations either way.
_DEVIATIONS = 3


def window_of(values: Array, data_range: float) -> Window:
    """Return the range from black to white, or the values' own if they would hardly show in it."""
    low, high = _percentiles(values, _PERCENTILES)
    is_inside = low > -_FILLED * data_range and high < (1 + _FILLED) * data_range
    if is_inside and (high - low > _FILLED * data_range or high == low):
        return 0, data_range
    return (low, high) if high > low else (min(low, 0), max(high, 0))


def window_of_removed(removed: Array) -> Window:
    """Return a range around zero, which a few outliers don't widen."""
    typical, largest = _percentiles(abs(removed), (68.3, 100))
    limit = _DEVIATIONS * typical or largest or 1
    return -limit, limit


def _percentiles(values: Array, percents: tuple[float, float]) -> Window:
    sample = values.reshape(-1)[:: values.size // _SAMPLE | 1].astype(np.float64)
    sample = np.sort(sample[np.isfinite(sample)])
    if not len(sample):
        return 0, 0
    low, high = (float(sample[round(each / 100 * (len(sample) - 1))]) for each in percents)
    return low, high


def as_bytes(values: Array, window: Window) -> Array:
    """Return (H, W, 3) colours for three channels, and otherwise the first channel in grey.

    NaN is shown as zero is.
    """
    low, high = window
    planes = np.moveaxis(values, 0, -1) if len(values) == 3 else values[0]
    planes = np.where(np.isnan(planes), 0, planes)
    return np.rint((planes.clip(low, high) - low) * (255 / (high - low))).astype(np.uint8)


def encoded(pixels: Array, format: str) -> bytes:
    settings = {"compress_level": 1} if format == "png" else {"quality": 85, "subsampling": 0}
    Image.fromarray(pixels).save(file := io.BytesIO(), format, **settings)
    return file.getvalue()
