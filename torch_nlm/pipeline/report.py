"""`analyze` under a noise model, which reports the noise and estimates the remaining error."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..analysis import Analysis, analysis
from ..core import probe
from ..core.batch import ImageBatch, valid_without, with_valid
from ..core.channels import mix
from ..core.filter import OutputAndSlope
from ..core.sliding import SPACE
from ..core.tiling import tiled
from ..methods import sure
from ..noise import blocks, cells, quiet, rician, spectrum
from ..noise.estimate import NoiseEstimate
from ..noise.profile import NoiseProfile
from ..noise.profiles import profiles
from . import run
from .base import Context, Report
from .transforms.clipping import find_ends
from .transforms.nodata import Nodata
from .transforms.outliers import Outliers

# A trial denoises the output with new noise, and underestimates the error. An output is easier to
# denoise than its scene, the more so under correlated noise, and a doubtful level is mostly too
# low. These logarithmic corrections were fitted on the simulator's tuning cases.
_TRIAL_BIAS, _TRIAL_BIAS_BY_CORRELATION, _TRIAL_BIAS_BY_ERROR = 0.2, 0.4, 0.4
# These are the parts of SURE's variance, relative to the noise's squared power and on a trial's
# scale.
_PER_ERROR, _UNTRUSTED, _BY_CHANCE = 6.0, 0.2, 150.0


@dataclass(frozen=True)
class _Denoised:
    """A batch without nodata and outliers, its output, and the batch that the filter
    received."""

    batch: ImageBatch
    output: Tensor
    white: ImageBatch
    context: Context

    def again(self, image: Tensor) -> Tensor:
        """Denoise another image with every choice held as it was."""
        unmasked = self.context.transforms | {Nodata: None, Outliers: None}
        context = replace(self.context, transforms=unmasked)
        return run.denoise(self.batch.with_image(image), context).image


def analyze(batch: ImageBatch, context: Context, x: Tensor, estimate_error: bool) -> Analysis:
    report = Report()
    context = replace(context, report=report)
    result = run.denoise(batch, context)
    given, output, is_outlier = replace(batch, valid=result.valid), result.image, report.is_outlier
    noise, white, choices = context.noise, report.white, report.choices
    assert white is not None
    if is_outlier is not None:  # No noise model describes them, so the rest is analysed alone.
        batch = batch.with_image(torch.where(is_outlier, output.detach(), batch.image))
    if white.valid is not None and white.valid is not batch.valid:
        batch = with_valid(batch, valid_without(batch, white.valid == 0))
        output = torch.where(white.valid > 0, output, batch.image)
    denoised = _Denoised(batch, output.detach(), white, context)
    sigma = sigma_of(batch, noise, denoised.output)
    if not estimate_error:
        divergence = risk = torch.full_like(batch.count(), torch.nan)
    elif noise is None:
        divergence, risk = _under_given_sigma(denoised, report)
    else:
        divergence, risk = _probed(denoised, noise)
    if noise is not None and not _is_uniform(noise):
        choices = {name: value for name, value in choices.items() if name != "h"}
    outliers = torch.zeros_like(risk, dtype=torch.int64)
    if is_outlier is not None:
        outliers = is_outlier.any(1).flatten(1).sum(1)
        if context.settings.outliers == "keep":
            risk = risk + batch.total((given.image - batch.image).square())
    return analysis(
        given,
        x,
        output=output,
        sigma=sigma,
        divergence=divergence,
        risk=risk,
        choices=choices | {"outliers": outliers},
        noise=profiles_of(batch, context, sigma),
    )


def sigma_of(batch: ImageBatch, noise: NoiseEstimate | None, scene: Tensor) -> Tensor:
    """Return the given sigma, or else the noise's root mean square on this scene."""
    if noise is None:
        return batch.sigma
    if noise.rician_sigma is not None:
        return noise.rician_sigma
    variance = _variance(batch, noise, scene.detach()).mean(SPACE)
    each = (variance * noise.channel_variances).sqrt()[..., None, None, None]
    is_alike = bool((each.amax(1) <= 1.001 * each.amin(1)).all())
    return each[:, :1] if is_alike else each


def profiles_of(batch: ImageBatch, context: Context, sigma: Tensor) -> tuple[NoiseProfile, ...]:
    each = sigma.detach().square().mean(SPACE).sqrt().expand(batch.image.shape[:2])
    is_clipped = find_ends(batch).is_clipped.flatten(1).any(1).tolist()
    return profiles(batch, context.settings.model, context.noise, each, is_clipped)


def _under_given_sigma(denoised: _Denoised, report: Report) -> tuple[Tensor, Tensor]:
    """Return the divergence and the risk."""
    batch, output = denoised.batch, denoised.output
    if report.fitted is None:
        slopes = probe.probe_slopes(
            lambda f: [denoised.again(f.image)], batch, [output], probe.STEP
        )
        estimate = OutputAndSlope(output, slopes[0])
    else:  # Its divergence may have a closed form.
        estimate = report.fitted.apply_with_slopes(batch)
    return batch.total(estimate.slope), sure.reported_risk(batch, estimate)


def _is_uniform(noise: NoiseEstimate) -> bool:
    """Return whether one h means the same everywhere."""
    is_flat = (noise.variance == noise.variance[:, :1, :1]).all()
    return bool(is_flat & ~noise.log_map.any()) and noise.rician_sigma is None


@torch.no_grad()
def _probed(denoised: _Denoised, noise: NoiseEstimate) -> tuple[Tensor, Tensor]:
    """Return the divergence and the risk, from a probe with the noise's spectrum and level."""
    batch, output = denoised.batch, denoised.output
    variance = _variance(batch, noise, output)
    draw = _like_the_noise(batch, noise) * variance.sqrt()
    change = (denoised.again(batch.image + probe.STEP * draw) - output) / probe.STEP
    carries = tiled(
        lambda tile: [quiet.carries_noise(tile)],
        denoised.white,
        quiet.with_reach((0, 0, 0)),
    )[0]
    power, passed = batch.total(draw.square() * carries), batch.total(draw * change * carries)
    divergence = (
        batch.count() * batch.total(draw * change) / batch.total(draw.square()).clamp_min(1e-300)
    )
    removed = batch.total((batch.image - output).square())
    # The trial runs the same filters on their own output with new noise, where the truth is known.
    again = batch.total((denoised.again(output + draw * carries) - output).square())
    return divergence, _blended(removed - power + 2 * passed, again, power, denoised, noise)


def _blended(
    by_stein: Tensor, by_trial: Tensor, power: Tensor, denoised: _Denoised, noise: NoiseEstimate
) -> Tensor:
    """Weigh SURE and the trial by their precisions.

    SURE is unbiased, but any error in the noise's `power` passes into it whole. A trial is steady
    but rough.
    """
    bias = (
        _TRIAL_BIAS
        + _TRIAL_BIAS_BY_CORRELATION * noise.correlation
        + _TRIAL_BIAS_BY_ERROR * noise.error
    )
    by_trial = by_trial * bias.exp()
    trust = denoised.white.sure_trust
    assert trust is not None
    doubt = _PER_ERROR * noise.error.square() + _UNTRUSTED * (1 - trust.flatten())
    stein_variance = power.square() * (doubt + _BY_CHANCE / denoised.batch.count())
    fraction = by_trial.square() / (by_trial.square() + stein_variance).clamp_min(1e-300)
    return torch.maximum(torch.lerp(by_trial, by_stein, fraction), by_trial / 2)


def _variance(batch: ImageBatch, noise: NoiseEstimate, output: Tensor) -> Tensor:
    """Return the variance of each pixel, from the noise level function and the map."""
    variance = noise.nlf.at(output)
    if noise.rician_sigma is not None:
        return (
            noise.variance[..., :1, None, None]
            / rician.stabilising_slope(batch.image, noise.rician_sigma).square()
        )
    if noise.log_map.any():
        variance = variance * cells.map_deviation(batch, noise.log_map).square()
    return variance


def _like_the_noise(batch: ImageBatch, noise: NoiseEstimate) -> Tensor:
    """Return a fixed probe that has the spectrum of the stabilised noise."""
    signs, as_white = probe.signs(batch), spectrum.variance(noise.power)[..., None]
    # After decimation, the filter compares only pixels between which the noise is white.
    power = torch.where(noise.is_decimated.view(-1, 1, 1), as_white, noise.power)
    if (axes := blocks.block_axes(batch)) and power.diff(dim=-1).any():
        coloured = spectrum.coloured(blocks.as_slices(signs, axes), power).movedim((3, 4), axes)
    else:
        coloured = signs * power[..., 0, None, None, None].sqrt()
    return mix(noise.axes.mT, coloured.contiguous())
