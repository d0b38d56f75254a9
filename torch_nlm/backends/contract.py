"""What every backend computes. csrc/nlm.h has the definitions and the shapes.

Tensors here have the axes (batch, channel, depth, height, width).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from .formula import Formula

MAX_PATCH = 63
MAX_MEMBERS = 8
MAX_STAGES = 64
MAX_WINDOW = 2**22
MAX_GROUP = 1024
MAX_AXIS = 2**29

Sides = Sequence[int]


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


class Backend(Protocol):
    """Fills outputs that the op has allocated."""

    def window_forward(self, window: Window, basis: Tensor | None, out: Sums) -> None: ...

    def window_backward(self, window: Window, grad: SumGradients, out: WindowGradients) -> None: ...

    def project(self, image: Tensor, basis: Tensor, out: Tensor) -> None: ...

    def warp(self, image: Tensor, flow: Tensor, taps: int, out: Tensor) -> None: ...

    def evaluate(
        self, formula: Formula, inputs: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> bool:
        """Whether it could."""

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
