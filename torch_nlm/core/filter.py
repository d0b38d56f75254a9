"""A denoiser with all its choices made."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from torch import Tensor

from ..sizes import widest
from .batch import ImageBatch
from .checks import Size3
from .probe import STEP, probe_slopes
from .tiling import tiled


class OutputAndSlope(NamedTuple):
    """An output, and the derivative of each of its values in the same value of the input.

    The derivatives may be unbiased random estimates. They add up to the divergence.
    """

    output: Tensor
    slope: Tensor


@dataclass(kw_only=True)
class Filter:
    """A method whose parameters were chosen for one batch, and no longer depend on the data.

    It can be run on that batch's tiles, or on a perturbed copy. A subclass writes `run`.

    Attributes:
        reach: How far an output pixel looks. None means anywhere, which rules out tiling.
        choices: What `analyze` reports about the parameters.
        output: The output for the whole batch, if choosing the parameters already produced it.
        slope: The slopes of that output, likewise.
        probe_step: The size of the perturbation that estimates the slopes, in sigmas.
    """

    probe_step: ClassVar[float] = STEP
    reach: Size3 | None
    choices: dict[str, Tensor] = field(default_factory=dict)
    output: Tensor | None = None
    slope: Tensor | None = None

    def run(self, batch: ImageBatch) -> list[Tensor]:
        """Return the output, or several outputs if they share their work."""
        raise NotImplementedError

    def run_with_slopes(self, batch: ImageBatch) -> list[OutputAndSlope]:
        """Add the slopes, from a Monte-Carlo probe unless a subclass has a closed form."""
        outputs = self.run(batch)
        slopes = probe_slopes(self.run, batch, outputs, self.probe_step)
        return [
            OutputAndSlope(output, slope) for output, slope in zip(outputs, slopes, strict=True)
        ]

    def apply(self, batch: ImageBatch) -> Tensor:
        """Return the first output for the batch that this was fitted to, in bounded memory."""
        if self.output is not None:
            return self.output
        return tiled(lambda tile: self.run(tile)[:1], batch, self.reach)[0]

    def apply_with_slopes(self, batch: ImageBatch) -> OutputAndSlope:
        output = self.output
        if output is None:
            both = tiled(lambda tile: list(self.run_with_slopes(tile)[0]), batch, self.reach)
            return OutputAndSlope(*both)
        if self.slope is not None:
            return OutputAndSlope(output, self.slope)

        def probe(tile: ImageBatch) -> list[Tensor]:
            return probe_slopes(self.run, tile, [tile.local(output)], self.probe_step)

        return OutputAndSlope(output, tiled(probe, batch, self.reach)[0])


# A method of denoising makes every choice that depends on a batch's data.
Fit = Callable[[ImageBatch], Filter]


@dataclass(kw_only=True)
class FunctionFilter(Filter):
    """Runs any function of a batch."""

    function: Callable[[ImageBatch], Tensor]

    def run(self, batch: ImageBatch) -> list[Tensor]:
        return [self.function(batch)]


def widest_reach(filters: Iterable[Filter]) -> Size3 | None:
    reaches = []
    for each in filters:
        if each.reach is None:
            return None
        reaches.append(each.reach)
    return widest(reaches)
