"""The CUDA source on the host, under AddressSanitizer and ThreadSanitizer."""

import re
import shutil

import pytest
from conftest import on_cuda_source
from gpus.problems import PROBLEMS
from gpus.shim import Shim
from support import ROOT

pytestmark = pytest.mark.toolchain

ADDRESS = ("-Og", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
THREAD = ("-Og", "-g1", "-fsanitize=thread")

# Per file, a problem that reaches its barriers.
REACHED_BY = {
    "strips.cuh": "7x7 patches in bands",
    "window_forward.cu": "7x7 patches in bands",
    "window_backward.cu": "7x7 patches in bands",
    "block_sums.cuh": "the general path",
    "select.cuh": "pruned search",
    "match_patches.cu": "matches in a workspace",
    "filter_groups.cu": "group filter",
    "block_measures.cu": "block measures",
    "blend.cu": "blend",
    "fade_band.cu": "the middle band",
    "judge_level.cu": "the check",
    "restore_level.cu": "the check",
    "quantiles.cu": "quantiles",
    "eigenvectors.cu": "eigenvectors",
}


def run(name, flags, csrc=ROOT / "csrc"):
    problem = PROBLEMS[name]
    shim = Shim(problem.shared_limit, flags, csrc)
    with on_cuda_source(shim, general=problem.general) as host:
        problem.check(host)
    return {kernel.name for kernel in shim.launched}


@pytest.mark.parametrize("flags", [ADDRESS, THREAD], ids=["address", "thread"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_is_clean(name, flags):
    assert run(name, flags) >= set(PROBLEMS[name].kernels.split())


def test_removing_any_barrier_is_caught(tmp_path, monkeypatch):
    """Every barrier gets a switch, so that one build serves for all."""
    csrc, barriers = shutil.copytree(ROOT / "csrc", tmp_path / "csrc"), []
    for path in sorted(csrc.glob("cuda/*")):

        def switched(_, name=path.name):
            barriers.append(name)
            return f"if (!shim::is_removed({len(barriers) - 1})) __syncthreads();"

        path.write_text(re.sub(r"__syncthreads\(\);", switched, path.read_text()))
    unnoticed = []
    for number, name in enumerate(barriers):
        monkeypatch.setenv("NLM_REMOVED_BARRIER", str(number))
        try:
            run(REACHED_BY[name], THREAD, csrc)
            unnoticed.append((number, name))
        except AssertionError as error:
            assert "ThreadSanitizer" in str(error)  # a race, or the crash that it led to
    assert set(barriers) == set(REACHED_BY)
    assert unnoticed == []
