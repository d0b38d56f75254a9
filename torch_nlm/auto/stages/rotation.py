"""To channels whose detail is uncorrelated, so that each can be smoothed by what it needs."""

from dataclasses import dataclass, replace

from torch import Tensor

from ...core.frame import Frame
from ...core.sampling import without_glare
from ...core.tiling import tiled_over
from ...methods import rotation
from ..stage import Context, Stage


@dataclass(frozen=True, kw_only=True)
class Rotating(Stage):
    """Holds the (B, C, C) `axes`, as columns, and the frame's `repeats`."""

    axes: Tensor
    repeats: Tensor | None = None

    @classmethod
    def measure(cls, frame: Frame, context: Context) -> "Rotating | None":
        if frame.image.shape[1] == 1:
            return None
        return cls(axes=rotation.axes_of_detail(without_glare(frame)), repeats=frame.repeats)

    def forward(self, frame: Frame) -> Frame:
        rotated = self._rotation(frame).apply(frame)
        return rotation.trusted_as_far_as_pooled(rotated, frame.noise.detach())

    def inverse(self, before: Frame, after: Frame, output: Tensor) -> Tensor:
        turn = self._rotation(before)

        def undo(tile: Frame) -> Tensor:
            return turn.undo(tile, tile.with_image(tile.local(after.image)), tile.local(output))

        return tiled_over(output, undo, before, (0, 0, 0))

    def _rotation(self, frame: Frame) -> rotation.Rotation:
        return rotation.rotation_to(self.axes, replace(frame, repeats=self.repeats))


STAGE = Rotating
