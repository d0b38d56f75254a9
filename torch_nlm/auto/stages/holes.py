"""Holes and empty background are masked, so that they stay, and mislead no later stage."""

from dataclasses import dataclass

from torch import Tensor

from ...core.frame import Frame, valid_without
from ...noise import holes
from ..masking import Masking
from ..stage import Context, any_per_image


@dataclass(frozen=True, kw_only=True)
class Holes(Masking):
    """Holds the fields of `holes.Fills`."""

    value: Tensor
    is_hole: Tensor

    @classmethod
    def measure(cls, frame: Frame, context: Context) -> "Holes | None":
        if frame.sigma is not None or context.settings.model.is_rician:
            return None
        fills = holes.find_fills(frame)
        if fills is None:
            return None
        return cls(is_active=any_per_image(fills.is_hole), **fills._asdict())

    def kept(self, frame: Frame) -> Tensor:
        return valid_without(frame, holes.find(frame.image, holes.Fills(self.value, self.is_hole)))


STAGE = Holes
