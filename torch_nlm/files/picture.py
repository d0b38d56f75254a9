"""A file's contents, in a form that every format can read into and write from."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EXIF_PREFIX = b"Exif\0\0"


class BadFile(Exception):
    """A file can't be read, or its contents can't be written in the format asked for."""


class ReadOptions(NamedTuple):
    max_pixels: int
    spatial_dims: int | None

    def admit(self, *shapes: tuple[int, ...]) -> None:
        """Refuse what a header declares before any of it is decoded."""
        if (pixels := sum(math.prod(map(int, shape)) for shape in shapes)) > self.max_pixels:
            raise BadFile(
                f"it declares {pixels:,} pixels, over the limit of {self.max_pixels:,}; "
                "raise that with --max-pixels"
            )


@dataclass
class Page:
    """Images of one shape.

    Attributes:
        data: (N, C, H, W) or (N, C, D, H, W): the values to denoise.
        alpha: (N, 1, ...): carried through. Fully transparent pixels are masked.
        colour: ``"grey"``, ``"rgb"``, ``"cmyk"`` or ``"other"``.
        source: What the format that read it needs to write it back alike.
    """

    data: Array
    alpha: Array | None = None
    colour: str = "other"
    source: Any = None

    @classmethod
    def from_pixels(cls, pixels: Array, has_alpha: bool, colour: str | None = None) -> "Page":
        """From (H, W) or (H, W, samples), with any alpha last."""
        planes = np.moveaxis(np.atleast_3d(pixels), -1, 0)[None]
        data, alpha = (planes[:, :-1], planes[:, -1:]) if has_alpha else (planes, None)
        return cls(data, alpha, colour or {1: "grey", 3: "rgb"}.get(data.shape[1], "other"))

    def samples(self) -> Array:
        """(N, samples, ...), with any alpha last."""
        return self.data if self.alpha is None else np.concatenate([self.data, self.alpha], 1)

    def pixels(self) -> Array:
        """The first image as (H, W) or (H, W, samples)."""
        planes = self.samples()[0]
        return (planes[0] if len(planes) == 1 else np.moveaxis(planes, 0, -1)).copy()


@dataclass
class Picture:
    """`format` read it, and only that format understands `source` here and in the pages."""

    format: str
    pages: list[Page] = field(default_factory=list)
    icc: bytes | None = None
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    source: Any = None

    def __post_init__(self) -> None:
        if self.exif and not self.exif.startswith(EXIF_PREFIX):
            self.exif = EXIF_PREFIX + self.exif

    def only_page(
        self, target: str, types: tuple[str, ...], colours: tuple[str, ...], *, alpha: bool = True
    ) -> Page:
        """The one image, if the target format can hold all of it."""
        page = self.pages[0]
        lost = None
        if len(self.pages) > 1 or len(page.data) > 1 or page.data.ndim > 4:
            lost = "several pages or slices"
        elif page.data.dtype.name not in types:
            lost = f"{page.data.dtype.name} values"
        elif page.colour not in colours:
            lost = f"{page.data.shape[1]} channels of this kind"
        elif page.alpha is not None and not alpha:
            lost = "transparency"
        if lost:
            raise BadFile(f"{target} can't hold {lost}; write it in its own format, or as TIFF")
        return page
