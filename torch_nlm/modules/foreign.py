"""Running a user's module as a filter. It must map a batch of images to one of the same shape."""

import functools

from torch import Tensor, nn

from ..core.batch import ImageBatch, five_axes
from ..core.filter import Filter, Fit, FunctionFilter
from ..methods.repeatable import Repeatable, takes_sigma


def foreign_fit(module: nn.Module) -> Fit:
    """Return a method that runs the module. It has nothing to fit, and its reach is unknown."""
    wants_sigma = takes_sigma(module)

    def fit(_: ImageBatch) -> Filter:
        run = functools.partial(_run, module, wants_sigma, {})
        return FunctionFilter(function=run, reach=None)

    return fit


def _run(
    module: nn.Module, wants_sigma: bool, runs: dict[int, Repeatable], batch: ImageBatch
) -> Tensor:
    """`runs` has an entry for each part of the batch, under the index of its first image."""
    x = batch.batched(batch.image * batch.unit)
    weight = next((p for p in module.parameters() if p.is_floating_point()), x)
    x = x.to(weight.dtype)
    arguments = [batch.reported(batch.sigma).to(x.dtype)] if wants_sigma else []
    first = 0 if batch.region is None else batch.region[0].start
    output = runs.setdefault(first, Repeatable(module))(x, *arguments)
    if not isinstance(output, Tensor) or output.shape != x.shape:
        got = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise ValueError(f"{type(module).__name__} must return shape {tuple(x.shape)}, got {got}")
    return five_axes(output, batch.dims).to(batch.image.dtype) / batch.unit
