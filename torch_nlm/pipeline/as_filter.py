"""A quality level as a filter for white noise, which other modules can take as a member."""

from dataclasses import dataclass, replace

from torch import Tensor

from ..core.batch import ImageBatch
from ..core.choices import Quality
from ..core.filter import Filter
from ..noise.models import Gaussian
from . import chain
from .stage import Context, Findings, Record, Settings, changed


@dataclass(kw_only=True)
class QualityFilter(Filter):
    """Its stages do their own tiling."""

    settings: Settings
    record: Record

    def run(self, batch: ImageBatch) -> list[Tensor]:
        own_rows = changed(self.record, batch.local_images)
        context = Context(self.settings, own_rows, fits=False)
        return [chain.walk(chain.FILTERING, replace(batch, region=None), context)]


def fit_quality(
    batch: ImageBatch, quality: Quality, *, include_input: bool = True, fixed_weights: bool = False
) -> QualityFilter:
    settings = Settings(Gaussian(), quality, None, fixed_weights, include_input)
    findings = Findings()
    context = Context(settings, {}, fits=True, findings=findings)
    output = chain.walk(chain.FILTERING, batch, context)
    return QualityFilter(
        settings=settings,
        record=context.record,
        reach=None,
        choices=findings.choices,
        output=output,
    )
