"""What a job passes to the code for video files, and what it gets back."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from torch import Tensor

LOSSLESS = "lossless"


class Fit(NamedTuple):
    """What a fit's samples were. `peak` is within a factor of two below their largest value."""

    channels: int
    data_range: float
    peak: float


class Denoiser(NamedTuple):
    """`denoise` takes a clip's frames, and whether they are pictures that the `fit` applies to."""

    denoise: Callable[[Iterable[Tensor], bool], Iterator[Tensor]]
    fit: Fit | None


class Told(NamedTuple):
    """As the fields of a `FileResult`."""

    warnings: list[str]
    changes: list[str]


class Codec(NamedTuple):
    """The encoder that the user chose, if any, and options for it."""

    name: str | None
    options: dict[str, str]
