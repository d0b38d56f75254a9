"""Telling a label mask from a picture by its values."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A mask is made of regions: most pixels equal all their neighbours, and of those on a boundary
# hardly any equal none. Noise leaves many such lone pixels, however little of the frame it covers.
_LEAST_INSIDE, _MOST_LONE = 0.5, 0.03
# With this many lone pixels too many, there is no need to look further.
_PLAINLY_LONE = 1000


def is_mask(bands: Iterable[tuple[NDArray[Any], NDArray[Any]]]) -> bool:
    """Whether an image has only regions of one value each, or only two values.

    Args:
        bands: Runs of the image's rows as (H, W, C), each with an (H, W) array that is False where
            data is missing.
    """
    pixels = boundary = lone = 0
    values: set[bytes] = set()
    for band, is_data in bands:
        if len(values) <= 2:
            values |= _first_values(band[is_data], 3)
        equal = _equal_neighbours(band)
        pixels += equal.size
        boundary += int(np.count_nonzero(equal < 8))
        lone += int(np.count_nonzero(equal == 0))
        if len(values) > 2 and lone > _MOST_LONE * boundary + _PLAINLY_LONE:
            return False
    has_regions = boundary <= (1 - _LEAST_INSIDE) * pixels and lone <= _MOST_LONE * boundary
    return len(values) <= 2 or (has_regions and pixels > 0)


def _first_values(pixels: NDArray[Any], count: int) -> set[bytes]:
    left, found = np.ascontiguousarray(pixels), set[bytes]()
    while len(left) and len(found) < count:
        found.add(left[0].tobytes())
        left = left[(left.view(np.uint8) != left[0].view(np.uint8)).any(-1)]
    return found


def _equal_neighbours(band: NDArray[Any]) -> NDArray[Any]:
    """Return how many of its eight neighbours each inner pixel equals."""
    band = band if band.dtype.kind in "iu" else np.nan_to_num(band, nan=np.inf)
    centre = band[1:-1, 1:-1]
    height, width, _ = centre.shape
    count = np.full((height, width), -1, np.int8)
    for row, column in np.ndindex(3, 3):
        count += (band[row : row + height, column : column + width] == centre).all(-1)
    return count
