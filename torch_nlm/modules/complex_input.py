"""Converting complex images to real ones with twice the channels, and back."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core import checks
from ..core.batch import like, valid_without
from ..core.inputs import checked_planes, make_batch
from ..core.sliding import IMAGE

# Rotating a value can make one of its parts larger, by less than this factor.
_HEADROOM = 4


class Parts(NamedTuple):
    """`real` has the real parts as channels, and then the imaginary parts.

    Each image is first rotated by its own mean `phase`, so the parts don't depend on the input's
    global phase.
    """

    x: Tensor
    dims: int
    phase: Tensor
    real: Tensor
    is_left: Tensor

    @classmethod
    def of(cls, x: Tensor, dims: int, mask: Tensor | None) -> "Parts":
        x = x.resolve_conj()
        real, is_masked = checked_planes(x.real, dims, mask, "x")
        planes = (
            x.as_subclass(Tensor)
            .reshape(real.shape)
            .to(torch.promote_types(x.dtype, torch.complex64))
        )
        # The batch tells a safe unit, and which pixels are invalid or could overflow when rotated.
        batch = make_batch(torch.cat([planes.real, planes.imag], 1).detach(), is_masked, dims)
        largest = torch.finfo(batch.image.dtype).max / _HEADROOM
        is_left = valid_without(batch, (batch.image.abs() * batch.unit > largest).any(1, True)) == 0
        image = torch.complex(*batch.image.masked_fill(is_left, 0).chunk(2, 1))
        total = image.mean(IMAGE, keepdim=True)
        phase = torch.where(total == 0, 1, total.sgn())
        # A band of NaN is not among the pixels that are left alone.
        turned = planes.masked_fill(is_left | planes.isnan(), 0) * phase.conj_physical()
        both = torch.cat([turned.real, turned.imag], 1)
        return cls(x, dims, phase, both[:, :, 0] if dims == 2 else both, is_left)

    @property
    def mask(self) -> Tensor | None:
        is_left = self.is_left[:, :, 0] if self.dims == 2 else self.is_left
        return is_left if ops.read_flag(is_left) else None

    def level(self, sigma: checks.Level | None) -> checks.Level | None:
        """Repeat a sigma that has a value for each channel, so that it has one for each part."""
        axis = -self.dims - 1
        if isinstance(sigma, Tensor) and sigma.ndim > self.dims and sigma.shape[axis] > 1:
            return torch.cat([sigma, sigma], axis)
        return sigma

    def joined(self, output: Tensor) -> Tensor:
        """Convert the denoised `real` back.

        Only the change is added, so no change means the same bits.
        """
        change = output - self.real
        change = torch.complex(*(change[:, :, None] if self.dims == 2 else change).chunk(2, 1))
        change = (change * self.phase).masked_fill(self.is_left, 0).view(self.x.shape)
        return like(self.x, self.x + change.to(self.x.dtype))
