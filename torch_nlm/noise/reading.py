"""Estimating the noise: sampling blocks, running the network on them, and reading its result."""

import functools
import math
import operator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.channels import root_mean_square
from ..core.ramps import Ramp
from ..core.tiling import sampling_runs
from . import blocks, cells, features, network, white
from .estimate import OWN_IN_DEPTH, NoiseEstimate, white_noise
from .features import Features
from .level_function import KNOTS, NoiseLevelFunction
from .network import Beliefs, Reading
from .weights import Networks, trained

# A belief counts as its log odds pass these limits. Below them the noise is exactly as plain as it
# can be, so the steps for that belief are skipped.
BELIEF = Ramp(-0.3, 0.7)
# These beliefs take time, and may take a scene's detail for noise, so their log odds are lowered.
_PRICES = {"curved": 1.5, "shaped": 0.3, "uneven": 1.0}
# A channel has at least this fraction of the loudest one's variance, if their contrasts are equal.
_FAINTEST_CHANNEL = 1 / 1024
# A cell's log variance is at least this, relative to that of the mean.
_QUIETEST = -9.0
# The map measures the level anew, so that no more than this likely error remains.
_ERROR_WITH_MAP = 0.25
# The decimation factor is this many correlation lengths, up to a limit.
_APART, _WIDEST_SPACING = 1.3, 12
# As the fraction of black pixels passes these limits, an estimated bias may be that of clipping.
_CLIPPED_FRACTION = Ramp(0.05, 0.15)
# A factor on sigma counts as its logarithm passes these limits. Factors below one never do, since
# they suit the grain of the simulator's photographs, and lose 0.1 dB on real cameras.
_WORTH_CHANGING = Ramp(0.04, 0.08)
# As the likely error passes these limits, what was read as correlated noise may well be the scene's
# own texture, and the image is left as it is. An image of at most so many blocks counts as having
# this much more error. That keeps clean thumbnails, but would cost large captures 0.1 dB.
_MAY_BE_SCENE, _FEW_BLOCKS, _IF_FEW = Ramp(1.0, 1.25), 9, 0.3
# The classical estimator checks this many of a volume's channels, and may lower the variance to
# this fraction.
_CHECKED_CHANNELS, _LOWEST_CORRECTION = 4, 0.75
# This is the likely error of the classical estimator, on an image too small for a block.
_ERROR_WHEN_TINY = 0.5
# The channels of such an image get their own levels as the ratio of the strongest to the faintest
# passes these limits.
_UNLIKE_WHEN_TINY = Ramp(1.2, 1.4)


@torch.no_grad()
def measure(
    batch: ImageBatch, *, by_brightness: bool = True, by_place: bool = True
) -> NoiseEstimate:
    """Estimate the noise of each image.

    Without `by_brightness` the noise level function is flat and there is no bias. Without
    `by_place` there is no map.
    """
    axes = blocks.block_axes(batch)
    if axes is None:
        return _measure_tiny(batch)
    networks = trained(batch.image.device, batch.image.dtype)
    values = min(batch.image[0, 0].numel(), blocks.most_blocks(batch) * blocks.SIDE**2)
    by_place = by_place and (not batch.may_be_tile or batch.placement is not None)
    parts = [
        tuned(*read(batch.images(start, stop), axes, networks, by_brightness, by_place))
        for start, stop in sampling_runs(batch, 2 * values)
    ]
    noise = parts[0] if len(parts) == 1 else _joined(parts)
    noise = _limited_by_cubes(batch, noise) if batch.dims == 3 else noise
    return noise.for_any_scene() if batch.may_be_tile else noise


def read(
    batch: ImageBatch,
    axes: tuple[int, int],
    networks: Networks,
    by_brightness: bool,
    by_place: bool,
) -> tuple[NoiseEstimate, "Findings"]:
    """Describe the noise, without the filter's tuning."""
    found = _findings(*blocks.slices_of(batch, axes), networks, by_brightness)
    noise = NoiseEstimate(**found.fields)
    has_bias, is_uneven = ops.read_flags(noise.bias, found.uneven)
    if has_bias:
        noise = _without_bias_of_clipping(noise, found.at_ends)
    if by_place and is_uneven:
        in_cells = networks.map(*cells.stabilised_cells(batch, axes, noise.nlf))
        noise = _with_map(noise, in_cells, found.uneven)
    return noise, found


def tuned(noise: NoiseEstimate, found: "Findings") -> NoiseEstimate:
    """Add the tuning head's choices."""
    error = noise.error + _IF_FEW if found.at_ends.shape[2] <= _FEW_BLOCKS else noise.error
    evidence = error, noise.correlation, noise.in_depth
    factor, allowed = _sigma_factor(ops.rows(found.odds), *evidence)
    return replace(
        noise, sigma_factor=factor, linear=_product(found.linear, allowed), doubt=found.doubt
    )


class Findings(NamedTuple):
    """The results of the steps that every image needs.

    Attributes:
        fields: Those of a `NoiseEstimate`.
        uneven: The belief that the noise depends on the position.
        odds: The probability of each of the factors on sigma.
        linear, doubt: As in `NoiseEstimate`.
        at_ends: As in `Blocks`.
        summary, present: As in `Reading`.
    """

    fields: dict[str, Tensor]
    uneven: Tensor
    odds: Tensor
    linear: Tensor
    doubt: Tensor
    at_ends: Tensor
    summary: Tensor
    present: Tensor


@ops.replayed
def _findings(
    image: Tensor,
    mask: Tensor | None,
    dims: int,
    most: int,
    networks: Networks,
    by_brightness: bool,
) -> Findings:
    sample = blocks.sample_blocks(image, mask, dims, most)
    described = features.describe(sample)
    reading = networks.noise(*described[:5])
    curved, *others = _believed(*reading.odds)
    beliefs, outputs = Beliefs(curved, *(each[:, :1] for each in others)), reading.outputs
    channels, choices = image.shape[1], networks.tuning(reading.summary, reading.present)
    nlf = NoiseLevelFunction(
        described.knots + sample.level[..., None],
        _variance(described, reading, beliefs, by_brightness),
    )
    fraction = _fraction_of(ops.rows(nlf.variance), ops.rows(nlf.for_counts().variance)).mean(1)
    log_power = network.log_power(reading, channels, beliefs.shaped, beliefs.unequal)
    present, own = reading.present[:, -channels:], reading.present[:, :channels]
    noise = NoiseEstimate(
        *nlf,
        bias=_product(outputs.bias[:, :channels], own, beliefs.biased, by_brightness / 8),
        skew=outputs.skew[:, :channels, 0],
        cut_off=outputs.is_cut[:, :channels].sigmoid(),
        log_map=fraction.new_zeros(len(fraction), 1, 1),
        axes=described.axes,
        power=_product(log_power.exp(), present, fraction),
        spacing=_spacing(described, reading, channels),
        error=torch.nn.functional.softplus(outputs.error[:, -channels, 0]) * present[:, 0, 0],
    )
    if sample.in_depth is not None:
        in_depth = (reading.in_depth * reading.present + 1 - reading.present).mean((1, 2))
        noise = replace(noise, in_depth=in_depth.clamp_max(1))
    fields = {name: tensor for name, tensor in vars(noise).items() if tensor is not None}
    return Findings(
        fields,
        beliefs.uneven,
        choices.factors[:, 0].softmax(-1),
        _linear_weights(choices.linear(), choices.is_linear),
        choices.falls_short.sigmoid().flatten(),
        sample.at_ends,
        reading.summary,
        reading.present,
    )


@ops.pointwise
def _believed(*odds: Tensor) -> tuple[Tensor, ...]:
    prices = (_PRICES.get(name, 0) for name in Beliefs._fields)
    return tuple(BELIEF.at(each - price) for each, price in zip(odds, prices, strict=True))


@ops.pointwise
def _fraction_of(variance: list[Tensor], for_counts: list[Tensor]) -> Tensor:
    """The spectrum is in units of the function for counts, which is larger."""
    return ops.total(variance) / ops.total(for_counts)


@ops.pointwise
def _product(*factors: Any) -> Tensor:
    return functools.reduce(operator.mul, factors)


@ops.pointwise
def _sigma_factor(
    odds: list[Tensor], error: Tensor, correlation: Tensor, in_depth: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the factor, and how far the tuning head's other choices count.

    That head has seen too few volumes whose slices share their noise.
    """
    log = ops.dot(odds, [math.log(factor) for factor in network.FACTORS])
    is_noise = 1 - _MAY_BE_SCENE.at(error) * correlation
    usual = 1 if in_depth is None else OWN_IN_DEPTH.at(in_depth)
    return is_noise * (log * usual * _WORTH_CHANGING.at(log)).exp(), usual * is_noise


@ops.pointwise
def _linear_weights(weights: Tensor, odds: Tensor) -> Tensor:
    return weights.clamp(0, 1) * BELIEF.at(odds)


def _variance(
    described: Features, reading: Reading, beliefs: Beliefs, by_brightness: bool
) -> Tensor:
    """Return the variance at the knots, with a floor so that no channel is magnified without limit.

    A channel in smaller units also has less contrast, and its floor is lower by as much.
    """
    logs = network.log_variance(reading, described.reference, beliefs.curved, beliefs.apart)
    logs = logs if by_brightness else logs[..., KNOTS // 2, None].expand_as(logs)
    variance = logs.clamp(-60, 60).exp()
    if logs.shape[1] == 1:
        return variance
    typical = variance.mean(-1, keepdim=True)
    spread = _spread(ops.rows(described.knots), typical)
    loudest, channel = typical.max(1, keepdim=True)
    return _with_floor(variance, typical, spread, loudest, spread.gather(1, channel))


@ops.pointwise
def _spread(knots: list[Tensor], typical: Tensor) -> Tensor:
    return (knots[-1] - knots[0]).square() + typical


@ops.pointwise
def _with_floor(
    variance: Tensor, typical: Tensor, spread: Tensor, loudest: Tensor, its_spread: Tensor
) -> Tensor:
    floor = _FAINTEST_CHANNEL * loudest * (spread / its_spread).clamp_max(1)
    return variance * (floor / typical).clamp_min(1)


def _spacing(described: Features, reading: Reading, channels: int) -> Tensor:
    """Return the (B, 2) decimation factors, down and across. They are one unless it pays."""
    anisotropy = (reading.trust * described.anisotropy)[:, -channels].sum(-1)
    logs = ops.rows(reading.outputs.log_lengths[:, -channels])
    return _oriented(logs, anisotropy, reading.odds.coarse.flatten()).round()


@ops.pointwise
def _oriented(logs: list[Tensor], anisotropy: Tensor, is_coarse: Tensor) -> Tensor:
    lengths = [(_APART * each.exp()).clamp(1, _WIDEST_SPACING) for each in logs]
    turned = [torch.where(anisotropy > 0, lengths[1 - axis], lengths[axis]) for axis in (0, 1)]
    return ops.stacked([torch.where(is_coarse > 0, each, 1) for each in turned])


def _without_bias_of_clipping(noise: NoiseEstimate, at_ends: Tensor) -> NoiseEstimate:
    """Black pixels can look both clipped and like the foot of a tone curve, but are corrected
    once."""
    is_clipped = noise.clipping[..., :1] * _CLIPPED_FRACTION.at(at_ends[..., :1].mean(2))
    return replace(noise, bias=noise.bias * (1 - is_clipped))


def _with_map(noise: NoiseEstimate, in_cells: Tensor, belief: Tensor) -> NoiseEstimate:
    """Normalise the map to a mean of one, and move that mean into the noise level function."""
    log_map = torch.where(belief > 0, in_cells.mean(1) * belief, 0)
    mean = log_map.exp().mean((1, 2), keepdim=True)
    log_map = (log_map - mean.log()).clamp_min(_QUIETEST)
    error = noise.error.lerp(noise.error.clamp_max(_ERROR_WITH_MAP), belief.flatten())
    return replace(noise, variance=noise.variance * mean, log_map=log_map, error=error)


def _limited_by_cubes(batch: ImageBatch, noise: NoiseEstimate) -> NoiseEstimate:
    """Limit the estimate for a volume with white noise by that of the classical estimator.

    A small volume can be full of edges, which raise the estimate, but that estimator's cubes fit
    between them. This gains 0.6 dB on a phantom of 24 voxels a side.
    """
    least, most = noise.variance.flatten(1).aminmax(dim=1)
    is_plain = (least == most) & (noise.log_map.abs().amax((1, 2)) == 0)
    if not ops.read_flag(is_plain):
        return noise
    some = slice(None, None, -(-batch.image.shape[1] // _CHECKED_CHANNELS))
    found = noise.calibrated_nlf.variance[:, some].mean((1, 2))
    classical = white.estimate(batch.with_image(batch.image[:, some])).square().flatten(1).mean(1)
    excess = (1 - (classical / found).clamp(_LOWEST_CORRECTION, 1)) * is_plain * noise.whiteness
    excess = excess if noise.in_depth is None else excess * OWN_IN_DEPTH.at(noise.in_depth)
    return replace(noise, power=noise.power * (1 - excess).view(-1, 1, 1))


def _measure_tiny(batch: ImageBatch) -> NoiseEstimate:
    """Estimate white noise, since the image is too small to show any other kind."""
    each = white.estimate(batch).flatten(1)
    strongest = each.amax(1, keepdim=True)
    together = root_mean_square(each, 1) * (strongest > 0)
    unlike = _UNLIKE_WHEN_TINY.at(strongest / each.amin(1, keepdim=True).clamp_min(1e-30))
    found = white_noise(batch, torch.lerp(together.expand_as(each), each, unlike))
    return replace(found, error=found.error + _ERROR_WHEN_TINY * (strongest[:, 0] > 0))


def _joined(parts: list[NoiseEstimate]) -> NoiseEstimate:
    size = max(part.log_map.shape[1:] for part in parts)
    parts = [replace(part, log_map=part.log_map.expand(-1, *size)) for part in parts]
    names = [name for name, tensor in vars(parts[0]).items() if tensor is not None]
    return NoiseEstimate(**{name: torch.cat([vars(p)[name] for p in parts]) for name in names})
