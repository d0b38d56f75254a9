"""Computing in full float32, whatever the surrounding program has asked of torch, or in float64.

Distances and covariances survive neither autocast nor the TF32 and bfloat16 matrix products that
`torch.set_float32_matmul_precision` allows.
"""

import contextlib
import functools
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..backends import devices

_REDUCED = ("tf32", "bf16")
_PRODUCTS = {
    *(torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.nn.functional.linear),
    *(torch.addmm, torch.baddbmm, torch.einsum),
}


def widest_type(device: torch.device) -> torch.dtype:
    """Return float64, unless the device lacks it, as Apple's GPU does."""
    has_it = device.type in ("cpu", "meta") or devices.is_cuda(device) or _has_float64(device)
    return torch.float64 if has_it else torch.float32


@functools.cache
def _has_float64(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widened(x: Tensor) -> Tensor:
    """Convert to the widest type, for a sum that is better in float64 but can do without it."""
    return x.to(widest_type(x.device))


def float64_device(device: torch.device) -> torch.device:
    return device if widest_type(device) == torch.float64 else torch.device("cpu")


def in_float64(x: Tensor) -> Tensor:
    """Convert to float64, on the host if the device lacks that type."""
    return x.to(float64_device(x.device)).double()


class _ProductsInFloat64(TorchFunctionMode):
    """torch's setting belongs to the whole process, whereas a mode belongs to one thread."""

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        keywords = keywords or {}
        if function not in _PRODUCTS or getattr(arguments[-1], "dtype", None) != torch.float32:
            return function(*arguments, **keywords)
        wide = [each.double() if isinstance(each, Tensor) else each for each in arguments]
        return function(*wide, **keywords).float()


def _rounds_products(device: torch.device) -> bool:
    if devices.is_cuda(device):
        return torch.backends.cuda.matmul.fp32_precision in _REDUCED
    on_cpu: Any = torch.backends.mkldnn
    return device.type == "cpu" and on_cpu.matmul.fp32_precision == "bf16"


def full_precision(x: Any) -> AbstractContextManager[Any]:
    """Return a context for work on `x`. It must be entered at once."""
    without_autocast: AbstractContextManager[Any] = contextlib.nullcontext()
    if not isinstance(x, Tensor):
        return without_autocast
    kind = x.device.type
    if kind in ("cpu", "cuda") and torch.is_autocast_enabled(kind):
        without_autocast = torch.autocast(kind, enabled=False)
    if torch.compiler.is_compiling() or not _rounds_products(x.device):
        return without_autocast
    both = contextlib.ExitStack()
    both.enter_context(without_autocast)
    both.enter_context(_ProductsInFloat64())
    return both
