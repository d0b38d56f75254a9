"""Telling a scene's fine detail from noise, which a single frame can't do.

Detail cancels in the difference between two frames. So does noise that a codec has carried over,
but then the difference is not white, and lacks the frames' finest noise too.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from ..core.ramps import Ramp
from ..noise import cells, spectrum
from ..noise.estimate import NoiseEstimate
from ..noise.models import NoiseModel
from . import flow as flows
from .planes import blurred, cell_means, cropped, padded, planes_of, resized

# The difference shows a sensor's noise if it is white, or if it has this fraction of the frame's
# power in the finest band. The rest is texture if the difference's fraction of all the power is
# under this many times that one. For three codecs it was at least 0.6 times.
_FINEST, _OVERALL = 0.5, 0.25
# The brightness is blurred over this many cells, which leaves no texture.
_BLUR = 9
# The frames' noise counts as independent as the differences' variance, over the least that was
# read, passes these limits.
_INDEPENDENT = Ramp(0.62, 0.72)
# The scene counts as moving as the differences' power, over the expected, passes these limits.
_MOVING = Ramp(1.0, 1.1)
# A slope is pulled toward one by this much variance of the relative noise level.
_RIDGE = 1e-5


def without_texture(
    noise: NoiseEstimate, model: NoiseModel, first: ImageBatch, second: ImageBatch, back: Tensor
) -> NoiseEstimate:
    """Return the noise of two frames' difference, if the rest of `noise` is the scene's texture.

    `back` is the flow from the second frame to the first.
    """
    earlier, later = (padded(planes_of(each.image.detach())) for each in (first, second))
    difference = (later - flows.warped(earlier, back, finely=True)) / 2**0.5
    brightness = resized(blurred(cell_means(later), _BLUR), later.shape[2:])
    independent = model.estimate(second.with_image(cropped(brightness + difference, second)))
    assert independent is not None
    own, found = _power(noise), _power(independent)
    own_level, level = (spectrum.weighted(each, spectrum.BAND_WEIGHTS) for each in (own, found))
    finest = found[:, -1] / own[:, -1]
    is_sensors = (independent.correlation == 0) | (finest > _FINEST)
    is_texture = is_sensors & (level < _OVERALL * finest * own_level)
    return independent if is_texture else noise


def limited_by_differences(noise: NoiseEstimate, frames: ImageBatch) -> NoiseEstimate:
    """Lower the noise level function to what the differences of a still scene's frames show.

    Small, bright objects read as noise that rises with brightness, and a fifth too much variance
    costs a faint spike half of its height. So the squared differences are regressed on the variance
    that was read. The frames lie along the depth.
    """
    image, nlf = frames.image.detach(), noise.calibrated_nlf
    earlier, later = image[:, :, :-1], image[:, :, 1:]
    difference = (later - earlier) / 2**0.5
    if noise.log_map.shape[1:] != (1, 1):
        difference = difference / cells.map_deviation(frames, noise.log_map)
    least = nlf.variance.amin(-1, keepdim=True)
    expected = nlf.at((later + earlier) / 2).flatten(2) / least
    found, weights = difference.square().flatten(2) / least, expected.pow(-2)
    if frames.valid is not None:
        weights = weights * (frames.valid[:, :, :-1] * frames.valid[:, :, 1:]).flatten(2)
    weights = weights / (weights.sum(-1, keepdim=True) + 1e-30)

    def mean(values: Tensor) -> Tensor:
        return (weights * values).sum(-1, keepdim=True)

    middle, at_middle, at_knots = mean(expected), mean(found), nlf.variance / least
    apart = expected - middle
    slope = ((mean(apart * found) + _RIDGE) / (mean(apart.square()) + _RIDGE)).clamp(0, 1)
    factor = ((at_middle + slope * (at_knots - middle)) / at_knots).clamp_max(1)
    trust = _INDEPENDENT.at(at_middle + slope * (1 - middle)) * (1 - _MOVING.at(at_middle / middle))
    factor = torch.where(trust > 0, factor**trust, 1)
    lowered = replace(noise, variance=noise.variance * factor)
    # The spectrum's units depend on the function's slope.
    units = (nlf.variance * factor / lowered.calibrated_nlf.variance).mean((1, 2), keepdim=True)
    return replace(lowered, power=noise.power * units)


def _power(noise: NoiseEstimate) -> Tensor:
    """Return the (1, BANDS) spectrum in the batch's units, as a mean over the channels."""
    return noise.typical_deviation.square().view(1, 1) * noise.power.mean(1)
