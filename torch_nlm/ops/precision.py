"""Computing in full float32, whatever the surrounding program has asked of torch.

Distances and covariances survive neither autocast nor the TF32 and bfloat16 matrix products that
`torch.set_float32_matmul_precision` allows. And float64, where there is any.
"""

import contextlib
import functools
import threading
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

_REDUCED = ("tf32", "bf16")


def widest_type(device: torch.device) -> torch.dtype:
    """float64, unless the device lacks it, as Apple's GPU does."""
    has_it = device.type in ("cpu", "cuda", "meta") or _has_float64(device)
    return torch.float64 if has_it else torch.float32


@functools.cache
def _has_float64(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widened(x: Tensor) -> Tensor:
    """For a sum that is better in float64, and can do without."""
    return x.to(widest_type(x.device))


def float64_device(device: torch.device) -> torch.device:
    return device if widest_type(device) == torch.float64 else torch.device("cpu")


def in_float64(x: Tensor) -> Tensor:
    """For algebra that needs it: on the host, if the device lacks it."""
    return x.to(float64_device(x.device)).double()


def _matmul_settings() -> list[Any]:
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


class _ExactProducts(AbstractContextManager[None]):
    """The setting belongs to the process. It is changed only if it is reduced, and put back when
    the last thread leaves."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._overall: str | None = None
        self._each: list[str] = []

    def is_needed(self) -> bool:
        with self._lock:
            return self._inside > 0 or any(s.fp32_precision in _REDUCED for s in _matmul_settings())

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if self._inside > 1:
                return
            self._each, self._overall = [s.fp32_precision for s in _matmul_settings()], None
            with contextlib.suppress(RuntimeError):  # if only the newer settings were used
                self._overall = torch.get_float32_matmul_precision()
            torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside:
                return
            if self._overall is not None:
                torch.set_float32_matmul_precision(self._overall)
            for setting, precision in zip(_matmul_settings(), self._each, strict=True):
                setting.fp32_precision = precision


_exact_products = _ExactProducts()


def full_precision(x: Any) -> AbstractContextManager[Any]:
    """For work on `x`. To be entered at once."""
    kind = x.device.type if isinstance(x, Tensor) else None
    without_autocast: AbstractContextManager[Any] = contextlib.nullcontext()
    if kind in ("cpu", "cuda") and torch.is_autocast_enabled(kind):
        without_autocast = torch.autocast(kind, enabled=False)
    if torch.compiler.is_compiling() or not _exact_products.is_needed():
        return without_autocast
    both = contextlib.ExitStack()
    both.enter_context(without_autocast)
    both.enter_context(_exact_products)
    return both
