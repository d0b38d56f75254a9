"""Compiling at first use: the cache, faults, and falling back."""

import contextlib
import functools
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from conftest import in_place_of_cpu, on_backend, on_cuda_source
from gpus.shim import Shim
from support import assert_close, rand

import torch_nlm as nlm
from torch_nlm import backends
from torch_nlm.backends import cuda, devices
from torch_nlm.backends.cuda import CudaBackend, cache, compiler, driver
from torch_nlm.backends.cuda.launch import launch_of
from torch_nlm.backends.library import Unavailable
from torch_nlm.core import tiling

X = rand(5, 1, 20, 40).float()
MODULE = nlm.NLM(3, 5, h=0.3)
PREPARING, FINISHING = ["formula"] * 3, ["formula"] * 2


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """An empty cache, and a compiler that counts its runs."""
    runs = []
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(compiler, "version", lambda: (13, 0))
    monkeypatch.setattr(compiler, "_compile", lambda *given: runs.append(given) or b"code" * 9999)
    return runs


def kernel(**constants):
    return launch_of("project", constants, {"image": X}, {}, blocks=1, threads=32).kernel


def test_the_cache_tells_apart_all_that_the_code_depends_on(compilations, monkeypatch):
    for _ in range(2):
        compiler.compiled(kernel(kRows=1), "sm_86")
        compiler.compiled(kernel(kRows=2), "sm_86")
        compiler.compiled(kernel(kRows=1), "sm_90")
        compiler.compiled(kernel(kRows=1)._replace(registers=64), "sm_86")
    assert len(compilations) == 4
    monkeypatch.setattr(compiler, "version", lambda: (13, 1))
    compiler.compiled(kernel(kRows=1), "sm_86")
    monkeypatch.setattr(compiler, "_files", lambda: {b"project.cu": b"edited"})
    compiler.compiled(kernel(kRows=1), "sm_86")
    assert len(compilations) == 6


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:-1] + b"!"])
def test_a_damaged_entry_is_compiled_again_and_mended(compilations, damage):
    code = compiler.compiled(kernel(), "sm_86")
    (entry,) = cache.folder().iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiler.compiled(kernel(), "sm_86") for _ in range(2)] == [code, code]
    assert len(compilations) == 2


def test_a_cache_that_cannot_be_written_only_costs_time(compilations):
    cache.folder().write_text("a file in its place")
    assert compiler.compiled(kernel(), "sm_86") == compiler.compiled(kernel(), "sm_86")
    assert len(compilations) == 2


def test_writers_of_one_entry_do_not_meet(compilations):
    start = threading.Barrier(8)

    def compile_at_once(_):
        start.wait()
        return compiler.compiled(kernel(), "sm_86")

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(compile_at_once, range(8))) == {b"code" * 9999}
    assert len(list(cache.folder().iterdir())) == 1


def test_a_compile_error_is_quoted():
    pytest.importorskip("cuda.bindings.nvrtc")
    with pytest.raises(Unavailable, match=r'(?s)project.cu could not be compiled.*"kRows"'):
        compiler.compiled(kernel(), "sm_86")


class Flaky(Shim):
    is_failing, attempts = True, 0

    def load(self, kernel):
        self.attempts += 1
        if self.is_failing:
            raise Unavailable("out of memory")
        return super().load(kernel)


@pytest.fixture
def flaky(monkeypatch):
    device = Flaky()
    backend = CudaBackend(functools.partial(backends._falling_back, "cuda"), lambda _: device)
    monkeypatch.setitem(backends._loaded, "cpu", backend)
    monkeypatch.setattr(backends, "_warned", set())
    return device


def test_a_fault_warns_once_falls_back_and_is_tried_again_later(flaky, monkeypatch):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outputs = [MODULE(X), MODULE(X)]
    assert ["on cuda: out of memory" in str(each.message) for each in caught] == [True]
    assert (flaky.attempts, flaky.launched) == (6, [])  # once for each kernel
    flaky.is_failing = False
    monkeypatch.setattr(cuda, "RETRY_AFTER", 0)
    assert_close(MODULE(X), outputs[0], 1e-5)
    assert [each.name for each in flaky.launched] == [*PREPARING, "window_forward", *FINISHING]


def test_a_fault_raises_if_the_backend_was_asked_for(flaky):
    with in_place_of_cpu(backends._loaded["cpu"]), pytest.raises(RuntimeError, match="out of mem"):
        MODULE(X)


def test_asking_what_can_run_does_not_initialise_cuda(monkeypatch):
    pytest.importorskip("cuda.bindings.nvrtc")
    for name in ("_lazy_init", "is_available", "current_device"):
        monkeypatch.setattr(torch.cuda, name, pytest.fail)
    monkeypatch.setattr(driver.Gpu, "__init__", pytest.fail)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(backends, "_loaded", {})
    assert nlm.backend_info()["available"][0] == "cuda"


@pytest.mark.parametrize(
    ("patch", "limit", "kernels"),
    [(3, 2**16, ["window_forward"]), (31, 2**16, ["general_forward"]), (31, 2**12, [])],
)
def test_a_batch_takes_one_launch_on_the_path_that_its_sizes_allow(patch, limit, kernels):
    module, shim = nlm.NLM(patch, 3, h=0.3), Shim(limit)
    with on_cuda_source(shim):
        output = module(X)
    assert [each.name for each in shim.launched] == [*PREPARING, *kernels, *FINISHING]
    assert_close(output, module(X), 1e-5)


@pytest.mark.parametrize(("per_value", "runs"), [(3, 4), (6, 2), (12, 1)])
def test_the_group_filter_works_through_many_groups_in_runs(monkeypatch, per_value, runs):
    module = nlm.GroupWiener(nlm.NLM(1, 3, h=0.3), patch_size=3, search_size=5, group_size=6)
    monkeypatch.setattr(cuda.filters, "_CORRECTIONS", 1)
    monkeypatch.setattr(cuda.filters, "_CORRECTIONS_PER_VALUE", per_value)
    with on_cuda_source(shim := Shim()):
        output = module(X[:2].double(), 0.2)
    assert [each.name for each in shim.launched].count("add_patches") == runs
    assert_close(output, module(X[:2].double(), 0.2), 1e-9)


@pytest.mark.parametrize(("fraction", "gibibytes"), [(1.0, 3), (1 / 8, 1)])
def test_free_memory_is_what_torch_may_still_allocate(monkeypatch, fraction, gibibytes):
    held = {"reserved_bytes": 3 * 2**30, "allocated_bytes": 2**30}
    held = {name: {"all": {"current": size}} for name, size in held.items()}
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (2**30, 2**34))
    monkeypatch.setattr(torch.cuda, "memory_stats_as_nested_dict", lambda _: held)
    monkeypatch.setattr(torch.cuda, "get_per_process_memory_fraction", lambda _: fraction)
    assert devices.free_bytes(torch.device("cuda", 0)) == gibibytes * 2**30


def test_tiles_follow_free_memory():
    sizes = [tiling.fitting_in(gibibytes * 2**30, 4) for gibibytes in (0, 3, 24, 1000)]
    assert sizes == [2**20, 2**22, 2**25, 2**28]


def test_a_capture_is_looked_for_on_the_device_in_question(monkeypatch):
    current = [0]

    @contextlib.contextmanager
    def on_device(device):
        current.append(device.index)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "device", on_device)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: current[-1] == 1)
    assert [devices.is_capturing(torch.device("cuda", at)) for at in (0, 1)] == [False, True]


def test_fixed_parameters_never_read_a_value():
    """Meta tensors have none, so any read, which on a GPU would wait for it, raises."""
    x = torch.empty(2, 3, 20, 20, device="meta", requires_grad=True)
    basis = torch.empty(4, 27, device="meta")
    for module in (
        nlm.NLM(h=0.1),
        nlm.PCANLM(3, basis=basis, strength=1.0, center=nlm.LJSCenterWeight()),
    ):
        assert torch.autograd.grad(module(x, 0.1).sum(), x)[0].shape == x.shape


@pytest.mark.gpu
def test_capture_in_a_cuda_graph():
    with on_backend("cuda") as device:
        x, module, graph = X.to(device), nlm.NLM(h=0.3), torch.cuda.CUDAGraph()
        module(x)
        with torch.cuda.graph(graph):
            output = module(x)
        x.copy_(X.flip(0))
        graph.replay()
        assert torch.equal(output, module(x))
