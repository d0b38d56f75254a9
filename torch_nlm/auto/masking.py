"""A stage that leaves some pixels as they are."""

from dataclasses import dataclass

from torch import Tensor

from ..core import checks
from ..core.frame import FILL_REACH, Frame, where_valid, with_valid
from .stage import Footprint, Record, RestFootprint, Stage


@dataclass(frozen=True, kw_only=True)
class Masking(Stage):
    def kept(self, frame: Frame) -> Tensor:
        """The frame's `valid`, with zeros for those pixels too."""
        raise NotImplementedError

    def forward(self, frame: Frame) -> Frame:
        kept = self.kept(frame)
        if checks.can_read(kept) and (
            kept.amin() > 0 if frame.valid is None else kept.equal(frame.valid)
        ):
            return frame
        return with_valid(frame, kept)

    def inverse(self, before: Frame, after: Frame, output: Tensor) -> Tensor:
        if after.valid is None or after.valid is before.valid:
            return output
        return where_valid(after.valid, output, before.image)

    def footprint(self, record: Record, rest: RestFootprint) -> Footprint:
        return Footprint(FILL_REACH).then(rest(record))
