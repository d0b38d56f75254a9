"""The dilated range filter, which averages an estimate with pixels of nearly the same value.

It removes the faint low-frequency noise that a denoiser leaves in flat areas. The pixels of its
window lie some way apart, so a small window reaches far.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from ..backends.contract import Window
from ..core.batch import ImageBatch
from ..core.checks import Size3
from ..core.sliding import POINT
from ..sizes import cube
from .nlm import averaged, weight_decay
from .rotation import MATCHED

# No pixel is averaged with this value.
_FAR = 1e15


class RangeFilter(NamedTuple):
    """The side of a window, the dilation of its pixels, and h / sigma."""

    search: int
    spacing: int
    strength: float


class _SparseWindow(NamedTuple):
    search: Size3
    spacing: Size3
    decay: float


def smoothed(batch: ImageBatch, estimate: Tensor, passes: Sequence[RangeFilter]) -> list[Tensor]:
    """Return the result of each pass, which is NLM with patches of one pixel."""
    channels = min(estimate.shape[1], MATCHED)
    windows = [
        _SparseWindow(
            cube(search, batch.dims), cube(spacing, batch.dims), strength**-2 / math.sqrt(channels)
        )
        for search, spacing, strength in passes
    ]
    search, spacing, decay = zip(*windows, strict=True)
    sizes = {"matched": channels, "passes": len(passes), "search": search, "spacing": spacing}
    planes = {"values": estimate, "sigma": batch.sigma, "valid": batch.valid}
    fused = ops.run_fused("average_pixels", **planes, **sizes, decay=decay)
    if fused is not None:
        return list(fused)
    return [_on_lattices(batch, estimate, channels, window) for window in windows]


def _on_lattices(
    batch: ImageBatch, estimate: Tensor, channels: int, sparse: _SparseWindow
) -> Tensor:
    """Run a pass through the windowed operator, which has derivatives."""
    search, spacing = sparse.search, (sparse.spacing[0], sparse.spacing[1], sparse.spacing[2])
    decay = weight_decay(batch.sigma, 1 / sparse.decay)
    lattices = _Lattices(estimate.shape[2:], spacing, search[2] // 2)
    values = lattices.dealt(estimate, _FAR)
    if decay.shape[2:] == POINT:
        decay = decay.expand(estimate.shape[0], -1, -1, -1, -1)
        decay = decay.repeat_interleave(spacing[0] * spacing[1], 0)
    else:
        decay = lattices.dealt(decay.expand_as(estimate[:, :1]), 1)
    window = Window(
        values=values,
        guide=values[:, :channels],
        decay=decay,
        valid=None if batch.valid is None else lattices.dealt(batch.valid, 0),
        patch=POINT,
        taps=[[1.0]] * 3,
        searches=[search],
        aggregate=POINT,
    )
    sums = ops.window_sums(window)
    return lattices.gathered(averaged(values, sums.differences[:, 0], sums.weight[:, 0], 1.0))


class _Lattices(NamedTuple):
    """Brings together the pixels that lie `spacing` apart.

    Lattices that start in different rows or slices become images of a batch. Those that start in
    different columns lie side by side, a `gap` apart, which keeps the rows long.
    """

    size: Size3
    spacing: Size3
    gap: int

    def dealt(self, x: Tensor, filler: float) -> Tensor:
        if self.spacing == POINT:
            return x
        lengths = [(n + k - 1) // k for n, k in zip(self.size, self.spacing, strict=True)]
        lengths[2] += self.gap
        z, y, across = (m * k - n for m, k, n in zip(lengths, self.spacing, self.size, strict=True))
        x = pad(x, [0, across, 0, y, 0, z], value=filler)
        for axis in (2, 1, 0):
            x = x.unflatten(axis + 2, (lengths[axis], self.spacing[axis]))
        return x.permute(0, 3, 5, 1, 2, 4, 7, 6).flatten(6, 7).flatten(0, 2)

    def gathered(self, x: Tensor) -> Tensor:
        """Reverse `dealt`."""
        if self.spacing == POINT:
            return x
        x = x.unflatten(4, (self.spacing[2], -1)).unflatten(0, (-1, *self.spacing[:2]))
        x = x.permute(0, 3, 4, 1, 5, 2, 7, 6).flatten(6, 7).flatten(4, 5).flatten(2, 3)
        return x.narrow(2, 0, self.size[0]).narrow(3, 0, self.size[1]).narrow(4, 0, self.size[2])
