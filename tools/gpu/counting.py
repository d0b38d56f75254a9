"""A backend that plans and counts each call as on a GPU, and takes its results from the CPU."""

import contextlib
import functools
from unittest import mock

import torch
from torch.utils._python_dispatch import _disable_current_modes

from torch_nlm import backends
from torch_nlm.backends import devices
from torch_nlm.backends.cuda import CudaBackend, compiler, precompile

from . import stand_in

MEMORY_BYTES = 24 * 2**30


class _Counter:
    """A device that counts launches.

    With a `target`, such as "sm_90", it also compiles each kernel for that architecture.
    """

    shared_limit = 2**16

    def __init__(self, meter, target):
        self.meter, self.target = meter, target

    def is_compiled(self, kernel):
        return not self.target or compiler.is_cached(kernel, self.target)

    def load(self, kernel):
        if self.target:
            compiler.compiled(kernel, self.target)
        return kernel

    def launch(self, kernel, launch):
        self.meter.launches[f"{kernel.name}.cu"] += 1
        tensors = stand_in.on_host([x for x in launch.tensors if x is not None])
        self.meter.moved_bytes[f"{kernel.name}.cu"] += stand_in.bytes_of(tensors)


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


@contextlib.contextmanager
def _cuda_runtime(meter):
    """Patch what the library asks of CUDA. A capture has a stream of its own."""

    def is_capturing():
        return meter.tape is not None

    def free_bytes(device):
        if is_capturing():
            raise RuntimeError("memory can't be asked about while a graph is captured")
        return MEMORY_BYTES

    with (
        mock.patch.multiple(
            devices,
            is_cuda=lambda device: device.type == stand_in.DEVICE.type,
            current_stream=lambda index: int(is_capturing()),
            free_bytes=free_bytes,
        ),
        mock.patch.multiple(
            torch.cuda,
            device=contextlib.nullcontext,
            is_current_stream_capturing=is_capturing,
            default_generators=(torch.Generator(),),
        ),
    ):
        yield


@contextlib.contextmanager
def as_on_a_gpu(*, is_capturing=False, target=None):
    """Inside, tensors can be moved to `stand_in.DEVICE`, which the library takes for CUDA.

    It yields the meter. A real capture would fail at any wait or upload that the meter counts.
    """
    cpu = backends._usable("cpu")
    with stand_in.metered() as meter:
        meter.tape = [] if is_capturing else None
        counting = _Backend(_Counter(meter, target), cpu)
        with mock.patch.dict(backends._loaded, cuda=counting), _cuda_runtime(meter):
            yield meter
