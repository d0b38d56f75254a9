"""A backend that plans and counts each call as on a GPU, and takes its results from the CPU."""

import contextlib
from unittest import mock

import torch
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

from torch_nlm import backends
from torch_nlm.backends.cuda import CudaBackend, skipping

from . import stand_in

# The ops whose kernels can be skipped, and where their real outputs start among the arguments.
_SKIPPABLE = {"window_forward": 2, "filter_groups": 1}


def _leave_undefined(outputs):
    for output in tree_leaves(outputs):
        output.fill_(torch.nan)


class _Counter:
    """A device that counts launches, and hands them to an interpreter if it has one."""

    shared_limit = 2**16

    def __init__(self, meter, interpreter):
        self.meter, self.interpreter = meter, interpreter

    def load(self, kernel):
        return kernel

    def launch(self, kernel, launch):
        self.meter.launches[f"{kernel.name}.cu"] += 1
        if self.interpreter:
            self.interpreter.launch(self.interpreter.load(kernel), launch)


class _Backend:
    def __init__(self, device, cpu):
        def refuse(cause):
            raise RuntimeError(cause)

        self.cuda, self.cpu = CudaBackend(refuse, lambda _: device), cpu

    def __getattr__(self, name):
        def call(*arguments):
            getattr(self.cuda, name)(*arguments)
            with _disable_current_modes():
                on_host = stand_in.on_host(arguments)
                wanted = stand_in.on_host(skipping.wanted.get())
                if name in _SKIPPABLE and wanted is not None and wanted == 0:
                    return _leave_undefined(on_host[_SKIPPABLE[name] :])
                if name == "filter_groups":  # the only one that adds to its outputs
                    for sums in on_host[1:]:
                        sums.zero_()
                return getattr(self.cpu, name)(*on_host)

        return call


@contextlib.contextmanager
def as_on_a_gpu(interpreter=None):
    """Inside, tensors can be moved to `stand_in.DEVICE`. Gives the meter."""
    cpu = backends.select(torch.device("cpu"))
    with stand_in.metered() as meter:
        counting = _Backend(_Counter(meter, interpreter), cpu)
        with mock.patch.object(
            backends, "select", lambda at: cpu if at.type == "cpu" else counting
        ):
            yield meter
