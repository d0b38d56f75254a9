"""A sensor's fixed pattern. Where the scene stands still, merging leaves all of it.

Beside the noise that is fresh it may be too faint to measure. In a merged frame it is not.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.batch import ImageBatch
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
_INDEPENDENT = Ramp(0.15, 0.4)
_MOST_TEXTURE = 0.875
# A reading counts less so many of its likely errors, and beyond so many times what was expected.
_ERRORS, _BEYOND = 2.0, 1.2
# A stronger pattern would have shown as noise that frames share. So that much more is texture.
_MOST = 0.3


class FixedPattern:
    """Follows its share of the noise's variance through a shot."""

    def __init__(self) -> None:
        self.fraction: Tensor | None = None
        self.reading: Tensor | float = 0.0
        self.since_reading = _EVERY

    def included(self, frame: ImageBatch, merged: Merged) -> Tensor:
        """The share of the noise that is left in each cell. `frame` has the merged image, and the
        sigma from before."""
        assert merged.nearest is not None
        flow, independent, _ = merged.nearest
        is_still = 1 - _MOVING.at(CELL * torch.hypot(*flow.split(1, 1)))
        # What was read as noise, but lasts and moves, is the scene's own texture.
        texture = (
            merged.correlated_variance
            * _INDEPENDENT.at(independent)
            * (1 - _STILL.at(is_still.mean()[None]))
        )
        residual_variance = merged.residual_variance - torch.minimum(
            texture, _MOST_TEXTURE * merged.residual_variance
        )
        self.since_reading += 1
        if self.since_reading >= _EVERY and is_still.mean() > _STILL.high:
            self.reading, self.since_reading = _unexplained(frame, residual_variance), 0
            self.fraction = self.reading if self.fraction is None else self.fraction
        if self.fraction is None:
            return residual_variance
        self.fraction = self.fraction + _FOLLOWING * (self.reading - self.fraction)
        return (residual_variance + is_still * self.fraction).clamp_max(1)


def _unexplained(merged: ImageBatch, residual_variance: Tensor) -> Tensor:
    found = estimate.measure(replace(merged, sigma=None), by_brightness=False, by_place=False)
    power = spectrum.weighted(found.power, spectrum.BAND_WEIGHTS).mean()
    variance = found.typical_deviation.square() * power * (-_ERRORS * found.error).exp()
    fraction = variance.flatten() / merged.sigma.detach().square().mean().clamp_min(1e-30)
    return (fraction - _BEYOND * residual_variance.flatten().quantile(0.5)).clamp(0, _MOST)
