"""Estimating a sensor's fixed-pattern noise, which merging leaves wherever the scene stands still.

It may be too faint to measure beside the temporal noise, but it shows in a merged frame.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from ..core.ramps import Ramp
from ..noise import reading, spectrum
from .merging import Merged
from .planes import CELL

# A cell counts as moving as its speed, in pixels a frame, passes these limits.
_MOVING = Ramp(0.15, 0.4)
# The pattern is measured once in this many frames, and each frame moves this far toward the last
# measurement.
_EVERY, _FOLLOWING = 12, 0.25
# A scene counts as still as the fraction of its still cells passes these limits.
_STILL = Ramp(0.05, 0.25)
# These limits are for the fraction of the noise that is independent between frames. With none, the
# frames are copies of one picture.
_INDEPENDENT = Ramp(0.15, 0.4)
_MOST_TEXTURE = 0.875
# A measurement is lowered by this many likely errors, and counts only above this many times what
# was expected.
_ERRORS, _BEYOND = 2.0, 1.2
# A stronger pattern than this would have shown as temporally correlated noise, so any more is
# texture.
_MOST = 0.3


class FixedPattern:
    """Follows the pattern's fraction of the noise's variance through a shot."""

    def __init__(self) -> None:
        self.fraction: Tensor | None = None
        self.reading: Tensor | float = 0.0
        self.since_reading = _EVERY

    def included(self, frame: ImageBatch, merged: Merged) -> Tensor:
        """Return each cell's residual variance, with the pattern included.

        `frame` has the merged image, and the sigma from before merging.
        """
        assert merged.nearest is not None
        flow, independent, _ = merged.nearest
        is_still = 1 - _MOVING.at(CELL * torch.hypot(*flow.split(1, 1)))
        # What looked like noise, but persists and moves, is the scene's own texture.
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
    found = reading.measure(replace(merged, sigma=None), by_brightness=False, by_place=False)
    power = spectrum.weighted(found.power, spectrum.BAND_WEIGHTS).mean()
    variance = found.typical_deviation.square() * power * (-_ERRORS * found.error).exp()
    fraction = variance.flatten() / merged.sigma.detach().square().mean().clamp_min(1e-30)
    return (fraction - _BEYOND * residual_variance.flatten().quantile(0.5)).clamp(0, _MOST)
