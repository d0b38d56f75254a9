"""A seeded simulator of the noise that real pictures have, over scenes of many kinds.

It needs OpenCV and matplotlib, from the ``bench`` extra.
"""

from .cases import COMMON_KINDS, KINDS, SPECIAL_KINDS, Case, simulate
from .scenes import Photographs

__all__ = ["COMMON_KINDS", "KINDS", "SPECIAL_KINDS", "Case", "Photographs", "simulate"]
