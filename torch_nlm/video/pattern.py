"""A sensor's fixed pattern. Where the scene stands still, merging leaves all of it.

Beside the noise that is fresh it may be too faint to measure. In a merged frame it is not.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.frame import Frame
from ..core.ramps import Ramp
from ..noise import estimate, spectrum
from .merging import Merged
from .planes import CELL

# In pixels a frame.
_MOVING = Ramp(0.15, 0.4)
# It is measured once in so many frames, and each frame goes this far toward the last reading.
_EVERY, _FOLLOWING = 12, 0.25
# By the share of the cells that stand still.
_STILL = Ramp(0.05, 0.25)
# By the share of the noise that is fresh in each frame. With none, they are copies of one picture.
_FRESH = Ramp(0.15, 0.4)
_MOST_TEXTURE = 0.875
# A reading counts less so many of its likely errors, and beyond so many times what was expected.
_ERRORS, _BEYOND = 2.0, 1.2
# A stronger pattern would have shown as noise that frames share. So that much more is texture.
_MOST = 0.3


class FixedPattern:
    """Follows its share of the noise's variance through a shot."""

    def __init__(self) -> None:
        self.share: Tensor | None = None
        self.reading: Tensor | float = 0.0
        self.since_reading = _EVERY

    def included(self, frame: Frame, merged: Merged) -> Tensor:
        """The share of the noise that is left in each cell. `frame` has the merged image, and the
        sigma from before."""
        assert merged.nearest is not None
        flow, fresh, _ = merged.nearest
        is_still = 1 - _MOVING.at(CELL * torch.hypot(*flow.split(1, 1)))
        # What was read as noise, but lasts and moves, is the scene's own texture.
        texture = merged.lasting * _FRESH.at(fresh) * (1 - _STILL.at(is_still.mean()[None]))
        left = merged.left - torch.minimum(texture, _MOST_TEXTURE * merged.left)
        self.since_reading += 1
        if self.since_reading >= _EVERY and is_still.mean() > _STILL.high:
            self.reading, self.since_reading = _unexplained(frame, left), 0
            self.share = self.reading if self.share is None else self.share
        if self.share is None:
            return left
        self.share = self.share + _FOLLOWING * (self.reading - self.share)
        return (left + is_still * self.share).clamp_max(1)


def _unexplained(merged: Frame, left: Tensor) -> Tensor:
    found = estimate.measure(replace(merged, sigma=None), by_brightness=False, by_place=False)
    power = spectrum.weighted(found.power, spectrum.BAND_WEIGHTS).mean()
    variance = found.typical_deviation.square() * power * (-_ERRORS * found.error).exp()
    share = variance.flatten() / merged.noise.detach().square().mean().clamp_min(1e-30)
    return (share - _BEYOND * left.flatten().quantile(0.5)).clamp(0, _MOST)
