"""The launch code, through NVIDIA's real bindings, against a driver that records its arguments."""

import json
import re
import subprocess
import sys

import pytest
from support import ROOT, native_build

pytest.importorskip("cuda.bindings.driver")
pytestmark = pytest.mark.slow

SCRIPT = """
import ctypes, json, os, sys, threading
ctypes.CDLL(sys.argv[1], ctypes.RTLD_GLOBAL)
import torch
from torch_nlm.backends.cuda import CudaBackend, driver

def say(**facts):
    print(json.dumps(facts), flush=True)

streams = {0: 0, 1: 0xABC}
torch._C._cuda_getCurrentRawStream = streams.get
image, basis = torch.ones(5, 1, 1, 20, 42), torch.ones(5, 1, 1, 1, 1, 3)

def project(step, backend):
    out = torch.zeros(5, 1, 1, 20, 40)
    say(step=step, image=image.data_ptr())
    backend.project(image, basis, out)
    say(result=float(out.mean()))

def on(index):
    return CudaBackend(lambda cause: say(cause=cause), lambda _: driver.Gpu(index))

backend = on(1)
project("first", backend)
thread = threading.Thread(target=project, args=("in another thread", backend))
thread.start(), thread.join()
project("default stream", on(0))
for name in ("cuInit", "cuModuleLoadData", "cuLaunchKernel"):
    os.environ["NLM_FAILING"] = name
    project(name, on(0))
"""


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    """What was recorded in each step of the script."""
    library = tmp_path_factory.mktemp("driver") / "libcuda.so.1"
    source = ["-x", "c", ROOT / "tests/gpus/driver.c"]
    options = ["-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o", library]
    native_build.run([*native_build.cxx(), *source, *options])
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT, library], cwd=ROOT, text=True)
    found = {}
    for record in map(json.loads, printed.splitlines()):
        if "step" in record:
            current = found[record["step"]] = {}
        current |= {record["call"]: record} if "call" in record else record
    return found


def test_a_kernel_is_loaded_and_launched_in_the_devices_primary_context(steps):
    first = steps["first"]
    assert first["cuDevicePrimaryCtxRetain"]["device"] == 11
    assert first["cuModuleLoadData"] == {"call": "cuModuleLoadData", "context": 111, "is_elf": 1}
    assert first["cuModuleGetFunction"]["module"] == 200
    assert re.fullmatch("nlm_project_[0-9a-f]{6}", first["cuModuleGetFunction"]["name"])
    # The most dynamic shared memory is the device's limit less the kernel's static part.
    allowed = first["cuFuncSetAttribute"]
    assert (allowed["attribute"], allowed["value"]) == (8, 101376 - 16)
    assert first["cuLaunchKernel"] == {
        "call": "cuLaunchKernel",
        "context": 111,
        "function": 300,
        "grid": [5 * 2, 1, 1],
        "block": [128, 1, 1],
        "shared": 0,
        "stream": 0xABC,
        "first_member": first["image"],
        "has_extra": 0,
    }


def test_a_thread_without_a_context_launches_without_loading_again(steps):
    again = steps["in another thread"]
    assert "cuModuleLoadData" not in again
    assert again["cuLaunchKernel"] == steps["first"]["cuLaunchKernel"]


def test_the_default_stream_is_the_legacy_one(steps):
    launch = steps["default stream"]["cuLaunchKernel"]
    assert (launch["stream"], launch["context"]) == (1, 110)


def test_the_threads_context_is_put_back(steps):
    assert {
        step["cuCtxPopCurrent"]["depth"] for step in steps.values() if "cuCtxPopCurrent" in step
    } == {0}


@pytest.mark.parametrize("call", ["cuInit", "cuModuleLoadData", "cuLaunchKernel"])
def test_a_failure_is_named_and_torch_takes_over(steps, call):
    assert steps[call]["cause"] == f"{call} failed with CUDA_ERROR_OUT_OF_MEMORY"
    assert steps[call]["result"] == 3
