"""A backend that plans and counts each call as on a GPU, and takes its results from the CPU."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import torch
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

from torch_nlm import backends
from torch_nlm.backends.cuda import CudaBackend, skipping
from torch_nlm.ops import devices

from . import stand_in

# The ops whose kernels can be skipped, and where their real outputs start among the arguments.
_SKIPPABLE = {"window_forward": 2, "evaluate": 2, "project": 2, "project_mirrored": 2}
_SKIPPABLE |= dict.fromkeys(["filter_groups", "eigenvectors", "average_pixels", "blend"], 1)
_SKIPPABLE |= dict.fromkeys(["find_outliers", "halve", "fade_band"], 1)
_MEMORY_BYTES = 24 * 2**30


def _leave_undefined(outputs):
    for output in tree_leaves(outputs):
        output.fill_(torch.nan)


def _is_skipped(wanted):
    with _disable_current_modes():
        return wanted is not None and bool(stand_in.on_host(wanted) == 0)


class _Counter:
    """A device that counts launches, and hands them to an interpreter if it has one."""

    shared_limit = 2**16

    def __init__(self, meter, interpreter):
        self.meter, self.interpreter = meter, interpreter

    def load(self, kernel):
        return kernel

    def launch(self, kernel, launch):
        self.meter.launches[f"{kernel.name}.cu"] += 1
        if not _is_skipped(launch.arguments.get("wanted")):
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

        self.cuda, self.cpu = CudaBackend(refuse, lambda _: device), cpu

    def __getattr__(self, name):
        def call(*arguments):
            if getattr(self.cuda, name)(*arguments) is False:
                return False
            with _disable_current_modes():
                on_host = stand_in.on_host(arguments)
                if name in _SKIPPABLE and _is_skipped(skipping.wanted.get()):
                    _leave_undefined(on_host[_SKIPPABLE[name] :])
                    return True
                return getattr(self.cpu, name)(*on_host)

        return call


def _cuda_runtime(is_capturing):
    """What the library asks of torch.cuda."""

    def mem_get_info(device):
        if is_capturing:
            raise RuntimeError("memory can't be asked about while a graph is captured")
        return _MEMORY_BYTES, _MEMORY_BYTES

    return mock.patch.multiple(
        torch.cuda,
        mem_get_info=mem_get_info,
        memory_reserved=lambda device: 0,
        memory_allocated=lambda device: 0,
        is_current_stream_capturing=lambda: is_capturing,
        current_stream=lambda device: SimpleNamespace(cuda_stream=int(is_capturing)),
        default_generators=(torch.Generator(),),
    )


@contextlib.contextmanager
def as_on_a_gpu(interpreter=None, *, is_capturing=False):
    """Inside, tensors can be moved to `stand_in.DEVICE`, which the library takes for CUDA. Gives
    the meter. A capture has a stream of its own, and would fail at any wait or upload."""
    cpu = backends.select(torch.device("cpu"))
    with stand_in.metered() as meter:
        counting = _Backend(_Counter(meter, interpreter), cpu)
        with (
            mock.patch.object(backends, "select", lambda at: cpu if at.type == "cpu" else counting),
            mock.patch.object(devices, "is_cuda", lambda at: at.type == stand_in.DEVICE.type),
            _cuda_runtime(is_capturing),
        ):
            yield meter
