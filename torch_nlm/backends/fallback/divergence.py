"""The slope t(k, l) of a pair's distance in pixel l, as csrc/common/divergence.h defines it."""

import torch
from torch import Tensor

from ..contract import Window
from .fans import Fan
from .sliding import fold, separable_sum


class DistanceSlopes:
    """Counts where each pixel appears in a mirrored patch, one axis at a time."""

    def __init__(self, window: Window, basis: Tensor | None) -> None:
        self.window, self.basis = window, basis
        self.footprint = window.patch if basis is None else basis.shape[3:]
        self.mine = self._copies(Fan(0, 0, 0, 1))
        self.jacobian = None if basis is None else self._jacobian(self.mine)

    def __call__(self, fan: Fan, guide_steps: Tensor) -> Tensor:
        theirs = self._copies(fan) if self._overlaps(fan) else None
        if self.jacobian is not None:
            jacobian = self.jacobian if theirs is None else self.jacobian - self._jacobian(theirs)
            return (jacobian * guide_steps[:, :, None]).sum(1)
        slopes = self._terms(self.mine, guide_steps)
        return slopes if theirs is None else slopes - self._terms(theirs, guide_steps)

    def _overlaps(self, fan: Fan) -> bool:
        nearest = (fan.z, fan.y, min(max(fan.x, 0), fan.x + fan.size - 1))
        return all(abs(o) <= side // 2 for o, side in zip(nearest, self.footprint, strict=True))

    def _copies(self, fan: Fan) -> list[Tensor]:
        """Per axis, (offset, pixel, b): whether position b of the neighbour's patch shows it."""
        values, tables = self.window.values, []
        offsets: tuple[int | Tensor, ...] = (fan.z, fan.y, fan.columns(values).view(-1, 1, 1))
        for length, side, offset in zip(values.shape[2:], self.footprint, offsets, strict=True):
            pixel = torch.arange(length, device=values.device).view(1, -1, 1)
            position = pixel + offset + torch.arange(side, device=values.device) - side // 2
            tables.append((fold(position, length) == pixel).to(values.dtype))
        return tables

    def _jacobian(self, copies: list[Tensor]) -> Tensor:
        z, y, x = copies
        partial = torch.einsum("bgcijk,zi->bgczjk", self.basis, z[0])
        partial = torch.einsum("bgczjk,yj->bgczyk", partial, y[0])
        return torch.einsum("bgczyk,nxk->bgcnzyx", partial, x)

    def _terms(self, copies: list[Tensor], guide_steps: Tensor) -> Tensor:
        taps = []
        for axis, (table, weights) in enumerate(zip(copies, self.window.taps, strict=True)):
            shape = [len(table), 1, 1, 1]
            shape[axis + 1] = -1
            taps.append([table[..., b].reshape(shape) * tap for b, tap in enumerate(weights)])
        return separable_sum(guide_steps, taps)
