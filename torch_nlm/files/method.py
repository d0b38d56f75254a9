"""The denoiser that a job runs, and how resume state records it."""

import copy
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..core import checks
from ..core.choices import OutlierChoice, Quality
from ..modules.base import Denoiser
from ..modules.denoise import Denoise, WithNoise
from ..modules.fitted import FittedState
from ..modules.modelled import ModelledDenoiser, Noise, model_of
from ..modules.video import DenoiseVideo
from ..noise.models import Auto
from ..noise.profile import NoiseProfile
from . import video
from .journal import digest


class Method:
    """Checks the arguments of `denoise_files` that say how to denoise.

    Attributes:
        spatial_dims: None if each file decides.
    """

    def __init__(
        self,
        quality: Quality,
        noise: Noise,
        sigma: float | None,
        spatial_dims: int | None,
        denoiser: nn.Module | None,
        strength: float,
        outliers: OutlierChoice,
    ) -> None:
        self.sigma = None if sigma is None else checks.number("sigma", sigma)
        Denoise(quality, noise=noise, spatial_dims=2 if spatial_dims is None else spatial_dims)
        self.settings: dict[str, Any] = {
            "quality": quality,
            "sigma": self.sigma,
            "noise": model_of(noise).settings(),
            "spatial_dims": spatial_dims,
        }
        self.spatial_dims = spatial_dims
        # Jobs from before there was a strength are to resume.
        if checks.number("strength", strength) != 1:
            if denoiser is not None:
                raise ValueError("give the denoiser its own strength, not the job; got both")
            self.settings["strength"] = float(strength)
        if outliers != "remove":
            if denoiser is not None:
                raise ValueError("give the denoiser its own outliers, not the job; got both")
            self.settings["outliers"] = outliers
        options: dict[str, Any] = {"noise": noise, "strength": strength, "outliers": outliers}
        self._videos: dict[int, DenoiseVideo | None] = {
            dims: DenoiseVideo(quality, spatial_dims=dims, **options) for dims in (2, 3)
        }
        if denoiser is None:
            self._modules: dict[int, Denoiser] = {
                dims: Denoise(quality, spatial_dims=dims, **options) for dims in (2, 3)
            }
            return
        module: Denoiser = WithNoise(denoiser, noise, spatial_dims=spatial_dims)
        if isinstance(denoiser, Denoiser) and isinstance(model_of(noise), Auto):
            module = denoiser
        self.spatial_dims = module.spatial_dims
        self._modules = {module.spatial_dims: copy.deepcopy(module).eval()}
        self.settings |= {"quality": None, "denoiser": digest(_description(denoiser))}
        self._videos = {module.spatial_dims: _as_video(self._modules[module.spatial_dims])}

    def to(self, device: torch.device) -> None:
        self._device = device
        for module in self._modules.values():
            module.to(device)

    def module(self, dims: int) -> Denoiser:
        """For images with this many axes. One that the user gave may have more."""
        return self._modules.get(dims) or self._modules[3]

    @torch.no_grad()
    def along_time(
        self,
        frames: Iterable[tuple[Tensor, Tensor | None]],
        noises: list[NoiseProfile],
        dims: int = 2,
    ) -> Iterator[Tensor]:
        """Denoise frames with this many spatial axes, each of which comes with its mask.

        The noise of each shot is appended to `noises`. A denoiser that isn't a quality level takes
        the frames one by one, and tells none.
        """
        on_device = ((x.to(self._device), mask) for x, mask in frames)
        if dims not in self._videos:
            raise ValueError("a denoiser for volumes can't take a video's frames")
        if (through_time := self._videos[dims]) is not None:
            yield from through_time.stream(
                on_device, self.sigma, channel_axis=0, on_noise=noises.append
            )
        else:
            yield from (self.module(dims)(x, self.sigma, mask=mask) for x, mask in on_device)

    def for_video_file(
        self, mismatches: list[float | None], noises: list[NoiseProfile]
    ) -> video.Denoiser:
        """The first frame's mismatch with a fit of the user's is appended to `mismatches`."""
        module = self.module(2)
        state = getattr(module, "fitted", None)
        options = {k: getattr(module, k) for k in ("strength", "outliers") if hasattr(module, k)}

        @torch.no_grad()
        def denoise(frames: Iterable[Tensor], suits_fit: bool) -> Iterator[Tensor]:
            if state is not None and not suits_fit:
                blind = DenoiseVideo(state.quality or "balanced", **options)
                yield from blind.stream(
                    (x.to(self._device) for x in frames), channel_axis=0, on_noise=noises.append
                )
                return
            frames = iter(frames)
            first = next(frames)
            if isinstance(module, ModelledDenoiser) and state and module.spatial_dims == 2:
                mismatches.extend(module.mismatch(first.to(self._device)))
            yield from self.along_time(
                ((x, None) for x in itertools.chain([first], frames)), noises
            )

        fit = state and video.Fit(state.filler.shape[1], state.data_range, float(state.unit))
        return video.Denoiser(denoise, fit or None)


def _as_video(module: Denoiser) -> DenoiseVideo | None:
    if type(module) is not Denoise or module.spatial_dims != 2:
        return None
    try:
        return DenoiseVideo.like(module)
    except ValueError:
        return None


def _description(denoiser: nn.Module) -> Iterator[bytes]:
    """All that its output depends on. A `repr` leaves some of that out."""
    denoiser = copy.deepcopy(denoiser)
    for state in [each for each in denoiser.modules() if isinstance(each, FittedState)]:
        state.revert_to_stored_format()  # A job that began under an earlier release must resume.
    for path, module in denoiser.named_modules():
        settings = {k: v for k, v in vars(module).items() if k != "training" and k[0] != "_"}
        if isinstance(module, Denoise) and module.strength == 1:  # as before there was one
            settings.pop("strength", None)
        if settings.get("outliers") == "remove":
            del settings["outliers"]
        yield f"{path}: {type(module).__qualname__} {sorted(settings.items())}".encode()
    for name, value in denoiser.state_dict().items():
        yield name.encode()
        if isinstance(value, Tensor):
            yield value.cpu().flatten().contiguous().view(torch.uint8).numpy().tobytes()
