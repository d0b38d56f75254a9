"""The stand-in device changes torch for good, so whatever uses it gets a process of its own."""

import json
import subprocess
import sys

import pytest
from support import ROOT


def python(*words):
    done = subprocess.run([sys.executable, *words], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-3000:]
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", ["on_stand_in", "on_stand_in_cold", "on_apple_stand_in"])
def test_the_library_follows_the_devices_rules(name):
    assert " passed" in python("-m", "pytest", "-q", "-n0", f"tests/gpus/{name}.py")


@pytest.mark.toolchain
def test_the_cost_tool_reports_on_kernels_that_keep_to_their_resources():
    pytest.importorskip("cuda.bindings.nvrtc")
    report = python("tools/gpu_cost.py", "--json", "nlm", "pca", "analyze")
    costs, *others = json.loads(report).values()
    assert [other["spills"] for other in others] == [False, False]
    assert costs["slots_per_pixel"] > 440 * 10
    assert (costs["waits"], costs["spills"], costs["bank_conflicts_per_pixel"]) == (0, False, 0)
    assert min(costs["resident_warps_sm_75"], costs["resident_warps_sm_89"]) >= 8
    assert costs["bytes_per_pixel"] >= 2 * 4
