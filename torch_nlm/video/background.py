"""What the earlier frames of a shot showed, against which a spike or a flash stands out."""

from torch import Tensor

from ..core.batch import ImageBatch
from ..core.ramps import Ramp
from ..core.sliding import box_count, box_sum
from . import flow as flows
from .planes import CELL, cropped, padded, planes_of

# The background keeps this fraction of itself from one frame to the next.
_MEMORY = 0.8
# Optical flow explains a cell that brightens as one that grows, which would hide the event. So the
# flow is averaged over this many cells.
_SMOOTHING = (1, 9, 9)
# A moving background is never quite aligned. So a change from it counts less, by up to this
# fraction, as the mean speed in pixels a frame passes these limits. That saves 0.08 dB on a pan.
_DISTRUST, _MOVING = 0.8, Ramp(0.25, 0.75)


class Background:
    """A running mean of the denoised frames, which follows their motion. It has no gradient."""

    def __init__(self) -> None:
        self._mean: Tensor | None = None

    def before(self, denoised: ImageBatch, back: Tensor | None, supported: Tensor) -> Tensor | None:
        """Return the background of this frame, or None if it is the first, and add the frame to it.

        `back` is its flow to the frame before, and `supported` is the fraction of it that other
        frames show too.
        """
        if self._mean is None or back is None:
            self._mean = denoised.image.detach().clone()
            return None
        flow = box_sum(back[:, :, None], _SMOOTHING) / box_count(back[:, :, None], _SMOOTHING)
        moved = cropped(flows.warped(padded(planes_of(self._mean)), flow[:, :, 0]), denoised)
        self._mean = denoised.image.detach().lerp(moved, _MEMORY * supported)
        is_moving = _MOVING.at(CELL * flow.square().sum(1).sqrt().mean()[None])
        return (moved * supported).lerp(denoised.image.detach(), _DISTRUST * is_moving * supported)
