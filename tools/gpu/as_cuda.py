"""Running programs that were written for a real GPU on the stand-in device.

Inside `as_cuda`, the device "cuda" means the stand-in, and the parts of `torch.cuda` that the GPU
tests and the GPU report use have simple imitations. Streams run in order, `torch.compile` changes
nothing, and a captured graph is a list of operations that can be repeated.
"""

import contextlib
import threading
from types import SimpleNamespace
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes

from . import stand_in
from .counting import MEMORY_BYTES, as_on_a_gpu

NAME = "stand-in"


def _renamed(value):
    is_cuda = isinstance(value, str | torch.device) and str(value).partition(":")[0] == "cuda"
    return stand_in.DEVICE if is_cuda else value


class _CudaIsStandIn(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.cuda:
            return args[0].to(stand_in.DEVICE)
        kwargs = {key: _renamed(value) for key, value in (kwargs or {}).items()}
        return function(*map(_renamed, args), **kwargs)


class _Graph:
    tape = ()

    def replay(self):
        with _disable_current_modes(), torch.no_grad():
            for operation in self.tape:
                operation()


def _torch_cuda(meter):
    @contextlib.contextmanager
    def capture(graph, **_):
        before = meter.waits + meter.uploads
        graph.tape = meter.tape = []
        try:
            yield
        finally:
            meter.tape = None
        if refused := meter.waits + meter.uploads - before:
            raise RuntimeError(f"a capture can neither wait nor upload: {dict(refused)}")

    def nothing(*_, **__):
        pass

    return mock.patch.multiple(
        torch.cuda,
        CUDAGraph=_Graph,
        graph=capture,
        Stream=lambda: SimpleNamespace(wait_stream=nothing, synchronize=nothing),
        Event=lambda: SimpleNamespace(wait=nothing, record=nothing),
        stream=contextlib.nullcontext,
        synchronize=nothing,
        empty_cache=nothing,
        mem_get_info=lambda: (MEMORY_BYTES, MEMORY_BYTES),
        _sleep=nothing,
        reset_peak_memory_stats=nothing,
        memory_allocated=lambda: 0,
        max_memory_allocated=lambda: 0,
        get_device_name=lambda: NAME,
        get_device_capability=lambda: (9, 0),
        profiler=SimpleNamespace(profile=contextlib.nullcontext),
    )


def _in_new_threads():
    """torch's modes belong to one thread, so each new thread enters them again."""
    run = threading.Thread.run

    def run_with_modes(thread):
        with stand_in.rules(), _CudaIsStandIn():
            run(thread)

    return mock.patch.object(threading.Thread, "run", run_with_modes)


@contextlib.contextmanager
def as_cuda(target=None):
    """With a `target`, such as "sm_90", every kernel is also compiled for that architecture."""
    with (
        as_on_a_gpu(target=target) as meter,
        _torch_cuda(meter),
        _CudaIsStandIn(),
        _in_new_threads(),
        mock.patch.object(torch, "compile", lambda function, **_: function),
    ):
        yield meter
