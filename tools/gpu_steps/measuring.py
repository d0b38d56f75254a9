"""What the steps share: the device, the timer and the way to record a result."""

import contextlib
import os
import statistics
import time
import traceback
from pathlib import Path

import torch

import torch_nlm as nlm

from .results import FAILED, Results

IS_DRY_RUN = bool(os.environ.get("GPU_REPORT_DRY_RUN"))
record = Results(Path(os.environ.get("GPU_REPORT_RESULTS", os.devnull))).record

# A call is repeated at least this often, and for at least this long.
_REPEATS, _SECONDS = (1, 0) if IS_DRY_RUN else (3, 0.25)


@contextlib.contextmanager
def on_gpu(target=None):
    """Inside, falling back to torch is an error. A dry run compiles its kernels for `target`."""
    with contextlib.ExitStack() as stack:
        if IS_DRY_RUN:
            from gpu.as_cuda import as_cuda

            stack.enter_context(as_cuda(target))
        stack.enter_context(nlm.backend("cuda"))
        yield


@contextlib.contextmanager
def recording_faults(table, row):
    """Record an exception as a failure of this row, so that the step can go on to the next."""
    try:
        yield
    except Exception as error:
        traceback.print_exc()
        record(table, row, {"Fault": f"{FAILED}: {error!r:.150}"})


def milliseconds(call):
    """Return the times until a call returns, and until the GPU has finished its work."""
    torch.cuda.synchronize()
    start = time.perf_counter()
    call()
    returned = time.perf_counter()
    torch.cuda.synchronize()
    return 1000 * (returned - start), 1000 * (time.perf_counter() - start)


def warm_milliseconds(call):
    """Return the medians of `milliseconds`, after a first call that is not counted."""
    call()
    times = []
    while len(times) < _REPEATS or sum(wall for _, wall in times) < 1000 * _SECONDS:
        times.append(milliseconds(call))
    return tuple(map(statistics.median, zip(*times, strict=True)))


def captured(call):
    """Return a CUDA graph of a call that has run before, and the tensor that it writes to."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        output = call()
    return graph, output
