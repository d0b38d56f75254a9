"""`analyze` under a noise model: the noise that was found, and the error that is left."""

import torch
from torch import Tensor

from ..core import probe
from ..core.call import Analysis, analysis
from ..core.channels import mix
from ..core.frame import Frame
from ..core.sliding import SPACE
from ..core.tiling import tiled
from ..methods import sure
from ..noise import blocks, quiet, rician, spectrum, whitening
from ..noise.estimate import NoiseEstimate
from ..noise.profiles import profiles
from .under_noise import Denoising

# Fitted on the simulator's tuning cases. As logarithms: an output is easier to denoise than its
# scene, the more so under correlated noise. And a doubtful level is mostly too low.
_TRIAL_BIAS, _TRIAL_BIAS_BY_COLOUR, _TRIAL_BIAS_BY_ERROR = 0.2, 0.4, 0.4
# The parts of SURE's variance over the noise's squared power, on the scale of a trial's.
_PER_ERROR, _UNTRUSTED, _BY_CHANCE = 6.0, 0.2, 150.0


def analyze(denoising: Denoising, output: Tensor, x: Tensor) -> Analysis:
    frame, found, choices = denoising.frame, denoising.found, denoising.fitted.choices
    if found is None:
        estimate = denoising.fitted.apply_with_slopes(frame)
        sigma = frame.noise
        divergence, risk = frame.total(estimate.slope), sure.reported_risk(frame, estimate)
    else:
        sigma, divergence, risk = _probed(denoising, found, output.detach())
        if denoising.whitened.steps and not _is_uniform(found):
            choices = {name: value for name, value in choices.items() if name != "h"}
    each = sigma.detach().square().mean(SPACE).sqrt().expand(frame.image.shape[:2])
    black, white = denoising.ends
    clipped = (black.is_piled | white.is_piled).flatten(1).any(1)
    return analysis(
        frame,
        x,
        output=output,
        sigma=sigma,
        divergence=divergence,
        risk=risk,
        choices=choices,
        noise=profiles(frame, found, each, clipped),
    )


def _is_uniform(found: NoiseEstimate) -> bool:
    """Whether one h means the same everywhere."""
    is_flat = (found.law.variance == found.law.variance[:, :1, :1]).all()
    return bool(is_flat & ~found.log_map.any()) and found.rician_sigma is None


@torch.no_grad()
def _probed(
    denoising: Denoising, found: NoiseEstimate, output: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Sigma, the divergence and the risk, by a probe with the noise's colour and local level."""
    frame = denoising.frame
    variance = _variance(frame, found, output)
    noise = _like_the_noise(frame, found) * variance.sqrt()
    change = (denoising.rerun(frame.image + probe.STEP * noise) - output) / probe.STEP
    carries = tiled(
        lambda tile: [quiet.carries_noise(tile)],
        denoising.whitened.frame,
        quiet.with_reach((0, 0, 0)),
    )[0]
    power, passed = frame.total(noise.square() * carries), frame.total(noise * change * carries)
    divergence = (
        frame.count() * frame.total(noise * change) / frame.total(noise.square()).clamp_min(1e-300)
    )
    removed = frame.total((frame.image - output).square())
    # The same filters on their own output with new noise, where the truth is known.
    again = frame.total((denoising.rerun(output + noise * carries) - output).square())
    risk = _blended(removed - power + 2 * passed, again, power, denoising, found)

    if found.rician_sigma is not None:
        return found.rician_sigma, divergence, risk
    each = (variance.mean(SPACE) * found.channel_variances()).sqrt()[..., None, None, None]
    is_alike = bool((each.amax(1) <= 1.001 * each.amin(1)).all())
    return each[:, :1] if is_alike else each, divergence, risk


def _blended(
    by_stein: Tensor, by_trial: Tensor, power: Tensor, denoising: Denoising, found: NoiseEstimate
) -> Tensor:
    """SURE is unbiased, but any error in the noise's `power` passes into it whole. A trial is
    steady but rough. Each counts by its precision."""
    bias = _TRIAL_BIAS + _TRIAL_BIAS_BY_COLOUR * found.colour + _TRIAL_BIAS_BY_ERROR * found.error
    by_trial = by_trial * bias.exp()
    trust = denoising.whitened.frame.sure_trust
    assert trust is not None
    doubt = _PER_ERROR * found.error.square() + _UNTRUSTED * (1 - trust.flatten())
    stein_variance = power.square() * (doubt + _BY_CHANCE / denoising.frame.count())
    share = by_trial.square() / (by_trial.square() + stein_variance).clamp_min(1e-300)
    return torch.maximum(torch.lerp(by_trial, by_stein, share), by_trial / 2)


def _variance(frame: Frame, found: NoiseEstimate, output: Tensor) -> Tensor:
    """Of each pixel, by the law and the map."""
    variance = found.law.at(output)
    if found.rician_sigma is not None:
        return (
            found.law.variance[..., :1, None, None]
            / rician.stabilising_slope(frame.image, found.rician_sigma).square()
        )
    if found.log_map.any():
        variance = variance * whitening.map_deviation(frame, found).square()
    return variance


def _like_the_noise(frame: Frame, found: NoiseEstimate) -> Tensor:
    """A fixed probe with the spectrum that is left once law and map are divided out."""
    signs = probe.signs(frame)
    if (axes := blocks.block_axes(tuple(frame.image.shape[2:]))) and found.power.diff(dim=-1).any():
        coloured = spectrum.coloured(blocks.as_slices(signs, axes), found.power).movedim(
            (3, 4), axes
        )
    else:
        coloured = signs * found.power[..., 0, None, None, None].sqrt()
    return mix(found.axes.mT, coloured.contiguous())
