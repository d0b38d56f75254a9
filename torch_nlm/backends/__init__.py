"""Choosing between the CUDA kernels, the C++ kernels and pure torch."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, Literal

import torch

from . import fallback, library
from .contract import Backend
from .cpu import CpuBackend
from .cuda import CudaBackend

NAMES = ("cuda", "cpu", "torch")

forced: ContextVar[str | None] = ContextVar("torch_nlm_backend", default=None)
_loaded: dict[str, CpuBackend | CudaBackend | str] = {}
_warned: set[str] = set()


def _native(name: str) -> CpuBackend | CudaBackend | str:
    """The native backend, loaded on first use, or the reason why there is none."""
    if name not in _loaded:
        try:
            _loaded[name] = (CpuBackend if name == "cpu" else CudaBackend)(library.find(name))
        except library.Unavailable as error:
            _loaded[name] = str(error)
    return _loaded[name]


def _usable(name: str, index: int | None = None) -> Backend | str:
    """A backend that can run on this device, or the reason why it can't."""
    if name == "torch":
        return fallback
    native = _native(name)
    if name == "cuda" and isinstance(native, CudaBackend):
        has_gpu = torch.cuda.is_available()
        if index is None:
            index = torch.cuda.current_device() if has_gpu else 0
        if fault := native.fault(index):
            return f"the CUDA kernels are built, but can't run: {fault}"
        if not has_gpu:
            return "the CUDA kernels are built, but this build of torch can't use the GPU"
    return native


def select(device: torch.device) -> Backend:
    """The backend for tensors on `device`."""
    wanted = forced.get()
    if wanted == "torch" or (wanted is None and device.type not in NAMES):
        return fallback
    if wanted not in (None, device.type):
        raise RuntimeError(f"backend {wanted!r} needs tensors on that device, got {device}")
    found = _usable(device.type, device.index)
    if not isinstance(found, str):
        return found
    if wanted:
        raise RuntimeError(f"backend {wanted!r} is not available: {found}")
    if device.type not in _warned:
        _warned.add(device.type)
        message = f"torch_nlm is using its slower torch backend on {device.type}: {found}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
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
    """
    found = {name: _usable(name) for name in NAMES}
    return {
        "available": [name for name in NAMES if not isinstance(found[name], str)],
        "unavailable": {name: why for name, why in found.items() if isinstance(why, str)},
        "instruction_set": getattr(found["cpu"], "instruction_set", None),
        "threads": torch.get_num_threads(),
    }
