"""First calls on the stand-in device. test_stand_in.py runs them, in a process of their own."""

import threading
from typing import NamedTuple

import pytest
import torch
from gpu.as_cuda import as_cuda
from support import noisy, photo

import torch_nlm as nlm
from torch_nlm.backends.cuda import cache, compiler, precompile
from torch_nlm.backends.cuda.launch import Kernel
from torch_nlm.core import tiling

X = noisy(photo("astronaut", 224), 0.08)
CLIP = torch.stack([X[:, :64, t : t + 64] for t in range(4)])


class Compilation(NamedTuple):
    kernel: Kernel
    is_on_callers_thread: bool


@pytest.fixture
def compiled(monkeypatch, tmp_path):
    """Start with an empty cache, and list what is compiled."""
    runs = []

    def compile_kernel(kernel, *_):
        runs.append(Compilation(kernel, threading.current_thread() is threading.main_thread()))
        return b"code"

    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))
    monkeypatch.setattr(compiler, "version", lambda: (13, 0))
    monkeypatch.setattr(compiler, "_compile", compile_kernel)
    with as_cuda("sm_90"), nlm.backend("cuda"):
        yield runs


@pytest.mark.parametrize(("call", "x"), [(nlm.denoise, X), (nlm.denoise_video, CLIP)])
def test_a_first_call_compiles_on_other_threads_and_gives_the_usual_result(compiled, call, x):
    first = call(x.cuda())
    kernels = [each.kernel for each in compiled]
    assert len(kernels) > 50
    assert sum(each.is_on_callers_thread for each in compiled) <= len(kernels) / 20
    assert len({kernel.symbol() for kernel in kernels}) == len(kernels)
    assert torch.equal(call(x.cuda()), first)
    assert len(compiled) == len(kernels)


def test_a_new_process_with_a_full_cache_makes_no_trial_run(compiled, monkeypatch):
    expected = nlm.denoise(X.cuda(), quality="fast").cpu()
    monkeypatch.setattr(precompile, "TrialRun", pytest.fail)
    with as_cuda("sm_90"):
        assert torch.equal(nlm.denoise(X.cuda(), quality="fast").cpu(), expected)


def test_a_first_call_works_under_activation_checkpointing(compiled):
    x, module = X[:, :48, :48].cuda().requires_grad_(), nlm.Denoise("fast")
    output = torch.utils.checkpoint.checkpoint(module, x, use_reentrant=False)
    (gradient,) = torch.autograd.grad(output.square().sum(), x)
    assert torch.allclose(gradient, torch.autograd.grad(module(x).square().sum(), x)[0])


def test_bad_input_to_a_first_call_gets_its_usual_error(compiled):
    with pytest.raises(ValueError, match="sigma"):
        nlm.denoise(X.cuda(), sigma=-1.0)


def test_an_input_of_several_tiles_is_captured_without_an_upload(monkeypatch):
    monkeypatch.setattr(tiling, "fitting_in", lambda *_: X.numel() // 2)
    monkeypatch.setattr(tiling, "_last_tile_values", {})
    module = nlm.GroupWiener(nlm.NLM(3, 5))
    with as_cuda() as meter:
        x = X.cuda()
        expected = module(x, 0.08)
        with torch.cuda.graph(torch.cuda.CUDAGraph()):
            output = module(x, 0.08)
        assert meter.launches["match_patches.cu"] >= 4
        assert torch.equal(output, expected)
