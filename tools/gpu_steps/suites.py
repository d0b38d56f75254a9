"""The steps that run the GPU tests, alone and under compute-sanitizer."""

import collections
import os
import shutil
import subprocess
import sys

import pytest

from .measuring import IS_DRY_RUN, record
from .results import FAILED

OPTIONS = ["-q", "--tb=short", "-pxdist", "-ptimeout", "-pno:cacheprovider"]
OPTIONS += ["--stand-in"] * IS_DRY_RUN
SANITIZER_OPTIONS = ["--error-exitcode", "1", "--kernel-name", "kns=nlm_", "--launch-timeout", "0"]
# The bindings probe for driver functions that may be missing. Our own calls raise their errors.
SANITIZER_OPTIONS += ["--report-api-errors", "no"]
_MOST_WORKERS, _MOST_NAMED = 12, 20


class Tally:
    """A pytest plugin that records each outcome at once, so that a deadline loses none."""

    def __init__(self, row):
        self.row, self.counts = row, collections.Counter(passed=0, failed=0, skipped=0)

    def pytest_runtest_logreport(self, report):
        if report.when != "call" and report.passed:
            return
        self.counts[report.outcome] += 1
        record("Tests", self.row, self.counts)
        if report.failed:
            print(f"\n{report.nodeid}\n{report.longreprtext}")
        if report.failed and self.counts["failed"] <= _MOST_NAMED:
            record("Failed tests", report.nodeid, {"Result": FAILED})


def _run_tests(row, *words):
    workers = min(_MOST_WORKERS, os.cpu_count())
    return pytest.main([*OPTIONS, f"-n{workers}", "--durations=10", *words], [Tally(row)])


def tests():
    """torch.compile keeps one core busy for minutes, so its check runs beside the tests."""
    with subprocess.Popen([sys.executable, "-m", f"{__package__}.checks"]) as compiling:
        status = _run_tests("GPU tests", "-m", "gpu and not slow")
    sys.exit(status or compiling.returncode)


def conditions():
    """One worker runs these in turn, since some of them fill the GPU's memory."""
    sys.exit(_run_tests("Hard conditions", "-m", "gpu", "-n1", "tests/gpus/test_conditions.py"))


def sanitizer():
    command = [sys.executable, "-m", "pytest", *OPTIONS, "-n0", "tests/gpus/test_every_kernel.py"]
    if IS_DRY_RUN or not shutil.which("compute-sanitizer"):
        subprocess.run(command, check=True)
        record("Sanitizer", "every tool", {"Result": "not run without compute-sanitizer"})
        return
    # torch's allocator would hide an overrun inside one of its large blocks.
    variables = os.environ | {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1", "OMP_NUM_THREADS": "2"}
    runs = {
        tool: subprocess.Popen(
            ["compute-sanitizer", "--tool", tool, *SANITIZER_OPTIONS, *command], env=variables
        )
        for tool in ("synccheck", "memcheck", "racecheck")
    }
    for tool, run in runs.items():
        record("Sanitizer", tool, {"Result": f"{FAILED}: see the log" if run.wait() else "clean"})
