"""The arguments of the operators that have derivatives, and what every backend provides.

csrc/nlm.h defines them. Tensors here have the axes (batch, channel, depth, height, width).
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from .formula import Formula
from .interface import CONSTANTS, Signature

# Every match of an empty group has this value.
NO_MATCH = 2**62
MAX_PATCH, MAX_MEMBERS = CONSTANTS["NLM_MAX_PATCH"], CONSTANTS["NLM_MAX_MEMBERS"]
MAX_STAGES, BLOCK_SIDE = CONSTANTS["NLM_MAX_STAGES"], CONSTANTS["NLM_BLOCK_SIDE"]
MAX_WINDOW, MAX_GROUP, MAX_AXIS = 2**22, 1024, 2**29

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


class Backend(Protocol):
    """Fills outputs that the op has allocated. Those that return a bool say whether they could."""

    def window_forward(self, window: Window, basis: Tensor | None, out: Sums) -> None: ...

    def window_backward(self, window: Window, grad: SumGradients, out: WindowGradients) -> None: ...

    def project(self, image: Tensor, basis: Tensor, out: Tensor) -> None: ...

    def run(self, signature: Signature, tensors: Mapping[str, Any]) -> bool:
        """Run any kernel that `ops.run_fused` takes."""

    def evaluate(
        self, formula: Formula, inputs: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> bool: ...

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
