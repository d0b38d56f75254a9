"""`projecting`, for a series of magnitudes once their noise is about Gaussian."""

from dataclasses import dataclass, replace

from torch import Tensor

from ...core.batch import ImageBatch
from ..stage import Context, Rest, Stage
from .projecting import Projecting


@dataclass(frozen=True, kw_only=True)
class ProjectingMagnitudes(Projecting):
    """It finds the level of that noise itself: a given sigma was for the magnitudes."""

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> Projecting | None:
        return cls.found(batch, context, None) if context.settings.model.is_rician else None

    def run(
        self, batch: ImageBatch, context: Context, rest: Rest, *, is_new: bool
    ) -> tuple[Stage, Tensor]:
        return super().run(replace(batch, sigma=None), context, rest, is_new=is_new)


STAGE = ProjectingMagnitudes
