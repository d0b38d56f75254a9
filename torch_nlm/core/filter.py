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
    """An output, and each value's slope in the same input value, or an unbiased draw of it.
    The slopes add up to the divergence."""

    output: Tensor
    slope: Tensor


@dataclass(kw_only=True)
class Filter:
    """Fitted to a frame, so that its parameters no longer depend on the data. It can then be run
    on that frame's tiles, or on a perturbed copy. A subclass writes `run`.

    Attributes:
        reach: How far an output pixel looks. None means anywhere, which rules out tiling.
        choices: What `analyze` reports of the fit.
        output: The output on the whole frame, if fitting already produced it.
        slope: Its slopes, likewise.
        probe_step: The size of the probe for its slopes, in sigmas.
    """

    probe_step: ClassVar[float] = STEP
    reach: Size3 | None
    choices: dict[str, Tensor] = field(default_factory=dict)
    output: Tensor | None = None
    slope: Tensor | None = None

    def run(self, batch: ImageBatch) -> list[Tensor]:
        """The output, or several if they share their work."""
        raise NotImplementedError

    def run_with_slopes(self, batch: ImageBatch) -> list[OutputAndSlope]:
        """By a Monte-Carlo probe, unless a subclass knows better."""
        outputs = self.run(batch)
        slopes = probe_slopes(self.run, batch, outputs, self.probe_step)
        return [
            OutputAndSlope(output, slope) for output, slope in zip(outputs, slopes, strict=True)
        ]

    def apply(self, batch: ImageBatch) -> Tensor:
        """The first output on the frame that this was fitted to, in bounded memory."""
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


# A method of denoising: it makes every choice that depends on the frame's data.
Fit = Callable[[ImageBatch], Filter]


@dataclass(kw_only=True)
class FunctionFilter(Filter):
    """Any function of a frame."""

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
