"""Denoising as a torchvision v2 transform."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from .core import checks
from .core.choices import Quality
from .modules import denoise
from .modules.modelled import ModelledDenoiser, Noise

__all__ = ["Denoise"]


def _is_plain_image(value: Any) -> bool:
    return (
        isinstance(value, Tensor) and not isinstance(value, tv_tensors.TVTensor) and value.ndim > 1
    )


class Denoise(v2.Transform):
    """Denoises tensors, tv_tensors images and videos, and PIL images. Masks, boxes and labels
    pass through, and so does a PIL image's transparency. A video's frames are denoised one by
    one; `denoise_video` does better.

    Args:
        quality, noise, strength: As for `torch_nlm.denoise`.
        sigma: The level of white noise, in the units that images have at this point of the
            pipeline. Estimated for each image if None.
        denoiser: A module to use in place of `torch_nlm.Denoise`, such as ``NLM(5, 11)``.

    Examples:
        >>> pipeline = v2.Compose([v2.ToImage(), Denoise("fast"), v2.RandomHorizontalFlip()])
        >>> image, label = pipeline(PIL.Image.new("RGB", (32, 32)), 7)
    """

    _transformed_types = (tv_tensors.Image, tv_tensors.Video, PIL.Image.Image, _is_plain_image)

    def __init__(
        self,
        quality: Quality = "balanced",
        *,
        sigma: float | None = None,
        noise: Noise = "auto",
        denoiser: nn.Module | None = None,
        strength: float = 1.0,
    ) -> None:
        super().__init__()
        if denoiser is None:
            denoiser = denoise.Denoise(quality, noise=noise, strength=strength)
        elif (quality, noise, strength) != ("balanced", "auto", 1):
            raise ValueError("give either denoiser, or quality and noise and strength; got both")
        self.denoiser = denoiser
        self.sigma = None if sigma is None else checks.number("sigma", sigma)

    def fit(self, samples: Any) -> "Denoise":
        """As `torch_nlm.Denoise.fit`, on samples as they will reach this transform: one, or any
        iterable of them, such as a dataset or a DataLoader. Each one's first image counts."""
        if not hasattr(self.denoiser, "fit"):
            raise TypeError(
                f"{type(self.denoiser).__name__} has nothing to fit; wrap it in WithNoise to fit "
                "the noise"
            )
        is_one = isinstance(samples, (Tensor, np.ndarray, PIL.Image.Image))
        images = map(_first_image, [samples] if is_one else samples)
        if isinstance(self.denoiser, ModelledDenoiser):
            self.denoiser.fit(images, self.sigma)
        else:
            self.denoiser.fit(images)  # type: ignore[operator]
        return self

    @property
    def reach(self) -> int | None:
        """See `torch_nlm.Denoise.reach`."""
        return self.denoiser.reach if isinstance(self.denoiser, ModelledDenoiser) else None

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            return self._pil(inpt)
        output = self._tensor(_as_batch(inpt)).reshape(inpt.shape)
        return (
            tv_tensors.wrap(output, like=inpt) if isinstance(inpt, tv_tensors.TVTensor) else output
        )

    def _tensor(self, x: Tensor) -> Tensor:
        # A graph can't leave a DataLoader's worker, so there is one only if the input has one.
        with torch.set_grad_enabled(torch.is_grad_enabled() and x.requires_grad):
            holds_sigma = isinstance(self.denoiser, ModelledDenoiser) and self.denoiser._state
            if self.sigma is None or holds_sigma:
                return self.denoiser(x)
            return self.denoiser(x, self.sigma)

    def _pil(self, image: PIL.Image.Image) -> PIL.Image.Image:
        image = _with_room(image)
        stored = np.atleast_3d(np.array(image))
        planes = _colours(image)
        stored[..., : len(planes)] = self._tensor(planes[None])[0].movedim(0, -1).numpy()
        output = PIL.Image.frombytes(image.mode, image.size, stored.tobytes())
        output.info.update(image.info)
        return output


def _as_batch(x: Tensor) -> Tensor:
    x = x.as_subclass(Tensor) if isinstance(x, tv_tensors.TVTensor) else x
    return x.flatten(0, -4) if x.ndim > 4 else x


def _with_room(image: PIL.Image.Image) -> PIL.Image.Image:
    """In a mode that can hold the result."""
    if image.mode not in ("1", "P", "PA"):
        return image
    opaque = "L" if image.mode == "1" else "RGB"
    return image.convert("RGBA" if image.has_transparency_data else opaque)


def _colours(image: PIL.Image.Image) -> Tensor:
    """(C, H, W), without any alpha."""
    stored, bands = np.atleast_3d(np.array(image)), image.getbands()
    colours = stored[..., :-1] if bands[-1] in "AaX" and len(bands) > 1 else stored
    return torch.from_numpy(colours.astype(stored.dtype.newbyteorder("="))).movedim(-1, 0)


def _first_image(sample: Any) -> Any:
    for part in _parts(sample):
        if isinstance(part, PIL.Image.Image):
            return _colours(_with_room(part))
        if isinstance(part, (tv_tensors.Image, tv_tensors.Video)) or _is_plain_image(part):
            return _as_batch(part)
        if isinstance(part, np.ndarray) and part.ndim > 1:
            return part
    raise TypeError(f"each sample must hold an image, got a {type(sample).__name__} without one")


def _parts(sample: Any) -> Iterator[Any]:
    if isinstance(sample, (tuple, list, dict)):
        for part in sample.values() if isinstance(sample, dict) else sample:
            yield from _parts(part)
    else:
        yield sample
