"""The noise models. Each is a constraint on the one description that `measure` gives.

Pickles name this module, so the classes stay here.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core import checks
from ..core.frame import Frame
from ..core.ramps import Ramp
from . import air, rician
from .estimate import NoiseEstimate, measure, white_noise
from .law import KNOTS, VarianceLaw, straight_law

# A line is used while it is within the first of these of the measured law, in mean log variance,
# and not at all beyond the second.
_IMPLAUSIBLE = Ramp(0.3, 0.6)
# Air is believed twice as readily while the log ratio of its sigma to the detail's is under this.
_AIR_DIFFERS = Ramp(0.1, 0.2)
# The least and the most that a second reading may multiply a magnitude's variance by.
_RICIAN_CORRECTIONS = (0.7, 1.4)


class NoiseModel:
    """The base of the models.

    Attributes:
        stabilises: Whether a module under it sees the image in units of its noise.
        allows_for_grain: Whether noise that reads as faint may be the picture's own grain.
        is_rician: Whether the image is a magnitude.
    """

    stabilises = allows_for_grain = is_rician = False

    def estimate(self, frame: Frame) -> NoiseEstimate | None:
        """None if the noise is white and of the frame's given sigma."""
        return self._estimate(frame) if frame.sigma is None else None

    def white_sigma(self, frame: Frame) -> Tensor | None:
        """(B, C), if the noise is known to be white, Gaussian and the same all over."""
        if self.is_rician or frame.sigma is None or frame.sigma.shape[2:].numel() > 1:
            return None
        return frame.sigma.detach().flatten(1).expand(frame.image.shape[:2])

    def settings(self) -> dict[str, object]:
        """The model as resume state records it."""
        given = {name: float(value) for name, value in vars(self).items() if value is not None}
        return {"model": type(self).__name__, **given}

    def _estimate(self, frame: Frame) -> NoiseEstimate:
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

    def _estimate(self, frame: Frame) -> NoiseEstimate:
        return measure(frame)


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

    def _estimate(self, frame: Frame) -> NoiseEstimate:
        return measure(frame, by_brightness=False, by_place=False).as_white()


@dataclass(frozen=True)
class Correlated(NoiseModel):
    """Noise that neighbouring pixels share, as demosaicing, resampling and compression leave it.

    Examples:
        >>> from torch_nlm import denoise
        >>> x = torch.avg_pool1d(torch.randn(64, 65), 2, 1)
        >>> bool(denoise(x, noise=Correlated()).std() < x.std() / 2)
        True
    """

    def _estimate(self, frame: Frame) -> NoiseEstimate:
        return measure(frame, by_brightness=False, by_place=False)


@dataclass(frozen=True)
class PoissonGaussian(NoiseModel):
    """Noise of variance ``gain * signal + read_noise**2``, from counting photons.

    If no such line fits the image's noise, the law that was measured is used in its place. So is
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

    def _estimate(self, frame: Frame) -> NoiseEstimate:
        unit = frame.unit.view(-1, 1).expand(-1, frame.image.shape[1])
        gain = None if self.gain is None else self.gain / unit
        offset = None if self.read_noise is None else (self.read_noise / unit).square()
        if gain is not None and offset is not None:
            known = white_noise(frame, (gain + offset > 0).to(unit.dtype))
            line = straight_law(frame.image.detach(), gain, offset)
            return known.with_law(line, gain=gain, offset=offset)

        estimated = measure(frame, by_place=False)
        white = estimated.as_white()
        measured = white.calibrated_law
        gain, offset = measured.line(gain, offset)
        straight = straight_law(frame.image.detach(), gain.clamp_min(0), offset)
        expected = straight.for_counts().at(measured.brightness)
        misfit = (expected / measured.for_counts().variance).log().abs().mean(-1, keepdim=True)
        departure = _IMPLAUSIBLE.at(misfit)
        variance = torch.lerp(straight.at(measured.brightness), measured.variance, departure)
        is_straight = departure == 0
        law = VarianceLaw(
            torch.where(is_straight, straight.brightness, measured.brightness),
            torch.where(is_straight, straight.variance, variance),
        )
        spectrum = estimated.power / white.power.clamp_min(1e-30)
        power = torch.lerp(white.power.sign(), spectrum, estimated.colour.view(-1, 1, 1))
        return estimated.with_law(law, power=power, gain=gain, offset=offset)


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

    def estimate(self, frame: Frame) -> NoiseEstimate:
        if frame.sigma is not None:
            has_noise = frame.sigma.amax((2, 3, 4)).expand(frame.image.shape[:2]) > 0
            known = white_noise(frame, has_noise.to(frame.image.dtype))
            return replace(known, rician_sigma=frame.sigma)
        raw = measure(frame, by_place=False)
        sigma = rician.sigma_from(raw.calibrated_law) * (raw.power.amax((1, 2))[:, None] > 0)
        in_air, belief = air.find(frame, sigma)
        apart = (in_air.clamp_min(1e-30) / sigma.clamp_min(1e-30)).log().abs()
        belief = (belief * (2 - _AIR_DIFFERS.at(apart))).clamp_max(1)
        sigma = torch.lerp(sigma, in_air, belief)
        # Stabilised by the right sigma the noise has a variance of one. What it has corrects
        # sigma, unless that came from the air.
        stable = frame.with_image(rician.stabilise(frame.image.detach(), _planes(sigma)))
        estimated = measure(stable, by_brightness=False, by_place=False)
        read = estimated.calibrated_law.variance[..., KNOTS // 2]
        correction = read.clamp(*_RICIAN_CORRECTIONS)
        variance = torch.lerp(correction, read, belief)
        relative = estimated.variance / variance[..., None]
        sigma = sigma * correction.pow((1 - belief) / 2)
        return replace(estimated, variance=relative, rician_sigma=_planes(sigma))


def _planes(each: Tensor) -> Tensor:
    return each[..., None, None, None]


NAMED = {
    "auto": Auto(),
    "gaussian": Gaussian(),
    "poisson-gaussian": PoissonGaussian(),
    "correlated": Correlated(),
    "rician": Rician(),
}
