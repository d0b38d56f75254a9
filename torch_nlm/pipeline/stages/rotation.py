"""To channels whose detail is uncorrelated, so that each can be smoothed by what it needs."""

from dataclasses import dataclass, replace

from torch import Tensor

from ...core.batch import ImageBatch
from ...core.sampling import clamp_highlights
from ...core.tiling import tiled_over
from ...methods import rotation
from ..stage import Context, Stage


@dataclass(frozen=True, kw_only=True)
class Rotating(Stage):
    """Holds the (B, C, C) `axes`, as columns, and the frame's `repeats`."""

    axes: Tensor
    repeats: Tensor | None = None

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Rotating | None":
        if batch.image.shape[1] == 1:
            return None
        return cls(axes=rotation.axes_of_detail(clamp_highlights(batch)), repeats=batch.repeats)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        rotated = self._rotation(batch).apply(batch)
        return rotation.trusted_as_far_as_pooled(rotated, batch.sigma.detach())

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        turn = self._rotation(before)

        def undo(tile: ImageBatch) -> Tensor:
            return turn.undo(tile, tile.with_image(tile.local(after.image)), tile.local(output))

        return tiled_over(output, undo, before, (0, 0, 0))

    def _rotation(self, batch: ImageBatch) -> rotation.Rotation:
        return rotation.rotation_to(self.axes, replace(batch, repeats=self.repeats))


STAGE = Rotating
