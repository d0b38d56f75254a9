"""A backend that plans and counts each call as on a GPU, and takes its results from the CPU."""

import contextlib
import functools
from types import SimpleNamespace
from unittest import mock

import torch
from torch.utils._python_dispatch import _disable_current_modes

from torch_nlm import backends
from torch_nlm.backends import devices
from torch_nlm.backends.cuda import CudaBackend, compiler, precompile

from . import stand_in

_MEMORY_BYTES = 24 * 2**30


class _Counter:
    """A device that counts launches, and hands them to an interpreter if it has one.

    With a `target`, such as "sm_90", it also compiles each kernel for that architecture.
    """

    shared_limit = 2**16

    def __init__(self, meter, interpreter, target):
        self.meter, self.interpreter, self.target = meter, interpreter, target

    def is_compiled(self, kernel):
        return not self.target or compiler.is_cached(kernel, self.target)

    def load(self, kernel):
        if self.target:
            compiler.compiled(kernel, self.target)
        return kernel

    def launch(self, kernel, launch):
        self.meter.launches[f"{kernel.name}.cu"] += 1
        tensors = stand_in.on_host(list(launch.tensors().values()))
        self.meter.moved_bytes[f"{kernel.name}.cu"] += stand_in.bytes_of(tensors)
        if self.interpreter:
            self.interpreter.launch(self.interpreter.load(kernel), launch)
        if kernel.name == "count_starts":
            _count_all_starts(launch.arguments["sorted"], launch.arguments["ends"])


def _count_all_starts(starts, ends):
    """The next kernel's loops follow these, of which an interpreter may have made only a sample."""
    with _disable_current_modes():
        starts, ends = stand_in.on_host(starts), stand_in.on_host(ends).flatten(1)
        pixels = torch.arange(ends.shape[1]).repeat(len(ends), 1)
        ends.copy_(torch.searchsorted(starts, pixels, right=True))


class _Backend:
    def __init__(self, device, cpu):
        def refuse(cause):
            raise RuntimeError(cause)

        self.cuda, self.cpu, self.meter = CudaBackend(refuse, lambda _: device), cpu, device.meter

    def __getattr__(self, name):
        def call(*arguments):
            has_run = getattr(self.cuda, name)(*arguments)
            if has_run is False or precompile.trial_run.get():
                return has_run
            compute = functools.partial(self._compute, name, stand_in.on_host(arguments))
            if self.meter.tape is not None:
                self.meter.tape.append(compute)
            return compute()

        return call

    def _compute(self, name, arguments):
        with _disable_current_modes():
            return getattr(self.cpu, name)(*arguments)


def _cuda_runtime(meter):
    """Patch what the library asks of torch.cuda. A capture has a stream of its own."""

    def is_capturing():
        return meter.tape is not None

    def mem_get_info(device=None):
        if is_capturing():
            raise RuntimeError("memory can't be asked about while a graph is captured")
        return _MEMORY_BYTES, _MEMORY_BYTES

    return mock.patch.multiple(
        torch.cuda,
        device=contextlib.nullcontext,
        mem_get_info=mem_get_info,
        memory_reserved=lambda device=None: 0,
        memory_allocated=lambda device=None: 0,
        is_current_stream_capturing=is_capturing,
        current_stream=lambda device=None: SimpleNamespace(cuda_stream=int(is_capturing())),
        default_generators=(torch.Generator(),),
    )


@contextlib.contextmanager
def as_on_a_gpu(interpreter=None, *, is_capturing=False, target=None):
    """Inside, tensors can be moved to `stand_in.DEVICE`, which the library takes for CUDA.

    It yields the meter. A real capture would fail at any wait or upload that the meter counts.
    """
    cpu = backends._usable("cpu")
    with stand_in.metered() as meter:
        meter.tape = [] if is_capturing else None
        counting = _Backend(_Counter(meter, interpreter, target), cpu)
        with (
            mock.patch.dict(backends._loaded, cuda=counting),
            mock.patch.object(devices, "is_cuda", lambda at: at.type == stand_in.DEVICE.type),
            _cuda_runtime(meter),
        ):
            yield meter
