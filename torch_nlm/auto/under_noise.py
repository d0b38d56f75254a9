"""Running a denoiser for white noise on an image with any noise."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.filter import Filter, Fit
from ..core.frame import Frame, has_any, without
from ..core.ramps import Ramp
from ..core.sampling import sample_patches
from ..core.tiling import tiled
from ..noise import clipping, outliers, rician, spectrum, whitening
from ..noise.clipping import End
from ..noise.estimate import NoiseEstimate
from ..noise.models import NoiseModel
from ..noise.whitening import Whitened
from . import coarse, grain

# Under this many photons, stabilised noise is too far from Gaussian for SURE. It is trusted less
# as the share of such pixels passes between these limits.
_FEW_PHOTONS, _DARK_SHARE, _DARK_SAMPLE = 5.0, Ramp(0.02, 0.1), 2**10
# Nor can SURE be used if sigma is likely to be off by this much, in log variance.
_UNSURE = Ramp(0.2, 0.4)
# The noise of few photons has long tails, and does best with this share more than its sigma.
_FOR_LONG_TAILS = 0.14
# A missed decibel costs less than lost detail: so much less, as the error passes these limits.
_FOR_DOUBT, _DOUBT = 0.25, Ramp(0.8, 1.6)
# Zero counts aren't clipping. They show in a law that falls to this share of its middle at black.
_FALLS_TO_BLACK = Ramp(0.5, 0.8)


@dataclass(frozen=True)
class Denoising:
    """Filters fitted under an image's noise, and all that leads to them and back.

    Attributes:
        frame: The input's, with any outliers masked.
        found: None if sigma was given.
        coarser: For the noise that `fitted` leaves at half the resolution, if any.
        kept: Per image, the share of what was removed that is put back as grain, if any.
        ends: Black and white, if pixels pile up at either in any image.
    """

    frame: Frame
    found: NoiseEstimate | None
    whitened: Whitened
    fitted: Filter
    coarser: coarse.CoarsePass | None
    kept: Tensor | None
    ends: tuple[End, End]

    def finish(self, whitened: Whitened, output: Tensor) -> Tensor:
        """From the white frame's denoised image to the input's."""
        found = self.found
        if self.kept is not None:
            output = torch.lerp(output, whitened.frame.image, self.kept)
        output = whitened.restore(output)
        if found is not None and found.rician_sigma is not None:
            has_noise = found.rician_sigma > 0
            return torch.where(
                has_noise, rician.signal_from(output, found.rician_sigma), self.frame.image
            )
        return self._unclipped(output)

    def rerun(self, image: Tensor) -> Tensor:
        """On a perturbed copy of the images."""
        whitened = self.whitened.again(_magnitude_stabilised(image, self.found))
        output = tiled(lambda tile: self.fitted.run(tile)[:1], whitened.frame, self.fitted.reach)[0]
        return self.finish(whitened, self.coarser.run(output) if self.coarser else output)

    def _unclipped(self, output: Tensor) -> Tensor:
        for end, inward in zip(self.ends, (1, -1), strict=True):
            if not has_any(end.is_piled):
                continue
            sigma, share = self._noise_at(end, is_black=inward > 0)
            if has_any(share):

                def undo(
                    tile: Frame, end: End = end, inward: int = inward, share: Tensor = share
                ) -> list[Tensor]:
                    value, part = tile.local(end.value), tile.local(share)
                    return [clipping.unclipped(tile.image, value, tile.noise, part, inward)]

                output = tiled(undo, replace(self.frame, image=output, sigma=sigma), (0, 0, 0))[0]
        return output

    def _noise_at(self, end: End, *, is_black: bool) -> tuple[Tensor, Tensor]:
        """Sigma there, and how far it is white noise that was clipped."""
        found = self.found
        if found is None:
            return self.frame.noise, end.clips(self.frame.noise)
        law = found.calibrated_law
        sigma = law.at(end.value).sqrt()
        share = end.clips(sigma) * _per_image(1 - found.colour)
        if is_black:
            fall = law.variance[..., 0] / law.variance[..., 2:].amax(-1)
            share = share * _FALLS_TO_BLACK.at(fall)[..., None, None, None]
        if has_any(found.log_map):
            sigma = sigma * whitening.map_deviation(self.frame, found)
        return sigma, share


def denoise(
    frame: Frame, model: NoiseModel, fit: Fit, *, is_level: bool
) -> tuple[Denoising, Tensor]:
    """The filters, and their output. Only a quality level gets the steps for blotches and grain."""
    found = model.estimate(frame)
    if found is None:
        whitened = Whitened(frame, [])
    else:
        frame = _without_outliers(frame, found)
        stable = frame.with_image(_magnitude_stabilised(frame.image, found))
        whitened = whitening.whiten(stable, found)
        white = _with_doubts(whitened.frame, stable, found)
        if model.stabilises:
            white = replace(white, unit=_unit_of_sigma(white))
        whitened = replace(whitened, frame=white)
    fitted = fit(whitened.frame)
    output = fitted.apply(whitened.frame)
    coarser, kept = None, None
    if found is not None and is_level:
        output, coarser = coarse.denoise(whitened.frame, output, found)
        if model.allows_for_grain and frame.dims == 2:
            kept = grain.share_to_keep(whitened.frame, output, found)
    denoising = Denoising(frame, found, whitened, fitted, coarser, kept, clipping.find_ends(frame))
    return denoising, denoising.finish(whitened, output)


def _without_outliers(frame: Frame, found: NoiseEstimate) -> Frame:
    if not has_any(found.has_outliers):
        return frame
    is_outlier = outliers.find(frame, found.calibrated_law) & _per_image(found.has_outliers)
    return without(frame, is_outlier) if has_any(is_outlier) else frame


def _magnitude_stabilised(image: Tensor, found: NoiseEstimate | None) -> Tensor:
    if found is None or found.rician_sigma is None:
        return image
    return rician.stabilise(image, found.rician_sigma)


def _unit_of_sigma(white: Frame) -> Tensor:
    """The unit in which a module sees noise of sigma one."""
    return torch.where(white.noise > 0, 1 / white.noise.clamp_min(1e-30), 1)


def _few_photons(frame: Frame, found: NoiseEstimate) -> Tensor:
    """(B,): from zero to one, as the share of pixels that have few grows."""
    if not has_any(found.law.variance.diff(dim=-1)):
        return torch.zeros_like(found.error)
    gain, _ = found.law.line()
    count = min(_DARK_SAMPLE, frame.image[0, 0].numel() // 8 + 1)
    sample = sample_patches(frame.image.detach(), (1, 1, 1), count)
    is_dark = found.law.at(sample) < _FEW_PHOTONS * gain.square()[..., None, None]
    return _DARK_SHARE.at(is_dark.to(gain.dtype).mean((1, 2, 3)))


def _with_doubts(white: Frame, stable: Frame, found: NoiseEstimate) -> Frame:
    """With what is known of how far its noise isn't white Gaussian noise of its sigma."""
    few, whiteness = _few_photons(stable, found), found.whiteness()
    trust = whiteness * (1 - _UNSURE.at(found.error)) * (1 - few)
    factor = 1 + _FOR_LONG_TAILS * few * whiteness - _FOR_DOUBT * _DOUBT.at(found.error)
    sigma = white.noise * _per_image(factor)
    return replace(white, sigma=sigma, sure_trust=_per_image(trust), blur=_blur(found))


def _blur(found: NoiseEstimate) -> Tensor | None:
    blur = spectrum.gaussian_blur(found.power)
    return _per_image(blur) if has_any(blur) else None


def _per_image(each: Tensor) -> Tensor:
    return each.view(-1, 1, 1, 1, 1)
