"""Choosing between the CUDA kernels, the C++ kernels and pure torch."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, Literal

import torch

from . import devices, fallback, library
from .contract import Backend
from .cpu import CpuBackend
from .cuda import CudaBackend, driver

NAMES = ("cuda", "cpu", "torch")

forced: ContextVar[str | None] = ContextVar("torch_nlm_backend", default=None)
_loaded: dict[str, Backend | str] = {}
_warned: set[str] = set()


def _load_cpu() -> Backend | str:
    try:
        return CpuBackend(library.find())
    except library.Unavailable as error:
        return str(error)


def _usable(name: str) -> Backend | str:
    """A backend, loaded on first use, or the reason why it can't run."""
    if name == "torch":
        return fallback
    if name not in _loaded:
        if name == "cuda" and (fault := driver.fault()):
            return fault
        on_fault = functools.partial(_falling_back, name)
        _loaded[name] = CudaBackend(on_fault) if name == "cuda" else _load_cpu()
    return _loaded[name]


def _falling_back(name: str, cause: str) -> None:
    """Say why, once for each cause; or refuse, if the backend was asked for."""
    if forced.get() is not None:
        raise RuntimeError(f"backend {name!r} is not available: {cause}")
    if cause not in _warned:
        _warned.add(cause)
        message = f"torch_nlm is using its slower torch backend on {name}: {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def select(device: torch.device) -> Backend:
    """The backend for tensors on `device`."""
    wanted, kind = forced.get(), "cuda" if devices.is_cuda(device) else device.type
    if wanted == "torch" or (wanted is None and kind not in NAMES):
        return fallback
    if wanted not in (None, kind):
        raise RuntimeError(f"backend {wanted!r} needs tensors on that device, got {device}")
    found = _usable(kind)
    if not isinstance(found, str):
        return found
    _falling_back(kind, found)
    return fallback


@contextlib.contextmanager
def backend(name: Literal["cuda", "cpu", "torch"]) -> Iterator[None]:
    """Force ``"cpu"``, ``"cuda"`` or ``"torch"`` inside a ``with`` block, in this thread.

    A backward pass runs on the backend that its forward pass was forced to.
    """
    if name not in NAMES:
        raise ValueError(f"name must be one of {NAMES}, got {name!r}")
    if isinstance(reason := _usable(name), str):
        raise RuntimeError(f"backend {name!r} is not available: {reason}")
    with forcing(name):
        yield


@contextlib.contextmanager
def forcing(name: str | None) -> Iterator[None]:
    """`backend`, unchecked; None restores the automatic choice."""
    token = forced.set(name)
    try:
        yield
    finally:
        forced.reset(token)


def backend_info() -> dict[str, Any]:
    """What can run here.

    ``"available"`` lists the backends that can, fastest first; ``"unavailable"`` maps each of the
    others to the reason. ``"instruction_set"`` and ``"threads"`` describe the ``"cpu"`` backend.
    Asking doesn't initialise CUDA.
    """
    found = {name: _usable(name) for name in NAMES}
    return {
        "available": [name for name in NAMES if not isinstance(found[name], str)],
        "unavailable": {name: why for name, why in found.items() if isinstance(why, str)},
        "instruction_set": getattr(found["cpu"], "instruction_set", None),
        "threads": torch.get_num_threads(),
    }
