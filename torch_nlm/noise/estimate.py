"""The one model that describes every kind of noise, and how it is estimated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.channels import root_mean_square
from ..core.ramps import Ramp
from ..core.tiling import sampling_runs
from . import blocks, networks, reading, spectrum, white
from .features import BANDS, Statistics
from .level_function import KNOTS, NoiseLevelFunction

# This is the likely error of the classical estimator, on an image too small for a block.
_ERROR_WHEN_TINY = 0.5
# The channels of such an image get their own levels as the ratio of the strongest to the faintest
# passes these limits.
_UNLIKE_WHEN_TINY = Ramp(1.2, 1.4)
# Clipping is corrected as its probability passes these limits, at black and at white. To leave a
# bias that the input had does less harm than to take light away, and zeros may be true.
_CUT_OFF_AT_BLACK, _CUT_OFF_AT_WHITE = Ramp(0.7, 0.85), Ramp(0.2, 0.7)
# Only this much of the bias at black is removed, since an estimated sigma is often too high for it.
_CAUTION = 0.9
# Zeros are taken for counts of no photons as the variance rises by this factor with brightness.
_COUNTING = Ramp(1.15, 1.5)
# As the fraction of black pixels passes these limits, an estimated bias may be that of clipping.
_CLIPPED_FRACTION = Ramp(0.05, 0.15)
_TINY = 1e-24
_LOWEST_CORRECTION, _CHECKED_CHANNELS = 0.75, 4
# The noise counts as skewed as the size of its skew passes between these limits.
_SKEWED = Ramp(0.3, 0.6)

_Value = TypeVar("_Value")
# These are the ways in which noise can depart from white noise of one level.
Trait = Literal[
    "signal-dependent",
    "uneven variance",
    "map",
    "non-flat spectrum",
    "correlated",
    "long correlation",
    "unequal channels",
    "bias",
    "rician",
]


def _derived(method: Callable[[Any], _Value]) -> _Value:
    """Act as `functools.cached_property`, whose lock `torch.compile` can't trace."""
    name = method.__name__

    def get(self: Any) -> _Value:
        if name not in self.__dict__:
            self.__dict__[name] = method(self)
        return self.__dict__[name]

    return cast(_Value, property(get))


@dataclass(frozen=True)
class NoiseEstimate:
    """The noise of each image, in its batch's units. A fit stores these fields by name.

    White noise is the case with a flat noise level function, no map and a flat spectrum.

    Attributes:
        brightness, variance: (B, C, KNOTS): the noise level function of each channel.
        bias: (B, C, KNOTS): how far the truth lies above the noise's mean at each knot, in sigmas.
        skew: (B, C): the skew of the noise before any clipping.
        cut_off: (B, C, 2): the probability that pixels at black, and at white, were clipped.
        log_map: (B, rows, columns): for each cell, the logarithm of a factor on the variance. The
            factors average to one. Without a map it may be (B, 1, 1).
        axes: (B, C, C): rows that decorrelate the channels once their variance is stabilised.
        power: (B, C, BANDS): the spectrum that is then left in each of those channels.
        spacing: (B, 2): the distance along each of the blocks' axes at which the noise is
            independent, if its correlation is long. Otherwise it is one.
        error: (B,): the likely error of the logarithm of the variance.
        rician_sigma: If this is not None, the image is a magnitude with this much noise on each
            part, and the other fields describe its noise after `rician.stabilise`.
        gain, offset: (B, C): the line of a Poisson-Gaussian model, if that was asked for.
    """

    brightness: Tensor
    variance: Tensor
    bias: Tensor
    skew: Tensor
    cut_off: Tensor
    log_map: Tensor
    axes: Tensor
    power: Tensor
    spacing: Tensor
    error: Tensor
    rician_sigma: Tensor | None = None
    gain: Tensor | None = None
    offset: Tensor | None = None

    @property
    def nlf(self) -> NoiseLevelFunction:
        return NoiseLevelFunction(self.brightness, self.variance)

    def with_nlf(self, nlf: NoiseLevelFunction, **others: Tensor) -> "NoiseEstimate":
        """Replace the noise level function.

        The bias is dropped, since it belongs to the old knots.
        """
        return replace(self, **nlf._asdict(), bias=torch.zeros_like(self.bias), **others)

    @_derived
    def typical_deviation(self) -> Tensor:
        """The (B, 1, 1, 1, 1) standard deviation at the middle brightness, over all channels."""
        variance = self.nlf_for_counts.variance[..., KNOTS // 2]
        return variance.mean(1).sqrt().view(-1, 1, 1, 1, 1)

    @_derived
    def correlation(self) -> Tensor:
        return spectrum.correlation(self.power)

    @_derived
    def white_equivalent(self) -> Tensor:
        return spectrum.white_equivalent(self.power, self.correlation, self.is_decimated)

    @_derived
    def is_decimated(self) -> Tensor:
        return self.spacing.amax(1) > 1

    @_derived
    def nlf_for_counts(self) -> NoiseLevelFunction:
        return self.nlf.for_counts()

    @property
    def clipping(self) -> Tensor:
        """(B, C, 2) weights that say how far the pixels at black and at white are clipped white
        noise."""
        are_counts = _COUNTING.at(self.variance[..., -2] / self.variance[..., 1])
        black = _CAUTION * _CUT_OFF_AT_BLACK.at(self.cut_off[..., 0]) * (1 - are_counts)
        white = _CUT_OFF_AT_WHITE.at(self.cut_off[..., 1])
        return (1 - self.correlation).view(-1, 1, 1) * torch.stack([black, white], -1)

    @_derived
    def skew_level(self) -> Tensor:
        """(B, C) values from 0 to 1, which say how clearly the noise is skewed."""
        return _SKEWED.at(self.skew.abs())

    @_derived
    def has_uneven_variance(self) -> Tensor:
        """(B,): whether the noise is skewed, or its variance differs by brightness or channel."""
        differs = self.variance != self.variance[:, :1, :1]
        return (differs | (self.skew_level[..., None] > 0)).flatten(1).any(1)

    def trait_flags(self) -> dict[Trait, Tensor]:
        """Return a flag for each trait that this kind of estimate can have."""
        flags: dict[Trait, Tensor] = {
            "signal-dependent": self.variance.diff(dim=-1),
            "uneven variance": self.has_uneven_variance,
            "non-flat spectrum": self.power.diff(dim=-1),
            "correlated": self.correlation,
            "long correlation": self.is_decimated,
        }
        if self.log_map.shape[1:] != (1, 1):
            flags["map"] = self.log_map
        if self.variance.shape[1] > 1:
            flags["unequal channels"] = self.white_equivalent.diff(dim=1)
        if self.rician_sigma is not None:
            return flags | {"rician": torch.ones_like(self.error)}
        return flags | {"bias": self.bias}

    @_derived
    def whiteness(self) -> Tensor:
        return spectrum.whiteness(self.power, self.correlation, self.white_equivalent)

    def channel_variances(self) -> Tensor:
        """Return the (B, C) factor by which the spectrum corrects each channel's variance."""
        return (spectrum.variance(self.power)[:, None] @ self.axes.square())[:, 0]

    @_derived
    def calibrated_nlf(self) -> NoiseLevelFunction:
        """The noise level function of a single pixel, where the map is one."""
        # The spectrum is in units of the function for counts, which is larger.
        more = self.nlf_for_counts.variance.sum(-1) / self.variance.sum(-1)
        factor = self.channel_variances() * more
        return self.nlf._replace(variance=self.variance * factor[..., None] + _TINY)

    def as_white(self) -> "NoiseEstimate":
        """Give every band, and every decorrelated channel that has noise, the same variance."""
        variance = spectrum.variance(self.power)
        present = variance > 0
        mean = variance.sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp_min(1)
        is_white = (self.power == self.power[:, :1, :1]).all((1, 2), keepdim=True)
        power = torch.where(is_white, self.power, (mean * present)[..., None])
        return replace(self, power=power, spacing=torch.ones_like(self.spacing))


def white_noise(batch: ImageBatch, sigma: Tensor) -> NoiseEstimate:
    """Describe white noise of a (B, C) sigma."""
    batch_size, channels = sigma.shape
    strongest = sigma.amax(1, keepdim=True)
    variance = torch.where(strongest > 0, torch.maximum(sigma, strongest / 8), 1).square()
    steps = torch.arange(KNOTS, device=sigma.device, dtype=sigma.dtype) - KNOTS // 2
    middle = batch.image.detach().mean((2, 3, 4))[..., None]
    return NoiseEstimate(
        brightness=middle + steps,
        variance=variance[..., None].expand(-1, -1, KNOTS),
        bias=sigma.new_zeros(batch_size, channels, KNOTS),
        skew=sigma.new_zeros(batch_size, channels),
        cut_off=sigma.new_ones(batch_size, channels, 2),
        log_map=sigma.new_zeros(batch_size, 1, 1),
        axes=torch.eye(channels, device=sigma.device, dtype=sigma.dtype).expand(batch_size, -1, -1),
        power=(strongest > 0).to(sigma.dtype)[..., None].expand(-1, channels, BANDS),
        spacing=sigma.new_ones(batch_size, 2),
        error=sigma.new_zeros(batch_size),
    )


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
    by_place = by_place and not batch.may_be_tile
    values = min(batch.image[0, 0].numel(), blocks.most_blocks(batch) * blocks.SIDE**2)
    parts = []
    for start, stop in sampling_runs(batch, 2 * values):
        parts.append(_measure(batch.images(start, stop), axes, by_brightness, by_place))
    found = parts[0] if len(parts) == 1 else _joined(parts)
    return _checked_in_depth(batch, found) if batch.dims == 3 else found


def _checked_in_depth(batch: ImageBatch, found: NoiseEstimate) -> NoiseEstimate:
    """Limit the estimate for a volume with white noise by that of the classical estimator.

    Slices can be full of edges, which raise the estimate, but that estimator's small cubes fit
    between them.
    """
    least, most = found.variance.flatten(1).aminmax(dim=1)
    is_even = (least == most) & (found.log_map.abs().amax((1, 2)) == 0)
    if not ops.read_flag(is_even):
        return found
    some = slice(None, None, -(-batch.image.shape[1] // _CHECKED_CHANNELS))
    read = found.calibrated_nlf.variance[:, some].mean((1, 2))
    classical = white.estimate(batch.with_image(batch.image[:, some])).square().flatten(1).mean(1)
    excess = 1 - (classical / read).clamp(_LOWEST_CORRECTION, 1)
    factor = 1 - excess * is_even * found.whiteness
    return replace(found, power=found.power * factor.view(-1, 1, 1))


class Level(NamedTuple):
    """What is estimated before the spectrum, with brightness relative to the blocks' level.

    `at_blocks` is the map at the blocks, if there is a map.
    """

    statistics: Statistics
    nlf: NoiseLevelFunction
    bias: Tensor
    skew: Tensor
    cut_off: Tensor
    log_map: Tensor
    is_flat: bool
    has_bias: bool
    at_blocks: Tensor | None = None


def read_level(
    batch: ImageBatch,
    axes: tuple[int, int],
    sample: blocks.Blocks,
    trained: networks.Networks,
    by_brightness: bool,
    by_place: bool,
) -> Level:
    inputs = reading.nlf_inputs(sample)
    read = trained.nlf(*inputs[2:])
    nlf, bias = reading.settled_nlf(inputs, read)
    if not by_brightness:
        middle = nlf.variance[..., KNOTS // 2, None]
        nlf, bias = nlf._replace(variance=middle.expand_as(nlf.variance)), torch.zeros_like(bias)
    no_map = bias.new_zeros(len(bias), 1, 1)
    belief = reading.unevenness(read)
    is_uneven, is_curved, has_bias = ops.read_flags(belief, nlf.variance.diff(dim=-1), bias)
    cut_off = read.is_cut.sigmoid()
    found = Level(inputs.statistics, nlf, bias, read.skew, cut_off, no_map, not is_curved, has_bias)
    if not (by_place and is_uneven):
        return found
    in_cells = trained.map(*reading.map_inputs(batch, axes, sample.level, nlf))
    nlf, log_map = reading.settled_map(nlf, in_cells, belief)
    at_blocks = reading.map_at_blocks(batch, axes, log_map)
    return found._replace(nlf=nlf, log_map=log_map, at_blocks=at_blocks)


def _measure(
    batch: ImageBatch, axes: tuple[int, int], by_brightness: bool, by_place: bool
) -> NoiseEstimate:
    sample = blocks.sample_blocks(batch, axes)
    trained = networks.trained(sample.values.device, sample.values.dtype)
    level = read_level(batch, axes, sample, trained, by_brightness, by_place)
    inputs = reading.spectrum_inputs(
        sample, level.statistics, level.nlf, level.is_flat, level.at_blocks
    )
    described = inputs.statistics
    found = trained.spectrum(inputs.features, described.usable)
    present = described.usable.amax(-1, keepdim=True)
    log_power = found.log_power + described.reference[..., None]
    if level.at_blocks is not None:
        log_power = torch.lerp(spectrum.as_unit_white(log_power, present), log_power, inputs.leeway)
    noise = NoiseEstimate(
        brightness=level.nlf.brightness + sample.level[..., None],
        variance=level.nlf.variance,
        bias=level.bias,
        skew=level.skew,
        cut_off=level.cut_off,
        log_map=level.log_map,
        axes=inputs.axes,
        power=spectrum.settled(log_power, present),
        spacing=reading.spacing(found, described.anisotropy),
        error=found.log_error[:, 0] * (present * inputs.leeway)[:, 0, 0],
    )
    return _without_bias_of_clipping(noise, sample) if level.has_bias else noise


def _without_bias_of_clipping(noise: NoiseEstimate, sample: blocks.Blocks) -> NoiseEstimate:
    """Black pixels can look both clipped and like the foot of a tone curve, but are corrected
    once."""
    is_clipped = noise.clipping[..., :1] * _CLIPPED_FRACTION.at(sample.at_ends[..., :1].mean(2))
    return replace(noise, bias=noise.bias * (1 - is_clipped))


def _measure_tiny(batch: ImageBatch) -> NoiseEstimate:
    """Estimate white noise, since the image is too small to show any other kind."""
    each = white.estimate(batch).flatten(1)
    strongest = each.amax(1, keepdim=True)
    together = root_mean_square(each, 1) * (strongest > 0)
    unlike = _UNLIKE_WHEN_TINY.at(strongest / each.amin(1, keepdim=True).clamp_min(1e-30))
    found = white_noise(batch, torch.lerp(together.expand_as(each), each, unlike))
    return replace(found, error=found.error + _ERROR_WHEN_TINY * (strongest[:, 0] > 0))


def _joined(parts: list[NoiseEstimate]) -> NoiseEstimate:
    cells = max(part.log_map.shape[1:] for part in parts)
    parts = [replace(part, log_map=part.log_map.expand(-1, *cells)) for part in parts]
    names = [name for name, tensor in vars(parts[0]).items() if tensor is not None]
    return NoiseEstimate(**{name: torch.cat([vars(p)[name] for p in parts]) for name in names})
