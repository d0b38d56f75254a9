"""The parts of the GPU report and of the test setup that a dry run does not reach."""

import ctypes
import os
import subprocess
import sys
import time

import gpu_report
import pytest
import torch
from gpu_steps import peers, profiles
from gpu_steps.results import Results
from support import ROOT, assert_close, noisy, photo

import torch_nlm as nlm

on_posix = pytest.mark.skipif(os.name != "posix", reason="needs process groups and a C++ compiler")


@on_posix
def test_a_step_that_hangs_or_crashes_costs_only_itself(tmp_path):
    codes = {
        "build": "import time; time.sleep(99)",
        "machine": "raise SystemExit(3)",
        "tests": "print('ran')",
    }
    commands = {name: [sys.executable, "-S", "-c", code] for name, code in codes.items()}
    results = gpu_report.run_steps(commands, 12, dict(os.environ), tmp_path)
    endings = [row["Result"] for row in results.tables()["Steps"].values()]
    assert endings == ["FAILED to finish in time", "FAILED with status 3", "finished"]
    assert results.has_failures()
    assert "ran" in (tmp_path / "log.txt").read_text()
    assert "| tests | finished |" in (tmp_path / "report.md").read_text()


@on_posix
def test_what_a_step_started_ends_with_it(tmp_path):
    command = ["sh", "-c", f"(sleep 0.5; touch {tmp_path}/late) &"]
    assert gpu_report.run_step(command, None, None, time.monotonic() + 60) == "finished"
    time.sleep(1)
    assert list(tmp_path.iterdir()) == []


def test_a_row_gathers_its_cells_and_stays_one_line(tmp_path):
    results = Results(tmp_path / "results.jsonl")
    results.record("Times", "NLM", {"ms": 1.0})
    results.record("Checks", "a|b", {"Result": "two\nlines"})
    results.record("Times", "NLM", {"ms": 1234.5, "MiB": 0.12345})
    assert results.as_markdown().split("\n\n") == [
        "| Checks | Result |\n|---|---|\n| a\\|b | two lines |",
        "| Times | ms | MiB |\n|---|---|---|\n| NLM | 1,234 | 0.123 |\n",
    ]
    assert not results.has_failures()


def test_a_floor_is_the_time_at_the_limit_of_the_busier_unit():
    rows = [
        ["ID", "Kernel Name", *profiles.METRICS.values()],
        ["", "", "ns", "%", "%", "%", "register/thread"],
        ["0", "f(int, int)", "2,000,000", "25.0", "60.0", "50.0", "96"],
    ]
    lines = [",".join(f'"{cell}"' for cell in row) for row in rows]
    ((kernel, metrics),) = profiles.launches_in("\n".join(["==PROF== Connected", *lines]))
    assert (kernel, metrics["Registers"]) == ("f(int, int)", 96)
    assert profiles.floor_ms(metrics) == pytest.approx(1.2)


@pytest.mark.parametrize(("network", "millions"), [(peers.ffdnet, 0.85), (peers.drunet, 32.64)])
def test_the_networks_have_their_papers_sizes(network, millions):
    with torch.device("meta"):
        count = sum(each.numel() for each in network().parameters())
    assert count / 1e6 == pytest.approx(millions, abs=0.01)


@on_posix
@pytest.mark.toolchain
def test_the_plain_kernel_computes_nlm(tmp_path):
    host = """
    #include <cmath>
    #define __global__
    #define __expf std::exp
    struct { int x, y, z; } blockIdx, threadIdx;
    %s
    extern "C" void run(const float* x, float* out, int side) {
      for (threadIdx.y = 0; threadIdx.y < side; ++threadIdx.y)
        for (threadIdx.x = 0; threadIdx.x < side; ++threadIdx.x) plain(x, out, side, side);
    }"""
    (tmp_path / "plain.cpp").write_text(host % peers.PLAIN_KERNEL)
    command = ["c++", "-shared", "-fPIC", *peers.DEFINITIONS, "plain.cpp", "-o", "plain.so"]
    subprocess.run(command, cwd=tmp_path, check=True)
    padded, out = noisy(photo("astronaut", 8 + 2 * peers.MARGIN), 0.1), torch.empty(3, 8, 8)
    padded = padded.contiguous()
    pointers = (ctypes.c_void_p(each.data_ptr()) for each in (padded, out))
    ctypes.CDLL(str(tmp_path / "plain.so")).run(*pointers, 8)
    inside = ..., *[slice(peers.MARGIN, -peers.MARGIN)] * 2
    assert_close(out, nlm.NLM(7, 21, h=peers.H)(padded)[inside], 1e-4)


def run_pytest(folder, files, *words):
    for name, text in files.items():
        (folder / name).write_text(text)
    paths = os.pathsep.join(str(each) for each in (ROOT / "tests", ROOT / "tools", folder))
    command = [sys.executable, "-m", "pytest", "-q", "-p", "gpus.plugin", "-p", "missing_packages"]
    variables = {key: value for key, value in os.environ.items() if "PYTEST" not in key}
    return subprocess.run(
        [*command, *words],
        cwd=folder,
        env=variables | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    ).stdout


@pytest.mark.slow
def test_only_a_missing_optional_package_skips_a_test(tmp_path):
    files = {
        "sitecustomize.py": "import sys; sys.modules['kornia'] = None",
        "test_file.py": "import kornia.filters",
        "test_calls.py": "def test_a(): import kornia\ndef test_b(): import misspelt",
    }
    assert "1 failed, 2 skipped" in run_pytest(tmp_path, files)


@pytest.mark.slow
def test_a_test_that_spoils_the_gpu_is_the_only_one_to_fail(tmp_path):
    tests = """
import pytest, torch
pytestmark = pytest.mark.gpu
def spoilt(): raise RuntimeError("an illegal memory access was encountered")
def test_a(): torch.cuda.synchronize = spoilt; torch.is_spoilt = True
def test_b(): assert not hasattr(torch, "is_spoilt")
"""
    output = run_pytest(tmp_path, {"test_it.py": tests}, "--stand-in", "-n1")
    assert "crashed while running 'test_it.py::test_a'" in output
    assert "1 failed" in output
