"""Loading and launching kernels through NVIDIA's driver, on torch's context and stream."""

import ctypes
from typing import Any

import torch

from .. import devices
from ..library import Unavailable
from . import compiler
from .launch import PLAIN_SHARED, Kernel, Launch

# torch's default stream is the legacy one. A null handle could mean another to the bindings.
_LEGACY_STREAM = 1


def fault() -> str | None:
    """Why no kernel can run, so far as that shows without initialising CUDA, which would make it
    unusable in a process that is forked later."""
    if torch.version.hip is not None:
        return "this build of torch is for AMD's GPUs, which have no kernels of their own"
    if torch.version.cuda is None:
        return "this build of torch is not for NVIDIA's GPUs"
    if not torch.cuda.device_count():
        return "torch finds no GPU"
    try:
        compiler.bindings("driver")
        compiler.version()
    except Unavailable as error:
        return str(error)
    return None


class Gpu:
    """One device. torch uses its primary context, and so does this."""

    def __init__(self, index: int) -> None:
        self._index, self._api = index, compiler.bindings("driver")
        self._call("cuInit", 0)
        device = self._call("cuDeviceGet", index)

        def attribute(name: str) -> int:
            code = getattr(self._api.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
            return self._call("cuDeviceGetAttribute", code, device)

        major, minor = (attribute(f"COMPUTE_CAPABILITY_{part}") for part in ("MAJOR", "MINOR"))
        self._target = compiler.target_for(10 * major + minor)
        self.shared_limit = max(PLAIN_SHARED, attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN"))
        self._context = self._call("cuDevicePrimaryCtxRetain", device)

    def is_compiled(self, kernel: Kernel) -> bool:
        return compiler.is_cached(kernel, self._target)

    def load(self, kernel: Kernel) -> Any:
        code = compiler.compiled(kernel, self._target)
        with self:
            module = self._call("cuModuleLoadData", code)
            function = self._call("cuModuleGetFunction", module, kernel.symbol().encode())
            if self.shared_limit > PLAIN_SHARED:
                self._allow_most_shared_memory(function)
        return function

    def _allow_most_shared_memory(self, function: Any) -> None:
        """The device's limit covers a kernel's static and dynamic shared memory together."""
        names = self._api.CUfunction_attribute
        static = self._call(
            "cuFuncGetAttribute", names.CU_FUNC_ATTRIBUTE_SHARED_SIZE_BYTES, function
        )
        most_dynamic = names.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        self._call("cuFuncSetAttribute", function, most_dynamic, self.shared_limit - static)

    def launch(self, loaded: Any, launch: Launch) -> None:
        """The driver copies the arguments before it returns, and nothing here waits for the GPU."""
        arguments = ctypes.c_char_p(launch.packed())  # The driver takes a pointer to this pointer.
        geometry = (launch.blocks, 1, 1, launch.kernel.threads, 1, 1, launch.shared_bytes)
        stream = devices.current_stream(self._index) or _LEGACY_STREAM
        with self:
            self._call("cuLaunchKernel", loaded, *geometry, stream, ctypes.addressof(arguments), 0)

    def __enter__(self) -> None:
        """Make the context current. A thread may have another device's, or none, as autograd's."""
        self._call("cuCtxPushCurrent", self._context)

    def __exit__(self, *_: object) -> None:
        self._call("cuCtxPopCurrent")

    def _call(self, function: str, *arguments: Any) -> Any:
        try:
            status, *results = getattr(self._api, function)(*arguments)
        except (RuntimeError, OSError) as error:  # The first call looks for the library itself.
            raise Unavailable(f"NVIDIA's driver could not be loaded: {error}") from None
        if status:
            raise Unavailable(f"{function} failed with {status.name}")
        return results[0] if results else None
