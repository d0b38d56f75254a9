"""Moving each cell of a picture by a step of its own. See nlm_warping in csrc/nlm.h."""

from torch import Tensor

from .. import backends
from ..backends.fallback.warp import warped
from .modes import is_traced
from .registry import expect, expect_real

_CELLS, _TAPS = (1, 4), (2, 6)


def warp(image: Tensor, flow: Tensor, taps: int) -> Tensor:
    """What (B, C, H, W) planes hold where a (B, 2, rows, columns) flow, a constant, leads."""
    expect_real("image", image, 4)
    cell = image.shape[2] // max(flow.shape[2], 1)
    if cell not in _CELLS or taps not in _TAPS or any(n % cell for n in image.shape[2:]):
        raise ValueError(
            f"image must have whole cells of a side in {_CELLS}, and taps be in {_TAPS}; got "
            f"shapes {tuple(image.shape)} and {tuple(flow.shape)}, and {taps} taps"
        )
    expect("flow", flow, (len(image), 2, image.shape[2] // cell, image.shape[3] // cell), image)
    if is_traced() or image.requires_grad:
        return warped(image, flow.detach(), taps)
    out = image.new_empty(image.shape)
    backends.select(image.device).warp(image, flow.detach(), taps, out)
    return out
