"""The one model that describes every kind of noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar, cast

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.ramps import Ramp
from . import spectrum
from .level_function import KNOTS, Knots, NoiseLevelFunction, Table
from .measures import BANDS

# Clipping is corrected as its probability passes these limits, at black and at white. To leave a
# bias that the input had does less harm than to take light away, and zeros may be true.
_CUT_OFF_AT_BLACK, _CUT_OFF_AT_WHITE = Ramp(0.7, 0.85), Ramp(0.2, 0.7)
# Only this much of the bias at black is removed, since an estimated sigma is often too high for it.
_CAUTION = 0.9
# Zeros are taken for counts of no photons as the variance rises by this factor with brightness.
_COUNTING = Ramp(1.15, 1.5)
# The scene's range counts as wide as it passes so many standard deviations of the noise.
_WIDE = Ramp(3.0, 6.0)
# Each slice counts as having noise of its own as `in_depth` passes these limits.
OWN_IN_DEPTH = Ramp(0.72, 0.88)
# A blank scene does best at a far higher sigma, which would harm others.
_MOST_FOR_ANY_SCENE = 1.3
_TINY = 1e-24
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
    "linear",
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
        in_depth: (B,): in a volume, the fraction of the noise's power that a second difference
            across the slices has. It is below one if adjacent slices share their noise.
        sigma_factor: (B,): the filter does best on this image at this multiple of its sigma.
        linear: (B, C, 2, OCTAVES): the weights of `LinearFilter`. They hold for this image alone.
        doubt: (B,): the probability that other settings would do over 1 dB better.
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
    in_depth: Tensor | None = None
    sigma_factor: Tensor | None = None
    linear: Tensor | None = None
    doubt: Tensor | None = None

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
        return spectrum.white_equivalent(self.power, self.correlation, self.spacing)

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
        return _clipping(self.nlf.knots(), self.skew, ops.rows(self.cut_off), self.correlation)

    @_derived
    def skew_level(self) -> Tensor:
        """(B, C) values from 0 to 1, which say how clearly the noise is skewed."""
        return _SKEWED.at(self.skew.abs())

    @_derived
    def has_uneven_variance(self) -> Tensor:
        """(B,): whether the noise is skewed, or its variance differs by brightness or channel."""
        return _is_uneven(ops.rows(self.variance), self.variance[:, 0, 0], self.skew).any(1)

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
        if self.linear is not None:
            flags["linear"] = self.linear
        if self.rician_sigma is not None:
            return flags | {"rician": torch.ones_like(self.error)}
        return flags | {"bias": self.bias}

    @_derived
    def whiteness(self) -> Tensor:
        return spectrum.whiteness(self.power, self.correlation, self.white_equivalent)

    @_derived
    def channel_variances(self) -> Tensor:
        """The (B, C) factor by which the spectrum corrects each channel's variance."""
        return (spectrum.variance(self.power)[:, None] @ self.axes.square())[:, 0]

    @_derived
    def calibrated_nlf(self) -> NoiseLevelFunction:
        """The noise level function of a single pixel, where the map is one."""
        tables = ops.rows(self.variance), ops.rows(self.nlf_for_counts.variance)
        return self.nlf._replace(variance=_calibrated(*tables, self.channel_variances))

    def for_any_scene(self) -> "NoiseEstimate":
        """Keep only as much of the filter's tuning as would harm no other scene with this noise."""
        factor = self.sigma_factor
        factor = None if factor is None else factor.clamp_max(_MOST_FOR_ANY_SCENE)
        return replace(self, sigma_factor=factor, linear=None)

    def as_white(self) -> "NoiseEstimate":
        """Give every band, and every decorrelated channel that has noise, the same variance."""
        variance = spectrum.variance(self.power)
        present = variance > 0
        mean = variance.sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp_min(1)
        is_white = (self.power == self.power[:, :1, :1]).all((1, 2), keepdim=True)
        power = torch.where(is_white, self.power, (mean * present)[..., None])
        return replace(self, power=power, spacing=torch.ones_like(self.spacing))


@ops.pointwise
def _clipping(nlf: Knots, skew: Tensor, cut_off: Table, correlation: Tensor) -> Tensor:
    brightness, variance = nlf
    are_counts = _COUNTING.at(ops.total(variance[-4:]) / ops.total(variance[:4]))
    # Counts are skewed, or else their variance rises over so wide a range as this.
    is_wide = _WIDE.at((brightness[-1] - brightness[0]) / variance[-1].sqrt())
    is_cut = (is_wide * (1 - _SKEWED.at(skew.abs()))).maximum(_CUT_OFF_AT_BLACK.at(cut_off[0]))
    ends = _CAUTION * is_cut * (1 - are_counts), _CUT_OFF_AT_WHITE.at(cut_off[1])
    return ops.stacked([(1 - correlation) * end for end in ends])


@ops.pointwise
def _is_uneven(variance: Table, first: Tensor, skew: Tensor) -> Tensor:
    is_level = (ops.least(variance) == first) & (ops.greatest(variance) == first)
    return ~is_level | (skew.abs() > _SKEWED.low)


@ops.pointwise
def _calibrated(variance: Table, for_counts: Table, by_spectrum: Tensor) -> Tensor:
    """The spectrum is in units of the function for counts, which is larger."""
    factor = by_spectrum * (ops.total(for_counts) / ops.total(variance))
    return ops.stacked([each * factor + _TINY for each in variance])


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
