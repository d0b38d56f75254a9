"""The steps that describe the machine, and time a user's first calls on it."""

import os
import platform
import shutil
import subprocess
import sys

import torch

import torch_nlm as nlm
from torch_nlm.backends.cuda import cache, compiler

from . import ROOT, workloads
from .measuring import IS_DRY_RUN, milliseconds, on_gpu, record, warm_milliseconds

_COPIED_VALUES = 2**16 if IS_DRY_RUN else 2**28
_LAUNCHES = 200


def build():
    """The CPU backend is the reference for the GPU's results, and a peer for its times."""
    if "cpu" not in nlm.backend_info()["available"]:
        subprocess.run([sys.executable, ROOT / "tools/native_build.py"], check=True)


def _output_of(*command):
    if not shutil.which(command[0]):
        return "unknown"
    return subprocess.run(command, capture_output=True, text=True).stdout.strip() or "unknown"


@on_gpu()
def machine():
    def note(name, value):
        record("Machine", name, {"Value": value})

    note("Commit", _output_of("git", "describe", "--always", "--dirty"))
    note("GPU", torch.cuda.get_device_name())
    note("Driver", _output_of("nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"))
    note("Python and torch", f"{platform.python_version()}, {torch.__version__}")
    note("NVRTC", ".".join(map(str, compiler.version())))
    note("CPU", f"{os.cpu_count()} cores, {nlm.backend_info()['instruction_set']}")

    source = torch.rand(_COPIED_VALUES, device="cuda")
    copy, small = torch.empty_like(source), source[:256].clone()
    wall = warm_milliseconds(lambda: copy.copy_(source))[1]
    note("A copy's bandwidth, read and written, GB/s", 2e-6 * source.nbytes / wall)
    host = warm_milliseconds(lambda: [small.add_(1) for _ in range(_LAUNCHES)])[0]
    note("Host time for one launch of torch's, µs", 1000 * host / _LAUNCHES)
    host = warm_milliseconds(lambda: nlm.NLM(3, 3, h=0.1)(small.view(16, 16)))[0]
    note("Host time for the smallest NLM, µs", 1000 * host)


@on_gpu(target="sm_90")
def first_calls():
    def kernels():
        return len(list(cache.folder().glob("*")))

    for name in ("blind balanced", "video"):
        call, before = workloads.call_of(name, workloads.ONE), kernels()
        first, second = (milliseconds(call)[1] / 1000 for _ in range(2))
        cells = {"Kernels compiled": kernels() - before, "First, s": first, "Second, s": second}
        record("First calls", name, cells)
