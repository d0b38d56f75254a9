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


@pytest.mark.slow
def test_the_cost_tool_counts_a_call():
    costs = json.loads(python("tools/gpu_cost.py", "--json", "nlm"))["nlm"]
    assert (costs["waits"], costs["uploads"]) == (0, 0)
    assert costs["launches"] >= 1
    assert costs["bytes_per_pixel"] >= 2 * 4
