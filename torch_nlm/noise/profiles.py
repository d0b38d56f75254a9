"""Converting a `NoiseEstimate` to the profiles that `analyze` returns."""

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from . import mismatch
from .described import details_of
from .estimate import NoiseEstimate
from .models import NoiseModel
from .profile import NoiseProfile
from .spectrum import OCTAVE_BANDS

# Noise counts as photon noise if its variance rises by this factor over the knots.
_RISE = 1.5
# A result is doubtful above this likely error of the log variance, or above this probability that
# it falls short.
_UNSURE, _DOUBTFUL = 0.4, 0.1


def profiles(
    batch: ImageBatch,
    model: NoiseModel,
    noise: NoiseEstimate | None,
    sigma: Tensor,
    is_clipped: list[bool],
) -> tuple[NoiseProfile, ...]:
    """`sigma` is (B, C), in the batch's units. If `noise` is None, that sigma was given."""
    unit = ops.widened(batch.unit.view(-1, 1))
    levels = (sigma * unit).tolist()
    if noise is None:
        pairs = zip(levels, is_clipped, strict=True)
        return tuple(NoiseProfile("gaussian", tuple(each), clipped=flag) for each, flag in pairs)

    gain, offset = noise.gain, noise.offset
    if gain is None or offset is None:
        gain, offset = noise.calibrated_nlf.line()
    rises = _rises(noise, gain, offset).tolist()
    gains, offsets = (gain * unit).tolist(), (offset * unit.square()).tolist()
    is_correlated = (noise.correlation > 0.5).tolist()
    relative = ops.widened(noise.power[..., OCTAVE_BANDS].sqrt().mT)
    absolute = relative * (noise.variance.mean((1, 2)).sqrt()[:, None] * unit)[..., None]
    is_shared = batch.may_be_tile and batch.sigma is None
    ratios = mismatch.ratios(batch, noise) if is_shared else [None] * len(levels)
    results, details = [], details_of(batch, noise, model)
    are_doubtful = noise.error > _UNSURE
    if noise.doubt is not None:
        are_doubtful = are_doubtful | (noise.doubt > _DOUBTFUL)
    for i, is_doubtful in enumerate(are_doubtful.tolist()):
        kinds = ["poisson-gaussian"] * rises[i] + ["correlated"] * is_correlated[i]
        scales = (relative if rises[i] or noise.rician_sigma is not None else absolute)[i].tolist()
        profile = NoiseProfile(
            kind="rician" if noise.rician_sigma is not None else "+".join(kinds) or "gaussian",
            sigma=tuple(levels[i]),
            gain=tuple(gains[i]) if rises[i] else None,
            offset=tuple(offsets[i]) if rises[i] else None,
            scales=tuple(map(tuple, scales)) if is_correlated[i] else None,
            clipped=is_clipped[i],
            doubtful=is_doubtful or ratios[i] is not None,
            mismatch=ratios[i],
        )
        results.append(profile._with_details(details[i]))
    return tuple(results)


def _rises(noise: NoiseEstimate, gain: Tensor, offset: Tensor) -> Tensor:
    darkest, brightest = (gain * noise.brightness[..., k] + offset for k in (0, -1))
    has_noise = noise.power.amax((1, 2)) > 0
    return torch.logical_and(has_noise, brightest.sum(1) > _RISE * darkest.sum(1))
