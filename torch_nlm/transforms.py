"""Denoising as a torchvision v2 transform."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from .core import checks, pil_images, sample_parts
from .core.choices import OutlierChoice, Quality
from .core.layout import as_tensor, looks_narrow, same_kind
from .modules import denoise
from .modules.modelled import ModelledDenoiser, Noise

__all__ = ["Denoise"]


class Denoise(v2.Transform):
    """Denoises the images of a sample: tensors, tv_tensors, PIL images and NumPy arrays.

    Masks, boxes and labels pass through, and so does a PIL image's transparency. An array may have
    its channels last or first. A video's frames are denoised one by one; `denoise_video` does
    better.

    Args:
        quality, noise, strength, outliers: As for `torch_nlm.denoise`.
        sigma: The level of white noise, in the units that images have at this point of the
            pipeline. Estimated for each image if None.
        denoiser: A module to use in place of `torch_nlm.Denoise`, such as ``NLM(5, 11)``.
        keys: The keys of a dict, or the places in a tuple, that hold the images. By default they
            are told from masks by their types, their keys and their values.

    Examples:
        >>> pipeline = v2.Compose([v2.ToImage(), Denoise("fast"), v2.RandomHorizontalFlip()])
        >>> image, label = pipeline(PIL.Image.new("RGB", (32, 32)), 7)
    """

    keys: tuple[str | int, ...] | None = None

    def __init__(
        self,
        quality: Quality = "balanced",
        *,
        sigma: float | None = None,
        noise: Noise = "auto",
        denoiser: nn.Module | None = None,
        strength: float = 1.0,
        keys: str | int | Sequence[str | int] | None = None,
        outliers: OutlierChoice = "remove",
    ) -> None:
        super().__init__()
        if denoiser is None:
            denoiser = denoise.Denoise(quality, noise=noise, strength=strength, outliers=outliers)
        elif (quality, noise, strength, outliers) != ("balanced", "auto", 1, "remove"):
            raise ValueError(
                "give either denoiser, or quality and noise, strength and outliers; got both"
            )
        self.denoiser = denoiser
        if keys is not None:
            self.keys = (keys,) if isinstance(keys, (str, int)) else tuple(keys)
        self.sigma = None if sigma is None else checks.number("sigma", sigma)

    def fit(self, samples: Any) -> "Denoise":
        """As `torch_nlm.Denoise.fit`, on samples as they will reach this transform: one, or any
        iterable of them, such as a dataset or a DataLoader. Each one's first image counts."""
        if not hasattr(self.denoiser, "fit"):
            raise TypeError(
                f"{type(self.denoiser).__name__} has nothing to fit; wrap it in WithNoise to fit "
                "the noise"
            )
        is_one = isinstance(samples, (Tensor, np.ndarray, PIL.Image.Image, Mapping))
        images = map(self._first_image, [samples] if is_one else samples)
        if isinstance(self.denoiser, ModelledDenoiser):
            self.denoiser.fit(images, self.sigma)
        else:
            self.denoiser.fit(images)  # type: ignore[operator]
        return self

    @property
    def reach(self) -> int | None:
        """See `torch_nlm.Denoise.reach`."""
        return self.denoiser.reach if isinstance(self.denoiser, ModelledDenoiser) else None

    def forward(self, *inputs: Any) -> Any:
        sample = inputs if len(inputs) > 1 else inputs[0]
        paths = list(sample_parts.images(sample, self.keys))
        return sample_parts.mapped(sample, paths, lambda image: self.transform(image, {}))

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            return pil_images.filtered(inpt, lambda planes: self._tensor(planes[None])[0])
        if isinstance(inpt, np.ndarray):
            planes = _channels_first(inpt)
            output = self._tensor(_as_batch(planes)).reshape(planes.shape)
            return same_kind(inpt, output.movedim(-3, -1) if _has_channels_last(inpt) else output)
        output = self._tensor(_as_batch(inpt)).reshape(inpt.shape)
        return (
            tv_tensors.wrap(output, like=inpt) if isinstance(inpt, tv_tensors.TVTensor) else output
        )

    def _first_image(self, sample: Any) -> Tensor:
        """A blank image, which passes for a mask, stands in where a sample has no other."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = sample_parts.images(sample, self.keys) or sample_parts.with_pixels(sample)
        if not found:
            raise TypeError(
                f"each sample must hold an image, got a {type(sample).__name__} without one"
            )
        image = next(iter(found.values()))
        if isinstance(image, PIL.Image.Image):
            return pil_images.colours(image)
        return _as_batch(_channels_first(image) if isinstance(image, np.ndarray) else image)

    def _tensor(self, x: Tensor) -> Tensor:
        # A graph can't leave a DataLoader's worker, so there is one only if the input has one.
        with torch.set_grad_enabled(torch.is_grad_enabled() and x.requires_grad):
            holds_sigma = isinstance(self.denoiser, ModelledDenoiser) and self.denoiser._state
            if self.sigma is None or holds_sigma:
                return self.denoiser(x)
            return self.denoiser(x, self.sigma)


def _as_batch(x: Tensor) -> Tensor:
    x = x.as_subclass(Tensor) if isinstance(x, tv_tensors.TVTensor) else x
    return x.flatten(0, -4) if x.ndim > 4 else x


def _has_channels_last(array: np.ndarray) -> bool:
    return array.ndim > 2 and looks_narrow(array.shape)


def _channels_first(array: np.ndarray) -> Tensor:
    return as_tensor(array).movedim(-1, -3) if _has_channels_last(array) else as_tensor(array)
