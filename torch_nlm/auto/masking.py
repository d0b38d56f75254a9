"""A stage that leaves some pixels as they are."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.frame import FILL_REACH, Frame, has_any, without
from .stage import Footprint, Record, RestFootprint, Stage


@dataclass(frozen=True, kw_only=True)
class Masking(Stage):
    def masked(self, frame: Frame) -> Tensor:
        """(B, 1, D, H, W): True for those pixels."""
        raise NotImplementedError

    def forward(self, frame: Frame) -> Frame:
        is_masked = self.masked(frame)
        return without(frame, is_masked) if has_any(is_masked) else frame

    def inverse(self, before: Frame, after: Frame, output: Tensor) -> Tensor:
        if after.valid is None or after.valid is before.valid:
            return output
        return torch.where(after.valid > 0, output, before.image)

    def footprint(self, record: Record, rest: RestFootprint) -> Footprint:
        return Footprint(FILL_REACH).then(rest(record))
