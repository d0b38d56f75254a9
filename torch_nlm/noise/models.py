"""The noise models. Each is a constraint on the one description that `measure` gives."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core import checks
from ..core.batch import ImageBatch
from ..core.ramps import Ramp
from . import background, rician
from .estimate import NoiseEstimate, white_noise
from .level_function import KNOTS, NoiseLevelFunction, linear_nlf
from .reading import measure

# A line gives way to the measured noise level function as their mean distance, in log variance,
# passes these limits.
_IMPLAUSIBLE = Ramp(0.3, 0.6)
# The background is believed twice as readily while the log ratio of its sigma to the detail's is
# below these limits.
_BACKGROUND_DIFFERS = Ramp(0.1, 0.2)
# A second estimate may multiply a magnitude's variance by a factor within these limits.
_RICIAN_CORRECTIONS = (0.7, 1.4)


class NoiseModel:
    """The base of the models.

    Attributes:
        stabilises: Whether a module under it sees the image in units of its noise.
        allows_for_grain: Whether noise that reads as faint may be the picture's own grain.
        is_rician: Whether the image is a magnitude.
    """

    stabilises = allows_for_grain = is_rician = False

    def estimate(self, batch: ImageBatch) -> NoiseEstimate | None:
        """Estimate the noise. Return None if it is white and has the batch's given sigma."""
        return self._estimate(batch) if batch.sigma is None else None

    def white_sigma(self, batch: ImageBatch) -> Tensor | None:
        """Return the (B, C) sigma, if the noise is known to be white, Gaussian and the same all
        over."""
        if self.is_rician or batch.sigma is None or batch.sigma.shape[2:].numel() > 1:
            return None
        return batch.sigma.detach().flatten(1).expand(batch.image.shape[:2])

    def settings(self) -> dict[str, object]:
        """Return the model as resume state records it."""
        given = {name: float(value) for name, value in vars(self).items() if value is not None}
        return {"model": type(self).__name__, **given}

    def _estimate(self, batch: ImageBatch) -> NoiseEstimate:
        raise NotImplementedError


@dataclass(frozen=True)
class Auto(NoiseModel):
    """Noise that may vary with brightness, channel, place and frequency, all at once.

    Examples:
        >>> from torch_nlm import denoise
        >>> x = torch.randn(64, 64)
        >>> bool(denoise(x, noise=Auto()).std() < x.std() / 2)
        True
    """

    allows_for_grain = True

    def _estimate(self, batch: ImageBatch) -> NoiseEstimate:
        return measure(batch)


@dataclass(frozen=True)
class Gaussian(NoiseModel):
    """White noise, of one level for all channels unless they clearly differ.

    Examples:
        >>> from torch_nlm import denoise
        >>> x = torch.randn(64, 64)
        >>> bool(denoise(x, noise=Gaussian()).std() < x.std() / 2)
        True
    """

    allows_for_grain = True

    def _estimate(self, batch: ImageBatch) -> NoiseEstimate:
        return measure(batch, by_brightness=False, by_place=False).as_white()


@dataclass(frozen=True)
class Correlated(NoiseModel):
    """Noise that neighbouring pixels share, as demosaicing, resampling and compression leave it.

    Examples:
        >>> from torch_nlm import denoise
        >>> x = torch.avg_pool1d(torch.randn(64, 65), 2, 1)
        >>> bool(denoise(x, noise=Correlated()).std() < x.std() / 2)
        True
    """

    def _estimate(self, batch: ImageBatch) -> NoiseEstimate:
        return measure(batch, by_brightness=False, by_place=False)


@dataclass(frozen=True)
class PoissonGaussian(NoiseModel):
    """Noise of variance ``gain * signal + read_noise**2``, from counting photons.

    If no such line fits the image's noise, the measured noise level function is used. So is
    the spectrum, if the noise is clearly correlated. With both arguments nothing is measured.

    Args:
        gain: The value of one photon, in the input's units. Estimated per channel if None.
        read_noise: The deviation of the noise at a signal of zero, likewise.

    Examples:
        >>> from torch_nlm import denoise
        >>> x = torch.poisson(torch.full((64, 64), 9.0))
        >>> bool(denoise(x, noise=PoissonGaussian(gain=1, read_noise=0)).std() < x.std() / 2)
        True
    """

    gain: float | None = None
    read_noise: float | None = None
    stabilises = True

    def __post_init__(self) -> None:
        for name in ("gain", "read_noise"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name))

    def _estimate(self, batch: ImageBatch) -> NoiseEstimate:
        unit = batch.unit.view(-1, 1).expand(-1, batch.image.shape[1])
        gain = None if self.gain is None else self.gain / unit
        offset = None if self.read_noise is None else (self.read_noise / unit).square()
        if gain is not None and offset is not None:
            known = white_noise(batch, (gain + offset > 0).to(unit.dtype))
            line = linear_nlf(batch.image.detach(), gain, offset)
            return known.with_nlf(line, gain=gain, offset=offset)

        estimated = measure(batch, by_place=False)
        white = estimated.as_white()
        measured = white.calibrated_nlf
        gain, offset = measured.line(gain, offset)
        straight = linear_nlf(batch.image.detach(), gain.clamp_min(0), offset)
        expected = straight.for_counts().at(measured.brightness)
        misfit = (expected / measured.for_counts().variance).log().abs().mean(-1, keepdim=True)
        departure = _IMPLAUSIBLE.at(misfit)
        variance = torch.lerp(straight.at(measured.brightness), measured.variance, departure)
        is_straight = departure == 0
        nlf = NoiseLevelFunction(
            torch.where(is_straight, straight.brightness, measured.brightness),
            torch.where(is_straight, straight.variance, variance),
        )
        spectrum = estimated.power / white.power.clamp_min(1e-30)
        power = torch.lerp(white.power.sign(), spectrum, estimated.correlation.view(-1, 1, 1))
        return estimated.with_nlf(nlf, power=power, gain=gain, offset=offset)


@dataclass(frozen=True)
class Rician(NoiseModel):
    """The noise of magnitude MRI, white or correlated. A given `sigma` is that of the real and
    imaginary parts, and means that it is white.

    Examples:
        >>> from torch_nlm import denoise
        >>> x = torch.hypot(5 + torch.randn(64, 64), torch.randn(64, 64))
        >>> bool(denoise(x, noise=Rician()).std() < x.std() / 2)
        True
    """

    stabilises = is_rician = True

    def estimate(self, batch: ImageBatch) -> NoiseEstimate:
        if batch.sigma is not None:
            has_noise = batch.sigma.amax((2, 3, 4)).expand(batch.image.shape[:2]) > 0
            known = white_noise(batch, has_noise.to(batch.image.dtype))
            return replace(known, rician_sigma=batch.sigma)
        raw = measure(batch, by_place=False)
        sigma = rician.sigma_from(raw.calibrated_nlf) * (raw.power.amax((1, 2))[:, None] > 0)
        in_background, belief = background.find(batch, sigma)
        apart = (in_background.clamp_min(1e-30) / sigma.clamp_min(1e-30)).log().abs()
        belief = (belief * (2 - _BACKGROUND_DIFFERS.at(apart))).clamp_max(1)
        sigma = torch.lerp(sigma, in_background, belief)
        # Stabilised by the right sigma, the noise has a variance of one. The variance that it does
        # have corrects sigma, unless that came from the background.
        stable = batch.with_image(rician.stabilise(batch.image.detach(), _planes(sigma)))
        estimated = measure(stable, by_brightness=False, by_place=False)
        read = estimated.calibrated_nlf.variance[..., KNOTS // 2]
        correction = read.clamp(*_RICIAN_CORRECTIONS)
        variance = torch.lerp(correction, read, belief)
        relative = estimated.variance / variance[..., None]
        sigma = sigma * correction.pow((1 - belief) / 2)
        # The filter's tuning was not trained on magnitudes whose bias is removed.
        untuned = replace(estimated, sigma_factor=None, linear=None)
        return replace(untuned, variance=relative, rician_sigma=_planes(sigma))


def _planes(each: Tensor) -> Tensor:
    return each[..., None, None, None]


NAMED = {
    "auto": Auto(),
    "gaussian": Gaussian(),
    "poisson-gaussian": PoissonGaussian(),
    "correlated": Correlated(),
    "rician": Rician(),
}
