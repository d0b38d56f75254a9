"""SURE as a loss, with the divergence by Monte Carlo (Ramani, Blu and Unser, 2008)."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import ops
from ..core import probe
from ..core.batch import ImageBatch, five_axes
from .repeatable import Repeatable, takes_sigma


def sure_loss(
    module: Callable[..., Tensor],
    batch: ImageBatch,
    generator: torch.Generator | None,
) -> Tensor:
    """The mean over valid values, in the input's units."""
    sigma = batch.sigma.detach()
    arguments = [batch.reported(sigma)] if takes_sigma(module) else []
    repeatable = Repeatable(module)

    def denoised(image: Tensor) -> Tensor:
        x = batch.batched(image * batch.unit)
        output = repeatable(x, *arguments)
        if output.shape != x.shape:
            raise ValueError(
                f"module must return shape {tuple(x.shape)}, got {tuple(output.shape)}"
            )
        return five_axes(output, batch.dims).to(image.dtype) / batch.unit

    # A new probe each time, or a network would learn to ignore the one that there is.
    # Of whole numbers, which don't follow noise that was drawn from the same seed, as reals would.
    image = batch.image
    draws = torch.randint(2, image.shape, generator=generator, device=image.device)
    signs = (2 * draws - 1).to(image.dtype)
    if batch.repeats is not None:
        signs = torch.where(batch.repeats > 1, signs[:, :1], signs)
    if batch.valid is not None:
        signs = signs * batch.valid
    step = probe.step_for(batch.image, sigma)
    output = denoised(image)
    slope = signs * (denoised(image + step * signs) - output) / step
    risk = (image - output).square() + sigma.square() * (2 * slope - 1)
    squared_unit = ops.widened(batch.unit.flatten()).square()
    mean = (batch.total(risk) * squared_unit).sum() / batch.count().sum()
    return mean.to(image.dtype)
