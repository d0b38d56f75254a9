"""TIFF, including OME-TIFF, ImageJ's stacks and GeoTIFF."""

from .reading import read
from .writing import write

__all__ = ["read", "write"]
