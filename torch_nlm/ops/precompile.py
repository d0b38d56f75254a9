"""Letting a long call compile its CUDA kernels in parallel, the first time that it runs."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..backends import devices
from ..backends.cuda import precompile
from .modes import is_traced

_Result = TypeVar("_Result")
# The side of a trial run's input, by the number of spatial axes. At this size, a picture uses the
# same kernels as any larger one.
TRIAL_SIDE = {2: 192, 3: 40}


def with_precompiled_kernels(
    x: Any, sigma: Any, call: Callable[[], _Result], trial: Callable[[], object]
) -> _Result:
    """Return `call()`, which works on `x` and `sigma`. See `precompile.compile_in_parallel`."""
    if is_traced() or not (isinstance(x, Tensor) and devices.is_cuda(x.device)):
        return call()
    # Activation checkpointing runs a call twice, and needs both runs to save the same tensors.
    if torch.is_grad_enabled() and (x.requires_grad or getattr(sigma, "requires_grad", False)):
        return call()
    return precompile.compile_in_parallel(call, trial)
