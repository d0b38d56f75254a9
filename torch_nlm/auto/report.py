"""`analyze` under a noise model: the noise that was found, and the error that is left."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core import probe
from ..core.call import Analysis, analysis
from ..core.channels import mix
from ..core.filter import OutputAndSlope
from ..core.frame import Frame, valid_without, with_valid
from ..core.sliding import SPACE
from ..core.tiling import tiled
from ..methods import sure
from ..noise import blocks, cells, quiet, rician, spectrum
from ..noise.estimate import NoiseEstimate
from ..noise.profiles import profiles
from . import chain
from .masking import Masking
from .stage import Context, Findings

# Fitted on the simulator's tuning cases. As logarithms: an output is easier to denoise than its
# scene, the more so under correlated noise. And a doubtful level is mostly too low.
_TRIAL_BIAS, _TRIAL_BIAS_BY_COLOUR, _TRIAL_BIAS_BY_ERROR = 0.2, 0.4, 0.4
# The parts of SURE's variance over the noise's squared power, on the scale of a trial's.
_PER_ERROR, _UNTRUSTED, _BY_CHANCE = 6.0, 0.2, 150.0


@dataclass(frozen=True)
class _Denoised:
    """A frame with holes and outliers masked, its output, and the frame that the filter got."""

    frame: Frame
    output: Tensor
    white: Frame
    context: Context

    def again(self, image: Tensor) -> Tensor:
        """With every choice held."""
        parts = self.context.record.items()
        record = {name: part for name, part in parts if not isinstance(part, Masking)}
        held = replace(self.context, record=record, fits=False)
        return chain.denoise(self.frame.with_image(image), held)


def analyze(frame: Frame, context: Context, x: Tensor) -> Analysis:
    findings = Findings()
    context = replace(context, findings=findings)
    output = chain.denoise(frame, context)
    noise, white, choices = context.noise, findings.white, findings.choices
    assert white is not None
    if white.valid is not None and white.valid is not frame.valid:
        frame = with_valid(frame, valid_without(frame, white.valid == 0))
        output = torch.where(white.valid > 0, output, frame.image)
    denoised = _Denoised(frame, output.detach(), white, context)
    if noise is None:
        sigma, divergence, risk = _under_given_sigma(denoised, findings)
    else:
        sigma, divergence, risk = _probed(denoised, noise)
        if not _is_uniform(noise):
            choices = {name: value for name, value in choices.items() if name != "h"}
    each = sigma.detach().square().mean(SPACE).sqrt().expand(frame.image.shape[:2])
    return analysis(
        frame,
        x,
        output=output,
        sigma=sigma,
        divergence=divergence,
        risk=risk,
        choices=choices,
        noise=profiles(frame, context.settings.model, noise, each),
    )


def _under_given_sigma(denoised: _Denoised, findings: Findings) -> tuple[Tensor, Tensor, Tensor]:
    """Sigma, the divergence and the risk."""
    frame, output = denoised.frame, denoised.output
    if findings.fitted is None:
        slopes = probe.probe_slopes(
            lambda f: [denoised.again(f.image)], frame, [output], probe.STEP
        )
        estimate = OutputAndSlope(output, slopes[0])
    else:  # it may have a closed form
        estimate = findings.fitted.apply_with_slopes(frame)
    return frame.noise, frame.total(estimate.slope), sure.reported_risk(frame, estimate)


def _is_uniform(noise: NoiseEstimate) -> bool:
    """Whether one h means the same everywhere."""
    is_flat = (noise.variance == noise.variance[:, :1, :1]).all()
    return bool(is_flat & ~noise.log_map.any()) and noise.rician_sigma is None


@torch.no_grad()
def _probed(denoised: _Denoised, noise: NoiseEstimate) -> tuple[Tensor, Tensor, Tensor]:
    """Sigma, the divergence and the risk, by a probe with the noise's colour and local level."""
    frame, output = denoised.frame, denoised.output
    variance = _variance(frame, noise, output)
    draw = _like_the_noise(frame, noise) * variance.sqrt()
    change = (denoised.again(frame.image + probe.STEP * draw) - output) / probe.STEP
    carries = tiled(
        lambda tile: [quiet.carries_noise(tile)],
        denoised.white,
        quiet.with_reach((0, 0, 0)),
    )[0]
    power, passed = frame.total(draw.square() * carries), frame.total(draw * change * carries)
    divergence = (
        frame.count() * frame.total(draw * change) / frame.total(draw.square()).clamp_min(1e-300)
    )
    removed = frame.total((frame.image - output).square())
    # The same filters on their own output with new noise, where the truth is known.
    again = frame.total((denoised.again(output + draw * carries) - output).square())
    risk = _blended(removed - power + 2 * passed, again, power, denoised, noise)

    if noise.rician_sigma is not None:
        return noise.rician_sigma, divergence, risk
    each = (variance.mean(SPACE) * noise.channel_variances()).sqrt()[..., None, None, None]
    is_alike = bool((each.amax(1) <= 1.001 * each.amin(1)).all())
    return each[:, :1] if is_alike else each, divergence, risk


def _blended(
    by_stein: Tensor, by_trial: Tensor, power: Tensor, denoised: _Denoised, noise: NoiseEstimate
) -> Tensor:
    """SURE is unbiased, but any error in the noise's `power` passes into it whole. A trial is
    steady but rough. Each counts by its precision."""
    bias = _TRIAL_BIAS + _TRIAL_BIAS_BY_COLOUR * noise.colour + _TRIAL_BIAS_BY_ERROR * noise.error
    by_trial = by_trial * bias.exp()
    trust = denoised.white.sure_trust
    assert trust is not None
    doubt = _PER_ERROR * noise.error.square() + _UNTRUSTED * (1 - trust.flatten())
    stein_variance = power.square() * (doubt + _BY_CHANCE / denoised.frame.count())
    share = by_trial.square() / (by_trial.square() + stein_variance).clamp_min(1e-300)
    return torch.maximum(torch.lerp(by_trial, by_stein, share), by_trial / 2)


def _variance(frame: Frame, noise: NoiseEstimate, output: Tensor) -> Tensor:
    """Of each pixel, by the law and the map."""
    variance = noise.law.at(output)
    if noise.rician_sigma is not None:
        return (
            noise.variance[..., :1, None, None]
            / rician.stabilising_slope(frame.image, noise.rician_sigma).square()
        )
    if noise.log_map.any():
        variance = variance * cells.map_deviation(frame, noise.log_map).square()
    return variance


def _like_the_noise(frame: Frame, noise: NoiseEstimate) -> Tensor:
    """A fixed probe with the spectrum that is left once law and map are divided out."""
    signs, as_white = probe.signs(frame), spectrum.variance(noise.power)[..., None]
    # The filter compares only those pixels of thinned noise between which it is white.
    power = torch.where(noise.is_thinned.view(-1, 1, 1), as_white, noise.power)
    if (axes := blocks.block_axes(frame)) and power.diff(dim=-1).any():
        coloured = spectrum.coloured(blocks.as_slices(signs, axes), power).movedim((3, 4), axes)
    else:
        coloured = signs * power[..., 0, None, None, None].sqrt()
    return mix(noise.axes.mT, coloured.contiguous())
