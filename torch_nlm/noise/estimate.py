"""One description for all noise, and measuring it."""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.channels import root_mean_square
from ..core.frame import Frame
from ..core.ramps import Ramp
from . import blocks, networks, reading, spectrum, white
from .law import KNOTS, VarianceLaw
from .statistics import BANDS

# The error of a level that the classical estimator reads from an image too small for a block.
_ERROR_WHEN_TINY = 0.5
# Its channels get their own levels as the ratio of the strongest to the faintest passes this.
_UNLIKE_WHEN_TINY = Ramp(1.2, 1.4)
_TINY = 1e-24
_LOWEST_CORRECTION = 0.75


@dataclass(frozen=True)
class NoiseEstimate:
    """Each image's noise, in its frame's units. White noise is the case with a flat law, no map
    and a flat spectrum.

    Attributes:
        brightness, variance: The `law`, for each channel.
        log_map: (B, MAP_KNOTS ** 2): the logarithm of a factor on it that varies over the frame.
        axes: (B, C, C): rows that decorrelate the channels once law and map are divided out.
        power: (B, C, BANDS): the spectrum that is then left in each of those channels.
        error: (B,): how far off the logarithm of the variance is likely to be.
        has_outliers: (B,): whether there are hot pixels or the like to look for.
        rician_sigma: If not None, the image is a magnitude with this much noise on each part,
            and the rest describes its noise after `rician.stabilise`.
        gain, offset: (B, C), for a model that has them.
    """

    brightness: Tensor
    variance: Tensor
    log_map: Tensor
    axes: Tensor
    power: Tensor
    error: Tensor
    has_outliers: Tensor
    rician_sigma: Tensor | None = None
    gain: Tensor | None = None
    offset: Tensor | None = None

    @property
    def law(self) -> VarianceLaw:
        return VarianceLaw(self.brightness, self.variance)

    def with_law(self, law: VarianceLaw, **others: Tensor) -> "NoiseEstimate":
        return replace(self, **law._asdict(), **others)

    @functools.cached_property
    def typical_deviation(self) -> Tensor:
        """(B, 1, 1, 1, 1): the law's at the middle brightness, over all channels."""
        variance = self.law_for_counts.variance[..., KNOTS // 2]
        return variance.mean(1).sqrt().view(-1, 1, 1, 1, 1)

    @functools.cached_property
    def colour(self) -> Tensor:
        return spectrum.colour(self.power)

    @functools.cached_property
    def white_equivalent(self) -> Tensor:
        return spectrum.white_equivalent(self.power, self.colour)

    @functools.cached_property
    def law_for_counts(self) -> VarianceLaw:
        return self.law.for_counts()

    @property
    def whiteness(self) -> Tensor:
        return spectrum.whiteness(self.power, self.colour, self.white_equivalent)

    def channel_variances(self) -> Tensor:
        """(B, C): the factor by which the spectrum corrects each channel's law."""
        return (spectrum.variance(self.power)[:, None] @ self.axes.square())[:, 0]

    @functools.cached_property
    def calibrated_law(self) -> VarianceLaw:
        """The variance of a pixel, where the map is one."""
        variance = self.law_for_counts.variance * self.channel_variances()[..., None]
        added = self.law_for_counts.variance - self.variance
        return self.law._replace(variance=torch.maximum(variance - added, variance / 100 + _TINY))

    def as_white(self) -> "NoiseEstimate":
        """With the same variance in every band and every decorrelated channel that has noise."""
        variance = spectrum.variance(self.power)
        present = variance > 0
        mean = variance.sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp_min(1)
        is_white = (self.power == self.power[:, :1, :1]).all((1, 2), keepdim=True)
        power = torch.where(is_white, self.power, (mean * present)[..., None])
        return replace(self, power=power)


def white_noise(frame: Frame, sigma: Tensor) -> NoiseEstimate:
    """Of a (B, C) sigma."""
    batch, channels = sigma.shape
    strongest = sigma.amax(1, keepdim=True)
    variance = torch.where(strongest > 0, torch.maximum(sigma, strongest / 8), 1).square()
    steps = torch.arange(KNOTS, device=sigma.device, dtype=sigma.dtype) - KNOTS // 2
    middle = frame.image.detach().mean((2, 3, 4))[..., None]
    return NoiseEstimate(
        brightness=middle + steps,
        variance=variance[..., None].expand(-1, -1, KNOTS),
        log_map=sigma.new_zeros(batch, blocks.MAP_KNOTS**2),
        axes=torch.eye(channels, device=sigma.device, dtype=sigma.dtype).expand(batch, -1, -1),
        power=(strongest > 0).to(sigma.dtype)[..., None].expand(-1, channels, BANDS),
        error=sigma.new_zeros(batch),
        has_outliers=sigma.new_zeros(batch, dtype=torch.bool),
    )


@torch.no_grad()
def measure(frame: Frame, *, by_brightness: bool = True, by_place: bool = True) -> NoiseEstimate:
    """Without `by_brightness` the law is held flat, and without `by_place` the map."""
    axes = blocks.block_axes(frame)
    if axes is None:
        return _measure_tiny(frame)
    by_place = by_place and not frame.is_piece
    values = min(frame.image[0, 0].numel(), blocks.most_blocks(frame) * blocks.SIDE**2)
    parts = [
        _measure(blocks.sample_blocks(frame.images(*run), axes), by_brightness, by_place)
        for run in frame.sampling_runs(2 * values)
    ]
    found = parts[0] if len(parts) == 1 else _joined(parts)
    return _checked_in_depth(frame, found) if frame.dims == 3 else found


def _checked_in_depth(frame: Frame, found: NoiseEstimate) -> NoiseEstimate:
    """Slices can be edges all over, which adds to the reading. If the noise is white, the classical
    estimate bounds it: its small cubes fit between the edges."""
    least, most = found.variance.flatten(1).aminmax(dim=1)
    is_even = (least == most) & (found.log_map.abs().amax(1) == 0)
    read = found.calibrated_law.variance.mean((1, 2))
    classical = white.estimate(frame).square().flatten(1).mean(1)
    excess = 1 - (classical / read).clamp(_LOWEST_CORRECTION, 1)
    factor = 1 - excess * is_even * found.whiteness
    return replace(found, power=found.power * factor.view(-1, 1, 1))


def _measure(sample: blocks.Blocks, by_brightness: bool, by_place: bool) -> NoiseEstimate:
    trained = networks.trained(sample.values.device, sample.values.dtype)
    inputs = reading.law_inputs(sample)
    features, usable, _ = inputs.statistics
    law, log_map = reading.law_and_map(inputs, trained.law(features, usable, *inputs[2:]))
    if not by_brightness:
        middle = law.variance[..., KNOTS // 2, None]
        law = law._replace(variance=middle.expand_as(law.variance))
    if not by_place:
        log_map = torch.zeros_like(log_map)

    described, axes, _ = reading.spectrum_inputs(sample, inputs.statistics, law, log_map)
    found = trained.spectrum(described.features, described.usable)
    present = described.usable.amax(-1, keepdim=True)
    return NoiseEstimate(
        brightness=law.brightness + sample.level[..., None],
        variance=law.variance,
        log_map=log_map,
        axes=axes,
        power=spectrum.settled(found.log_power + described.reference[..., None], present),
        error=found.log_error[:, 0] * present[:, 0, 0],
        has_outliers=sample.has_outliers,
    )


def _measure_tiny(frame: Frame) -> NoiseEstimate:
    """There is too little to see anything but white noise in."""
    each = white.estimate(frame).flatten(1)
    strongest = each.amax(1, keepdim=True)
    together = root_mean_square(each, 1) * (strongest > 0)
    unlike = _UNLIKE_WHEN_TINY.at(strongest / each.amin(1, keepdim=True).clamp_min(1e-30))
    found = white_noise(frame, torch.lerp(together.expand_as(each), each, unlike))
    return replace(found, error=found.error + _ERROR_WHEN_TINY * (strongest[:, 0] > 0))


def _joined(parts: list[NoiseEstimate]) -> NoiseEstimate:
    names = [name for name, tensor in vars(parts[0]).items() if tensor is not None]
    return NoiseEstimate(**{name: torch.cat([vars(p)[name] for p in parts]) for name in names})
