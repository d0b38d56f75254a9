"""The noise is measured, for all later stages to read."""

from ...core.batch import ImageBatch
from ..stage import NOISE, Context, Stage


class Measuring(Stage):
    """The record holds the noise in its place."""

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> None:
        if (noise := context.settings.model.estimate(batch)) is not None:
            context.record[NOISE] = noise


STAGE = Measuring
