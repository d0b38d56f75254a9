"""Telling whether decoded frames are those that were encoded, without keeping them."""

import array
import zlib

import av
import numpy as np

from . import planes

# After lossy coding, the means of the frames' quarters differ by less than this, on average. It is
# a fraction of white. A wrong range or swapped planes differ by more.
_TOLERANCE = 0.03


class Checksum:
    """A checksum of all the values, and the mean of each quarter of each plane."""

    def __init__(self) -> None:
        self._exact, self._means = 0, array.array("f")

    def add(self, frame: av.VideoFrame) -> None:
        """The frame must have a planar format."""
        every = planes.arrays(frame, with_alpha=True)
        white = planes.white_of(frame)
        for plane in every:
            self._exact = zlib.crc32(np.ascontiguousarray(plane).data, self._exact)
            quarters = (q for half in np.array_split(plane, 2) for q in np.array_split(half, 2, 1))
            self._means.extend(
                quarter.mean() / white if quarter.size else 0 for quarter in quarters
            )
        self._planes = len(every)

    def matches(self, other: "Checksum", *, is_lossless: bool) -> bool:
        if is_lossless or len(self._means) != len(other._means):
            return self._exact == other._exact
        errors = abs(np.subtract(self._means, other._means)).reshape(-1, self._planes, 4)
        return bool(errors.mean((0, 2)).max() < _TOLERANCE)
