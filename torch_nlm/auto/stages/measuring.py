"""The noise is measured, for all later stages to read."""

from ...core.frame import Frame
from ..stage import NOISE, Context, Stage


class Measuring(Stage):
    """The record holds the noise in its place."""

    @classmethod
    def measure(cls, frame: Frame, context: Context) -> None:
        if (noise := context.settings.model.estimate(frame)) is not None:
            context.record[NOISE] = noise


STAGE = Measuring
