"""Denoising as a torchvision v2 transform."""

from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from .core import checks
from .core.choices import NoiseName, Quality
from .modules import denoise
from .noise.models import NoiseModel

__all__ = ["Denoise"]


def _is_plain_image(value: Any) -> bool:
    return (
        isinstance(value, Tensor) and not isinstance(value, tv_tensors.TVTensor) and value.ndim > 1
    )


class Denoise(v2.Transform):
    """Denoises tensors, tv_tensors images and videos, and PIL images. Masks, boxes and labels
    pass through, and so does a PIL image's transparency. Video is denoised frame by frame.

    Args:
        quality, noise: As for `torch_nlm.denoise`.
        sigma: The level of white noise, in the units that images have at this point of the
            pipeline. Estimated for each image if None.
        denoiser: A module to use in place of `torch_nlm.Denoise`, such as ``NLM(5, 11)``.

    Example:
        >>> pipeline = v2.Compose([v2.ToImage(), Denoise("fast"), v2.RandomHorizontalFlip()])
        >>> image, label = pipeline(PIL.Image.new("RGB", (32, 32)), 7)
    """

    _transformed_types = (tv_tensors.Image, tv_tensors.Video, PIL.Image.Image, _is_plain_image)

    def __init__(
        self,
        quality: Quality = "balanced",
        *,
        sigma: float | None = None,
        noise: NoiseName | NoiseModel = "auto",
        denoiser: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if denoiser is not None and (quality, noise) != ("balanced", "auto"):
            raise ValueError("give either denoiser, or quality and noise; got both")
        self.denoiser = denoise.Denoise(quality, noise=noise) if denoiser is None else denoiser
        self.sigma = None if sigma is None else checks.number("sigma", sigma)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            return self._pil(inpt)
        x = inpt.as_subclass(Tensor) if isinstance(inpt, tv_tensors.TVTensor) else inpt
        output = self._tensor(x.flatten(0, -4) if x.ndim > 4 else x).reshape(x.shape)
        return (
            tv_tensors.wrap(output, like=inpt) if isinstance(inpt, tv_tensors.TVTensor) else output
        )

    def _tensor(self, x: Tensor) -> Tensor:
        # A graph can't leave a DataLoader's worker, so there is one only if the input has one.
        with torch.set_grad_enabled(torch.is_grad_enabled() and x.requires_grad):
            return self.denoiser(x) if self.sigma is None else self.denoiser(x, self.sigma)

    def _pil(self, image: PIL.Image.Image) -> PIL.Image.Image:
        if image.mode in ("1", "P", "PA"):  # these can't hold the result
            image = image.convert(
                "RGBA" if image.has_transparency_data else "L" if image.mode == "1" else "RGB"
            )
        stored = np.atleast_3d(np.array(image))
        colours = (
            stored[..., :-1]
            if image.getbands()[-1] in "AaX" and len(image.getbands()) > 1
            else stored
        )
        planes = torch.from_numpy(colours.astype(stored.dtype.newbyteorder("="))).movedim(-1, 0)
        colours[...] = self._tensor(planes[None])[0].movedim(0, -1).numpy()
        output = PIL.Image.frombytes(image.mode, image.size, stored.tobytes())
        output.info.update(image.info)
        return output
