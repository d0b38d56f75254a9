"""The noise models. Each says how to turn an image's noise into white noise of a known level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import checks
from ..core.channels import root_mean_square
from ..core.frame import Frame
from ..core.sampling import sample_patches
from . import bands, correlation, poisson, rician, white

# As shares of an image's contrast: its own grain, and the faintest photon noise that isn't taken
# for more of it.
_GRAIN, _FAINTEST = 0.018, 0.04


class NoiseEstimate(NamedTuple):
    """The noise of one image, in its frame's units.

    Attributes:
        sigma: The white noise to denoise for, after `transform` if there is one.
        line: The gain and offset of signal-dependent noise, each (1, C).
        blur, scales: Of correlated noise; see `correlation.Correlation`.
    """

    sigma: Tensor
    transform: poisson.Anscombe | rician.RicianTransform | None = None
    line: tuple[Tensor, Tensor] | None = None
    blur: float | None = None
    scales: Tensor | None = None

    @property
    def is_white(self) -> bool:
        return self.transform is None and self.blur is None


class NoiseModel:
    """The base of the models."""

    def find(self, frame: Frame) -> list[NoiseEstimate]:
        """With `frame.sigma` given, the noise is white and of that level."""
        if frame.sigma is None:
            runs = frame.sampling_runs(64 * min(frame.image[0, 0].numel(), 4096))
            return [finding for run in runs for finding in self._estimate(frame.images(*run))]
        return [
            NoiseEstimate(sigma[None])
            for sigma in frame.sigma.expand(len(frame.image), -1, -1, -1, -1)
        ]

    def settings(self) -> dict[str, object]:
        """The model as resume state records it."""
        given = {name: float(value) for name, value in vars(self).items() if value is not None}
        return {"model": type(self).__name__, **given}

    def _estimate(self, frame: Frame) -> list[NoiseEstimate]:
        raise NotImplementedError


def _contrast(frame: Frame) -> Tensor:
    """(B, C): from the first to the ninth decile."""
    values = sample_patches(frame.image.detach(), (1, 1, 1), 1024).flatten(2).sort(-1).values
    tenth = values.shape[-1] // 10
    return values[..., -1 - tenth] - values[..., tenth]


def _without_grain(frame: Frame, sigma: Tensor) -> Tensor:
    """Photographs have fine texture and grain of their own, which reads as noise.

    Leaving that much out matters only where the noise is itself that faint.
    """
    grain = _GRAIN * _contrast(frame)[..., None, None, None]
    return torch.maximum((sigma.square() - grain.square()).clamp_min(0).sqrt(), 0.65 * sigma)


@dataclass(frozen=True)
class Gaussian(NoiseModel):
    """White noise, of one level for all channels unless their estimates clearly differ."""

    def _estimate(self, frame: Frame) -> list[NoiseEstimate]:
        each = _without_grain(frame, white.estimate(frame))
        top = each.amax(1, keepdim=True)
        alike = (top <= 1.25 * each.amin(1, keepdim=True)).flatten().tolist()
        together = root_mean_square(each, 1) * (top > 0)
        # A channel that seems free of noise mustn't take over the matching of the others.
        apart = torch.maximum(each, top / 8) * (each > 0)
        return [
            NoiseEstimate((together if same else apart)[i : i + 1]) for i, same in enumerate(alike)
        ]


@dataclass(frozen=True)
class PoissonGaussian(NoiseModel):
    """Noise of variance ``gain * signal + read_noise**2``, from counting photons.

    Args:
        gain: The value of one photon, in the input's units. Estimated per channel if None.
        read_noise: The deviation of the noise at a signal of zero, likewise.
    """

    gain: float | None = None
    read_noise: float | None = None

    def __post_init__(self) -> None:
        for name in ("gain", "read_noise"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name))

    def _estimate(self, frame: Frame) -> list[NoiseEstimate]:
        unit = frame.unit.view(-1, 1).expand(-1, frame.image.shape[1])
        gain = None if self.gain is None else self.gain / unit
        offset = None if self.read_noise is None else (self.read_noise / unit).square()
        if gain is None or offset is None:
            if (spectra := bands.spectra_of(frame)) is None:
                return Gaussian().find(frame)
            line = poisson.fit(spectra, gain, offset)
            gain, offset = line.gain, line.offset
        return [_stabilised(frame, i, gain, offset) for i in range(len(unit))]


def _stabilised(frame: Frame, i: int, gain: Tensor, offset: Tensor) -> NoiseEstimate:
    line = gain[i : i + 1], offset[i : i + 1]
    if not bool(line[0].any() | line[1].any()):
        return NoiseEstimate(torch.zeros_like(frame.unit[:1]))
    return NoiseEstimate(
        torch.ones_like(frame.unit[:1]), poisson.Anscombe(frame.images(i, i + 1), *line), line
    )


def _correlated(found: correlation.Correlation, i: int) -> NoiseEstimate:
    return NoiseEstimate(
        found.level[i].view(1, 1, 1, 1, 1), blur=float(found.blur[i]), scales=found.scales[i]
    )


@dataclass(frozen=True)
class Correlated(NoiseModel):
    """Noise that neighbouring pixels share, as demosaicing, resampling and compression leave it."""

    def _estimate(self, frame: Frame) -> list[NoiseEstimate]:
        found = correlation.measure(frame, only_if_found=False)
        if found is None:
            return Gaussian().find(frame)
        return [_correlated(found, i) for i in range(len(frame.image))]


@dataclass(frozen=True)
class Rician(NoiseModel):
    """The noise of magnitude MRI. A given `sigma` is that of the real and imaginary parts."""

    def find(self, frame: Frame) -> list[NoiseEstimate]:
        sigma = rician.estimate(frame) if frame.sigma is None else frame.sigma
        return [
            NoiseEstimate(torch.ones_like(frame.unit[:1]), rician.RicianTransform(each[None]))
            if bool(each.any())
            else NoiseEstimate(each[None])
            for each in sigma.expand(len(frame.image), -1, -1, -1, -1)
        ]


@dataclass(frozen=True)
class Auto(NoiseModel):
    """Per image: white noise, unless it is clearly signal-dependent, correlated or both."""

    def _estimate(self, frame: Frame) -> list[NoiseEstimate]:
        findings = Gaussian().find(frame)
        if (spectra := bands.spectra_of(frame)) is None:
            return findings
        line = poisson.fit(spectra)
        colour = correlation.measure(frame, only_if_found=True, spectra=spectra)
        if colour is not None:
            for i in _where(colour.found):
                findings[i] = _correlated(colour, i)
        for i in _where(line.found):
            findings[i] = self._signal_dependent(frame, i, line, findings[i])
        return findings

    @staticmethod
    def _signal_dependent(
        frame: Frame, i: int, line: poisson.VarianceLaw, otherwise: NoiseEstimate
    ) -> NoiseEstimate:
        finding = _stabilised(frame, i, line.gain, line.offset)
        if finding.transform is None:
            return finding
        # Correlation shows best once the noise is even. The line then has the right shape but,
        # being fitted at high frequencies, not the right level.
        alone, seen = frame.images(i, i + 1), otherwise.blur is not None
        stable = alone.with_image(finding.transform.forward(alone.image.detach()))
        colour = correlation.measure(stable, only_if_found=not seen)
        if colour is None or not (seen or bool(colour.found)):
            variance = line.gain[i] * alone.image.detach().mean((0, 2, 3, 4)) + line.offset[i]
            strong = variance.mean() > (_FAINTEST * _contrast(alone)).square().mean()
            return finding if line.is_white[i] and strong else otherwise
        return _correlated(colour, 0)._replace(transform=finding.transform, line=finding.line)


def _where(flags: Tensor) -> Sequence[int]:
    return flags.nonzero().flatten().tolist()


NAMED = {
    "auto": Auto(),
    "gaussian": Gaussian(),
    "poisson-gaussian": PoissonGaussian(),
    "correlated": Correlated(),
    "rician": Rician(),
}


def model_of(noise: str | NoiseModel) -> NoiseModel:
    if isinstance(noise, NoiseModel):
        return noise
    checks.choice("noise", noise, list(NAMED))
    return NAMED[noise]
