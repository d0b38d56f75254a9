"""SURE as a loss, with the divergence by Monte Carlo (Ramani, Blu and Unser, 2008)."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import ops
from ..core import probe
from ..core.frame import Frame, five_axes
from ..core.rerun import Repeatable, takes_sigma


def sure_loss(
    module: Callable[..., Tensor],
    frame: Frame,
    generator: torch.Generator | None,
) -> Tensor:
    """The mean over valid values, in the input's units."""
    sigma = frame.noise.detach()
    arguments = [frame.reported(sigma)] if takes_sigma(module) else []
    repeatable = Repeatable(module)

    def denoised(image: Tensor) -> Tensor:
        x = frame.batched(image * frame.unit)
        output = repeatable(x, *arguments)
        if output.shape != x.shape:
            raise ValueError(
                f"module must return shape {tuple(x.shape)}, got {tuple(output.shape)}"
            )
        return five_axes(output, frame.dims).to(image.dtype) / frame.unit

    # A new probe each time, or a network would learn to ignore the one that there is.
    # Of whole numbers, which don't follow noise that was drawn from the same seed, as reals would.
    image = frame.image
    draws = torch.randint(2, image.shape, generator=generator, device=image.device)
    signs = (2 * draws - 1).to(image.dtype)
    if frame.repeats is not None:
        signs = torch.where(frame.repeats > 1, signs[:, :1], signs)
    if frame.valid is not None:
        signs = signs * frame.valid
    step = probe.step_for(frame.image, sigma)
    output = denoised(image)
    slope = signs * (denoised(image + step * signs) - output) / step
    risk = (image - output).square() + sigma.square() * (2 * slope - 1)
    squared_unit = ops.widened(frame.unit.flatten()).square()
    mean = (frame.total(risk) * squared_unit).sum() / frame.count().sum()
    return mean.to(image.dtype)
