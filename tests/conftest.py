"""Fixtures that run a test on each backend. Each one's value is the device to put tensors on."""

import contextlib
import os
from unittest import mock

import pytest
import torch
from hypothesis import HealthCheck, settings

import torch_nlm
from torch_nlm import backends
from torch_nlm.backends import library
from torch_nlm.backends.cpu import CpuBackend

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("TORCH_NLM_TEST_EXAMPLES", 15)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Bytes of shared memory that lead the CUDA kernels down each of their paths.
SHIM_MEMORY = {"shim-staged": 2**16, "shim-separable": 14_000, "shim-direct": 0}

# Another build of the CPU library to test in place of the installed one.
if other := os.environ.get("TORCH_NLM_TEST_LIBRARY"):
    backends._loaded["cpu"] = CpuBackend(library.load(other))


@contextlib.contextmanager
def on_backend(name):
    if name == "cuda" and (reason := torch_nlm.backend_info()["unavailable"].get(name)):
        pytest.skip(reason)
    with torch_nlm.backend(name):
        yield torch.device("cuda" if name == "cuda" else "cpu")


@contextlib.contextmanager
def in_place_of_cpu(backend):
    with mock.patch.dict(backends._loaded, cpu=backend), on_backend("cpu") as device:
        yield device


@pytest.fixture(params=["cpu", "torch", "cuda"])
def device(request):
    """Each of the three backends."""
    with on_backend(request.param) as device:
        yield device


@pytest.fixture(params=["baseline", "avx2", "avx512", *SHIM_MEMORY, "torch", "cuda"])
def kernel(request):
    """Each instruction set, the CUDA source on the host on each memory path, torch and CUDA."""
    name = request.param
    if name in ("torch", "cuda"):
        context = on_backend(name)
    elif name.startswith("shim"):
        from native.shim import ShimBackend

        context = in_place_of_cpu(ShimBackend(SHIM_MEMORY[name]))
    else:
        cpu = backends.select(torch.device("cpu"))
        if name not in cpu.instruction_sets:
            pytest.skip(f"{name} can't run here")
        context = in_place_of_cpu(CpuBackend(cpu.library, name))
    with context as device:
        yield device


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param
