"""The CUDA kernels, launched on torch's current stream."""

import ctypes

import torch
from torch import Tensor

from . import fallback, interface
from .native import NativeBackend


class CudaBackend(NativeBackend):
    """All memory, scratch too, comes from torch's allocator."""

    # The algebra of the group filter is batched tensor code, which a GPU runs as it is.
    filter_groups = staticmethod(fallback.filter_groups)

    def __init__(self, library: ctypes.CDLL) -> None:
        super().__init__(library)
        self._faults: dict[int, str | None] = {}

    def context(self, device: torch.device) -> interface.Context:
        stream = torch.cuda.current_stream(device).cuda_stream
        return interface.Context(device=device.index, stream=stream)

    def workspace(self, function: str, problem: ctypes.Structure, like: Tensor) -> Tensor:
        measure = getattr(self.library, function)
        measure.restype = ctypes.c_int64
        size = measure(ctypes.byref(self.typed_context(like)), ctypes.byref(problem))
        return like.new_empty(size, dtype=torch.uint8)

    def fault(self, index: int) -> str | None:
        """Why the kernels can't run on this device, such as an old driver; None if they can."""
        if index not in self._faults:
            status = self.library.nlm_check_device(ctypes.byref(interface.Context(device=index)))
            self._faults[index] = self.library.nlm_error(status).decode() if status else None
        return self._faults[index]
