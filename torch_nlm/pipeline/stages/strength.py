"""The user's factor on the noise. It is a setting, so one fit serves every strength."""

from dataclasses import dataclass, replace

from torch import Tensor

from ...core.batch import LARGEST_SIGMA, ImageBatch
from ..stage import Context, Rest, Stage


@dataclass(frozen=True, kw_only=True)
class Strength(Stage):
    def run(
        self, batch: ImageBatch, context: Context, rest: Rest, *, is_new: bool
    ) -> tuple[Stage, Tensor]:
        strength = min(context.settings.strength, LARGEST_SIGMA)
        if strength != 1:
            batch = replace(batch, sigma=(strength * batch.sigma).clamp_max(LARGEST_SIGMA))
        return self, rest(batch, context)


STAGE = Strength
