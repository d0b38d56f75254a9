"""Telling an even, fine texture from correlated noise, which a single frame can't do.

A texture cancels in the difference between two aligned frames. So does noise that a codec has
carried over, but then the difference is not white, and lacks the frames' finest noise too.
"""

from torch import Tensor

from ..core.batch import ImageBatch
from ..noise import spectrum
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


def _power(noise: NoiseEstimate) -> Tensor:
    """Return the (1, BANDS) spectrum in the batch's units, as a mean over the channels."""
    return noise.typical_deviation.square().view(1, 1) * noise.power.mean(1)
