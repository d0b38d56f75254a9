"""Each kernel's real sm_86 machine code, interpreted, against the oracle."""

import contextlib

import numpy as np
import pytest
import torch
from conftest import on_cuda_source
from gpu import listing, memory, occupancy
from gpu.interpreter import Interpreter
from gpus.problems import PROBLEMS

from torch_nlm.backends import interface
from torch_nlm.backends.contract import Groups
from torch_nlm.backends.cuda import compiler, filters
from torch_nlm.backends.library import Unavailable
from torch_nlm.pipeline.designs import DESIGNS

pytestmark = pytest.mark.toolchain


@pytest.fixture(autouse=True)
def tools():
    try:
        compiler.version()
        listing.disassembler()
    except (Unavailable, RuntimeError) as error:
        pytest.skip(str(error))


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_gives_the_oracles_values(name):
    interpreter, problem = Interpreter(PROBLEMS[name].shared_limit), PROBLEMS[name]
    with on_cuda_source(interpreter, general=problem.general) as host:
        problem.check(host)
    assert {cost.kernel.name for cost in interpreter.costs} >= set(problem.kernels.split())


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


@pytest.mark.parametrize("capability", [75, 80, 90, 120])
def test_every_kernel_compiles_for_other_gpus(one_of_each_kernel, capability):
    assert len(one_of_each_kernel) == len(list(interface.CSRC.glob("cuda/*.cu")))
    for kernel in one_of_each_kernel.values():
        assert compiler.compiled(kernel, compiler.target_for(capability)).startswith(b"\x7fELF")


def test_a_gpu_newer_than_the_compiler_gets_ptx(one_of_each_kernel):
    code = compiler.compiled(one_of_each_kernel["add_patches"], compiler.target_for(990))
    assert f".entry {one_of_each_kernel['add_patches'].symbol()}(".encode() in code
    assert code.endswith(b"\0")


@pytest.mark.parametrize(
    ("stride", "words", "extra"),
    [(1, 1, 0), (0, 1, 0), (2, 1, 1), (32, 1, 31), (7, 4, 0), (2, 4, 4)],
)
def test_bank_conflicts_are_counted(stride, words, extra):
    assert memory.conflicts(stride * np.arange(32), words) == extra


@pytest.mark.parametrize(
    ("threads", "registers", "shared_bytes", "on_sm_75", "on_sm_89"),
    [(256, 32, 0, 32, 48), (32, 32, 0, 16, 24), (128, 129, 0, 12, 12), (128, 64, 47_000, 4, 8)],
)
def test_resident_warps(threads, registers, shared_bytes, on_sm_75, on_sm_89):
    for target, warps in (("sm_75", on_sm_75), ("sm_89", on_sm_89)):
        assert occupancy.resident_warps(threads, registers, shared_bytes, target) == warps


@pytest.mark.parametrize("quality", ["balanced", "best"])
def test_the_group_filter_keeps_each_levels_groups_in_registers(quality):
    design, plane = DESIGNS[quality, 2], torch.zeros(1, 1, 1, 16, 16)
    for count in {run.group for run in design.groups + design.groups_of_several}:
        groups = Groups(plane, plane, plane, torch.zeros(1, 4, count, dtype=torch.int64), (1, 5, 5))
        launch = next(filters.filter_groups(groups, plane, plane, 2**16))[0]
        for target in occupancy.MULTIPROCESSORS:
            assert not occupancy.of(launch.kernel, launch.shared_bytes, target).spills


def test_an_access_outside_the_tensors_is_caught():
    class Overrunning(Interpreter):
        def launch(self, program, launch):
            super().launch(program, launch._replace(blocks=launch.blocks + 1))

    with on_cuda_source(Overrunning()), pytest.raises(RuntimeError, match="outside the launch's"):
        PROBLEMS["project"].check(torch.device("cpu"))
