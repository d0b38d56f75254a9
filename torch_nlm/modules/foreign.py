"""Running any module that maps a batch of images to one of the same shape as a filter."""

import functools

from torch import Tensor, nn

from ..core.filter import Filter, Fit, FunctionFilter
from ..core.frame import Frame, five_axes
from ..core.rerun import Repeatable, takes_sigma


def foreign_fit(module: nn.Module) -> Fit:
    """There is nothing to fit, and no telling how far the module looks."""
    wants_sigma = takes_sigma(module)

    def fit(_: Frame) -> Filter:
        run = functools.partial(_run, module, wants_sigma, {})
        return FunctionFilter(function=run, reach=None)

    return fit


def _run(module: nn.Module, wants_sigma: bool, runs: dict[int, Repeatable], frame: Frame) -> Tensor:
    """`runs` has one for each part of the batch, by its first image."""
    x = frame.batched(frame.image * frame.unit)
    weight = next((p for p in module.parameters() if p.is_floating_point()), x)
    x = x.to(weight.dtype)
    arguments = [frame.reported(frame.noise).to(x.dtype)] if wants_sigma else []
    first = 0 if frame.region is None else frame.region[0].start
    output = runs.setdefault(first, Repeatable(module))(x, *arguments)
    if not isinstance(output, Tensor) or output.shape != x.shape:
        got = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise ValueError(f"{type(module).__name__} must return shape {tuple(x.shape)}, got {got}")
    return five_axes(output, frame.dims).to(frame.image.dtype) / frame.unit
