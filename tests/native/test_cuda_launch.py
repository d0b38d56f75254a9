"""The CUDA library's launch side under the shim, and on a GPU where there is one."""

import pytest
import torch
from conftest import SHIM_MEMORY, in_place_of_cpu, on_backend
from native.shim import ShimBackend
from support import assert_close, rand

import torch_nlm as nlm
from torch_nlm import backends

X = rand(5, 1, 20, 40).float()


def test_one_launch_takes_a_batch_on_the_given_device_and_stream():
    shim = ShimBackend(device=1, stream=0xABC)
    with in_place_of_cpu(shim):
        output = nlm.NLM(3, 5, h=0.3)(X)
    state = shim.state
    assert (state.launches, state.device, state.stream, state.current) == (1, 1, 0xABC, 0)
    assert_close(output, nlm.NLM(3, 5, h=0.3)(X), 1e-5)


def test_each_size_of_shared_memory_takes_its_own_path():
    used = []
    for limit in SHIM_MEMORY.values():
        with in_place_of_cpu(shim := ShimBackend(limit)):
            nlm.NLM(7, 21, h=0.3)(X[0, :, :2, :30].repeat(1, 6, 1))
        used.append(shim.state.shared_bytes)
    assert used[0] > used[1] > used[2] == 0


def test_more_than_48_kib_is_asked_for():
    with in_place_of_cpu(shim := ShimBackend()):
        nlm.NLM(7, 21, h=0.3)(rand(1, 3, 11, 11).float())
    assert shim.state.shared_bytes == 57_856  # as tools/cuda_resources.py computes it


def test_a_failed_launch_raises():
    with (
        in_place_of_cpu(ShimBackend(fault=209)),
        pytest.raises(RuntimeError, match="no kernel image"),
    ):
        nlm.NLM(3, 5, h=0.3)(X)


@pytest.mark.parametrize(("fault", "cause"), [(35, "driver"), (209, "no kernel image")])
def test_a_library_that_cannot_run_leads_to_torch_with_a_warning(monkeypatch, fault, cause):
    monkeypatch.setitem(backends._loaded, "cuda", ShimBackend(fault=fault))
    monkeypatch.setattr(backends, "_warned", set())
    with pytest.warns(RuntimeWarning, match=cause):
        assert backends.select(torch.device("cuda", 0)) is backends.fallback
    assert cause in nlm.backend_info()["unavailable"]["cuda"]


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
