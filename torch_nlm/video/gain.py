"""Following the noise's level through a shot, as a camera's gain changes."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..core.ramps import Ramp
from . import flow as flows
from . import noise_floor
from .merging import Merged
from .planes import cell_means
from .shots import LEAST_GAIN, MOST_GAIN
from .windows import windows

# This many frames are read before one is passed on.
AHEAD = 1
# A change counts as its log variance passes these limits. A smaller one may be estimation error.
_CHANGED = Ramp(0.05, 0.15)
_ERRORS = 1.0
# A codec carries old noise into a frame and smooths its finest detail, which is no change of gain.
# So a change counts as the fraction of the noise that the neighbours lack passes these limits.
_INDEPENDENT = Ramp(0.4, 0.7)


def followed(frames: Iterable[Merged], error: Tensor) -> Iterator[Merged]:
    """Give each frame its own sigma.

    The finest detail of a frame tells the change since the shot began, but a new texture raises
    that too. So a change counts only as far as the differences from the neighbours confirm it,
    since texture cancels in those. They may also raise the first frame's level, by as much as the
    likely `error` of its logarithm allows.
    """
    at_first = before = None
    for window, at in windows(frames, 1, AHEAD):
        own = window[at]
        finest = noise_floor.floor_of(own.present, own.present)
        if at_first is None or before is None:
            before = _first_gain(window, finest, error)
            at_first = finest - before
        gain = (finest - at_first).clamp(LEAST_GAIN, MOST_GAIN)
        if _CHANGED.at(gain.log().abs()).any():
            # A pair has the mean of its two frames' noise.
            pairs = _pair_floors(window)
            borne_out = [torch.ones_like(gain), *pairs, *(2 * pair - before for pair in pairs[:at])]
            change = gain.clamp(*torch.cat(borne_out).aminmax()).log()
            # The frame before a key frame shares its noise with only one of its neighbours.
            least, most = torch.cat(pairs or [gain]).aminmax()
            is_new = _INDEPENDENT.at(torch.where(gain < 1, least, most) / gain)
            own = _louder(own, (change * _CHANGED.at(change.abs()) * is_new).exp())
        before = gain
        yield own


def _first_gain(window: list[Merged], finest: Tensor, error: Tensor) -> Tensor:
    if len(window) == 1:
        return torch.ones_like(finest)
    at_most = torch.cat([finest, *_pair_floors(window), (_ERRORS * error).exp()])
    return at_most.amin(0, keepdim=True).clamp_min(1)


def _pair_floors(window: list[Merged]) -> list[Tensor]:
    return [_pair_floor(own, before) for before, own in itertools.pairwise(window)]


def _louder(own: Merged, gain: Tensor) -> Merged:
    white = replace(own.frame, sigma=own.frame.sigma * gain.sqrt())
    return replace(own, white=white, sigma=own.sigma * gain.sqrt(), present=own.present / gain)


def _pair_floor(own: Merged, before: Merged) -> Tensor:
    assert own.back is not None
    difference = flows.warped(before.image.detach(), own.back, finely=True) - own.image.detach()
    power = noise_floor.in_blocks((cell_means(difference) / own.sigma.clamp_min(1e-20)).square())
    return noise_floor.floor_of(power, own.present) / (2 * own.expected.cell_floor)
