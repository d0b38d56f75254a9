"""The module inside `WithNoise`, which takes the place of all later stages."""

from dataclasses import dataclass

from torch import Tensor

from ...core.batch import ImageBatch
from ...core.tiling import tiled
from ..stage import Context, Findings, Rest, Stage


@dataclass(frozen=True, kw_only=True)
class Wrapped(Stage):
    """The module makes its own choices for each image, so there is nothing to hold."""

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Wrapped | None":
        return None if context.settings.denoiser is None else cls()

    def run(
        self, batch: ImageBatch, context: Context, rest: Rest, *, is_new: bool
    ) -> tuple[Stage, Tensor]:
        fit, findings = context.settings.denoiser, context.findings or Findings()
        assert fit is not None
        if (held := findings.fitted) is not None:
            return self, tiled(lambda tile: held.run(tile)[:1], batch, held.reach)[0]
        fitted = fit(batch)
        findings.fitted, findings.choices = fitted, fitted.choices
        return self, fitted.apply(batch)


STAGE = Wrapped
