"""A channel whose edges no other shares, as a stain or alpha may be, is filtered alone.

Together, it would be averaged only over what is alike in the others too.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...core.batch import ImageBatch
from ...core.ramps import Ramp
from ...methods import relatedness
from ..stage import Context, Halo, Record, Rest, RestHalo, Stage, changed, only_if

# By how far a channel is related to any other.
_RELATED = Ramp(0.4, 0.48)
# In fewer pixels there is too little to show that, and a batch of crops would pay for any one.
_FEWEST_PIXELS = 64**2
_ALONE, _TOGETHER = "alone", "together"


@dataclass(frozen=True, kw_only=True)
class Separating(Stage):
    """`alone` is (B, C): the share of each channel's result that comes from filtering it alone.
    The record has only the branches that have a share."""

    alone: Tensor

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Separating | None":
        size = batch.image.shape[2:]
        is_large = min(size[1:]) >= relatedness.SIDE and size.numel() >= _FEWEST_PIXELS
        if batch.image.shape[1] == 1 or not (is_large and context.settings.may_separate):
            return None
        return cls(alone=1 - _RELATED.at(relatedness.of_channels(batch)))

    def run(
        self, batch: ImageBatch, context: Context, rest: Rest, *, is_new: bool
    ) -> tuple[Stage, Tensor]:
        alone = self.alone[..., None, None, None]
        if not context.takes(_ALONE, alone, is_new=is_new):
            return self, rest(batch, context.branch(_TOGETHER, reports=True))
        with only_if(alone, batch, context):
            separate = _each_alone(batch, context, rest)
        if not context.takes(_TOGETHER, 1 - alone, is_new=is_new):
            return self, separate
        # Those that need nothing of the others are blanked, so as not to steer their matches.
        blanked = batch.with_image(batch.image * (alone < 1))
        together = rest(blanked, context.branch(_TOGETHER, reports=True))
        return self, torch.where(alone > 0, torch.lerp(together, separate, alone), together)

    def halo(self, record: Record, rest: RestHalo) -> Halo:
        return rest(record.get(_TOGETHER, {})).beside(rest(record.get(_ALONE, {})))


def _each_alone(batch: ImageBatch, context: Context, rest: Rest) -> Tensor:
    """With channels as images. Their record is kept with a row for each image all the same."""
    batch_size, channels = batch.image.shape[:2]

    def as_images(x: Tensor | None) -> Tensor | None:
        return (
            None if x is None else x.expand(batch_size, channels, -1, -1, -1).flatten(0, 1)[:, None]
        )

    names = ("image", "unit", "valid", "sigma", "blur", "sure_trust", "filler")
    planes: dict[str, Any] = {name: as_images(getattr(batch, name)) for name in names}
    record = changed(context.record.get(_ALONE, {}), lambda each: each.flatten(0, 1))
    branch = replace(context, record=record, findings=None)
    output = rest(replace(batch, repeats=None, **planes), branch)
    if context.fits:
        context.record[_ALONE] = changed(
            record, lambda each: each.unflatten(0, (batch_size, channels))
        )
    return output.view(batch.image.shape)


STAGE = Separating
