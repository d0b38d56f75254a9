"""NVRTC compiles every kernel for several generations of GPUs."""

import contextlib

import pytest
from conftest import on_cuda_source
from gpus.problems import PROBLEMS

from torch_nlm.backends import interface
from torch_nlm.backends.cuda import compiler

pytest.importorskip("cuda.bindings.nvrtc")
pytestmark = pytest.mark.toolchain


def test_every_kernel_has_a_problem():
    covered = {name for problem in PROBLEMS.values() for name in problem.kernels.split()}
    assert covered == {path.stem for path in interface.CSRC.glob("cuda/*.cu")}


class Recorder:
    shared_limit = 2**16

    def __init__(self):
        self.kernels = {}

    def is_compiled(self, kernel):
        return True

    def load(self, kernel):
        return self.kernels.setdefault(kernel.name, kernel)

    def launch(self, loaded, launch):
        pass


@pytest.fixture(scope="module")
def one_of_each_kernel():
    """As the problems launch them. Nothing runs, so their checks fail."""
    recorder = Recorder()
    for problem in PROBLEMS.values():
        with (
            on_cuda_source(recorder, general=problem.general) as host,
            contextlib.suppress(AssertionError),
        ):
            problem.check(host)
    return recorder.kernels


@pytest.mark.parametrize("capability", [75, 86, 90, 120])
def test_every_kernel_compiles(one_of_each_kernel, capability):
    assert len(one_of_each_kernel) == len(list(interface.CSRC.glob("cuda/*.cu")))
    for kernel in one_of_each_kernel.values():
        assert compiler.compiled(kernel, compiler.target_for(capability)).startswith(b"\x7fELF")


def test_a_gpu_newer_than_the_compiler_gets_ptx(one_of_each_kernel):
    code = compiler.compiled(one_of_each_kernel["add_patches"], compiler.target_for(990))
    assert f".entry {one_of_each_kernel['add_patches'].symbol()}(".encode() in code
    assert code.endswith(b"\0")
