"""Fixtures that run a test on each backend. Each one's value is the device to put tensors on."""

import contextlib
import os
from unittest import mock

import pytest
import torch
from gpus.shim import Shim, backend_on
from hypothesis import HealthCheck, settings
from support import noisy, photo

import torch_nlm
from torch_nlm import backends
from torch_nlm.backends import library
from torch_nlm.backends.cpu import CpuBackend
from torch_nlm.backends.cuda import windows
from torch_nlm.noise import reading

pytest_plugins = ["gpus.plugin", "missing_packages"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("TORCH_NLM_TEST_EXAMPLES", 15)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# pytest's workers share the cores. A test of threads sets its own.
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

# Another build of the CPU library to test in place of the installed one.
if other := os.environ.get("TORCH_NLM_TEST_LIBRARY"):
    backends._loaded["cpu"] = CpuBackend(library.load(other))


def pytest_xdist_auto_num_workers(config):
    """Each worker holds its own copy of torch, so `-n auto` starts few. `-n 12` starts twelve."""
    return min(4, os.cpu_count() or 1)


@pytest.fixture(autouse=True)
def seeded():
    """No test depends on what torch's global generator was left at."""
    torch.manual_seed(0)


@pytest.fixture
def untuned(monkeypatch):
    """The noise is described, but the filter isn't tuned to the scene."""
    monkeypatch.setattr(reading, "tuned", lambda noise, _: noise)


@contextlib.contextmanager
def on_backend(name):
    with torch_nlm.backend(name):
        yield torch.device("cuda" if name == "cuda" else "cpu")


@contextlib.contextmanager
def in_place_of_cpu(backend):
    with mock.patch.dict(backends._loaded, cpu=backend), on_backend("cpu") as device:
        yield device


CUDA = pytest.param("cuda", marks=pytest.mark.gpu)
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")


@pytest.fixture(params=["cpu", "torch", CUDA])
def device(request):
    """Each of the three backends."""
    with on_backend(request.param) as device:
        yield device


@pytest.fixture(params=[*INSTRUCTION_SETS, "shim", "shim-general", "torch", CUDA])
def kernel(request):
    """Each instruction set, the CUDA source on the host on both its paths, torch and CUDA."""
    yield from _on_kernel(request.param)


@pytest.fixture(params=[*INSTRUCTION_SETS, "shim", "shim-unshared", "torch", CUDA])
def search_kernel(request):
    """The same for the searches, whose CUDA source may find no room in shared memory."""
    yield from _on_kernel(request.param)


@contextlib.contextmanager
def on_cuda_source(device, *, general=False):
    """With `general`, as if nothing fitted in registers."""
    path = (
        mock.patch.object(windows, "_fit", return_value=None)
        if general
        else contextlib.nullcontext()
    )
    with path, in_place_of_cpu(backend_on(device)) as host:
        yield host


def _on_kernel(name):
    if name in ("torch", "cuda"):
        context = on_backend(name)
    elif name.startswith("shim"):
        shim = Shim(300) if name == "shim-unshared" else Shim()
        context = on_cuda_source(shim, general=name == "shim-general")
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


@pytest.fixture(scope="session")
def pair():
    """A clean picture, and the same with noise of sigma 0.1."""
    clean = photo(size=192, top=60, left=150)[None]
    return clean, noisy(clean, 0.1)
