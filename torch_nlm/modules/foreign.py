"""Running any module that maps a batch of images to one of the same shape as a filter."""

import functools
import inspect

import torch
from torch import Tensor, nn

from ..core.filter import Fit, FunctionFilter
from ..core.frame import Frame, five_axes


def foreign_fit(module: nn.Module) -> Fit:
    """There is nothing to fit, and no telling how far the module looks."""
    run = functools.partial(_run, module, _takes_sigma(module))
    return lambda _: FunctionFilter(function=run, reach=None)


def _takes_sigma(module: nn.Module) -> bool:
    parameters = inspect.signature(module.forward).parameters.values()
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(positional) < 2:
        return False
    second = positional[1]
    return second.default is second.empty or "sigma" in second.name


def _run(module: nn.Module, takes_sigma: bool, frame: Frame) -> Tensor:
    x = frame.batched(frame.image * frame.unit)
    weight = next((p for p in module.parameters() if p.is_floating_point()), x)
    x = x.to(weight.dtype)
    arguments = [frame.reported(frame.noise).to(x.dtype)] if takes_sigma else []
    # A random layer must draw the same numbers for the input and for the probe.
    devices = [x.device] if x.is_cuda else []
    with torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(0)
        for device in devices:
            torch.cuda.default_generators[device.index].manual_seed(0)
        output = module(x, *arguments)
    if not isinstance(output, Tensor) or output.shape != x.shape:
        got = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise ValueError(f"{type(module).__name__} must return shape {tuple(x.shape)}, got {got}")
    return five_axes(output, frame.dims).to(frame.image.dtype) / frame.unit
