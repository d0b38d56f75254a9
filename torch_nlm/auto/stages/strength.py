"""The user's factor on the noise. It is a setting, so one fit serves every strength."""

from dataclasses import dataclass, replace

from torch import Tensor

from ...core.frame import LARGEST_SIGMA, Frame
from ..stage import Context, Rest, Stage


@dataclass(frozen=True, kw_only=True)
class Strength(Stage):
    def run(
        self, frame: Frame, context: Context, rest: Rest, *, is_new: bool
    ) -> tuple[Stage, Tensor]:
        strength = min(context.settings.strength, LARGEST_SIGMA)
        if strength != 1:
            frame = replace(frame, sigma=(strength * frame.noise).clamp_max(LARGEST_SIGMA))
        return self, rest(frame, context)


STAGE = Strength
