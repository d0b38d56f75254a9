"""A seeded simulator of the noise that real pictures have, over scenes of many kinds.

It needs OpenCV and matplotlib, from the ``bench`` extra.
"""

from .cases import KINDS, Case, simulate
from .scenes import Photographs

__all__ = ["KINDS", "Case", "Photographs", "simulate"]
