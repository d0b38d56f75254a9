"""A seeded simulator of the noise that real pictures have, over scenes of many kinds.

It needs OpenCV, SciPy, PyAV and matplotlib, from the ``bench`` extra.
"""

from .cases import COMMON_KINDS, KINDS, SPECIAL_KINDS, WIDE_KINDS, Case, simulate, simulate_volume
from .scenes import Photographs

__all__ = [
    "COMMON_KINDS",
    "KINDS",
    "SPECIAL_KINDS",
    "WIDE_KINDS",
    "Case",
    "Photographs",
    "simulate",
    "simulate_volume",
]
