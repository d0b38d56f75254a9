"""What every backend computes. csrc/nlm.h has the definitions and the shapes.

Tensors here have the axes (batch, channel, depth, height, width).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from .formula import Formula

# Every match of a group that is empty.
NO_MATCH = 2**62
MAX_PATCH = 63
MAX_MEMBERS = 8
MAX_STAGES = 64
MAX_PASSES = 4
MAX_WINDOW = 2**22
MAX_GROUP = 1024
MAX_AXIS = 2**29
BLOCK_SIDE, BLOCK_MOMENTS = 16, 6

Sides = Sequence[int]


def is_map(level: Tensor) -> bool:
    """Whether it differs from pixel to pixel."""
    return level.shape[2:].numel() > 1


class Window(NamedTuple):
    """The inputs of the windowed op."""

    values: Tensor
    guide: Tensor
    decay: Tensor
    valid: Tensor | None
    patch: Sides
    taps: Sequence[Sequence[float]]
    searches: Sequence[Sides]
    aggregate: Sides


class Sums(NamedTuple):
    """Its outputs, with axes (batch, member, channel or 1, ...). Unwanted ones have no channel.

    `differences` is the weighted sum of the other pixels' differences from a pixel, and `weight`
    the sum of those weights.
    """

    differences: Tensor
    weight: Tensor
    largest: Tensor
    nearest: Tensor
    difference_slope: Tensor
    weight_slope: Tensor


class SumGradients(NamedTuple):
    """The gradients of one member's sums, and where its largest weights lie."""

    differences: Tensor
    weight: Tensor
    largest: Tensor | None
    nearest: Tensor | None


class WindowGradients(NamedTuple):
    """The gradients of the inputs. `decay` is for a map only, and else has no channel."""

    values: Tensor
    guide: Tensor
    decay: Tensor


class Matching(NamedTuple):
    """The inputs of patch matching."""

    pilot: Tensor
    references: Tensor
    patch: Sides
    search: Sides
    centres: Tensor | None = None
    variance: Tensor | None = None
    flat: float = 0.0

    @property
    def window(self) -> list[int]:
        """The search's sides, cut to the places that a patch can take."""
        sides = zip(self.search, self.pilot.shape[2:], self.patch, strict=True)
        return [min(search, length - patch + 1) for search, length, patch in sides]

    @property
    def windows(self) -> int:
        return 1 if self.centres is None else self.centres.shape[-1]

    @property
    def candidates(self) -> int:
        return self.windows * math.prod(self.window)


class Groups(NamedTuple):
    """The inputs of the group filter."""

    noisy: Tensor
    pilot: Tensor
    variance: Tensor
    matches: Tensor
    patch: Sides


class PatchMeans(NamedTuple):
    """The inputs of nlm_patch_means. The last two have an entry for each member."""

    image: Tensor
    basis: Tensor
    sigma: Tensor
    valid: Tensor | None
    searches: Sequence[int]
    decays: Sequence[float]


class SparseWindow(NamedTuple):
    """One pass of `PixelMeans`."""

    search: Sides
    spacing: Sides
    decay: float


class PixelMeans(NamedTuple):
    """The inputs of nlm_pixel_means."""

    values: Tensor
    sigma: Tensor
    valid: Tensor | None
    matched: int
    passes: Sequence[SparseWindow]


class Blending(NamedTuple):
    """The inputs of nlm_blending."""

    image: Tensor
    pilot: Tensor
    outputs: Sequence[Tensor]
    sigma: Tensor
    weights: Tensor
    classes: Sequence[float]
    is_volume: bool
    includes_input: bool


class OutlierSearch(NamedTuple):
    """The inputs of nlm_outliers."""

    image: Tensor
    brightness: Tensor
    variance: Tensor
    skew: Tensor
    factor: Tensor | None
    valid: Tensor | None
    spreads: float
    sigmas: float
    by_skew: float


class BlockMeans(NamedTuple):
    """The inputs of nlm_block_measures."""

    blocks: Tensor
    cosines: Tensor
    ends: Tensor
    places: Tensor


class Band(NamedTuple):
    """The inputs of nlm_band."""

    picture: Tensor
    smaller: Tensor | None
    coarser: Tensor | None
    variance: Tensor
    blur: Tensor | None
    limit: float
    by_blur: float
    subtracts: bool = False


class Backend(Protocol):
    """Fills outputs that the op has allocated. Those that return a bool say whether they could."""

    def window_forward(self, window: Window, basis: Tensor | None, out: Sums) -> None: ...

    def window_backward(self, window: Window, grad: SumGradients, out: WindowGradients) -> None: ...

    def project(self, image: Tensor, basis: Tensor, out: Tensor) -> None: ...

    def warp(self, image: Tensor, flow: Tensor, taps: int, out: Tensor) -> None: ...

    def evaluate(
        self, formula: Formula, inputs: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> bool: ...

    def project_mirrored(self, image: Tensor, basis: Tensor, out: Tensor) -> bool: ...

    def average_patches(self, problem: PatchMeans, out: Tensor) -> bool: ...

    def average_pixels(self, problem: PixelMeans, out: Tensor) -> bool: ...

    def blend(self, problem: Blending, out: Tensor) -> bool: ...

    def find_outliers(self, problem: OutlierSearch, out: Tensor) -> bool: ...

    def measure_blocks(self, problem: BlockMeans, out: Tensor) -> bool: ...

    def halve(self, image: Tensor, out: Tensor) -> bool: ...

    def fade_band(self, problem: Band, out: Tensor) -> bool: ...

    def fill_gaps(
        self, image: Tensor, valid: Tensor, reach: Sides, filler: Tensor, out: Tensor
    ) -> None: ...

    def eigenvectors(self, matrices: Tensor, values: Tensor, vectors: Tensor) -> None: ...

    def pruned_search(
        self,
        coordinates: Tensor,
        start: Tensor,
        first: int,
        keep: Sequence[int],
        matches: Tensor,
        distances: Tensor,
    ) -> None: ...

    def match_patches(self, matching: Matching, matches: Tensor) -> None: ...

    def filter_groups(self, groups: Groups, total: Tensor, weight: Tensor) -> None: ...
