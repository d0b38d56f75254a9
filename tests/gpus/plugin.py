"""How pytest treats the tests that are marked `gpu`.

They run on a real GPU if there is one, and on the stand-in device under `--stand-in`.
"""

import contextlib
import os
import sys

import pytest
import torch

import torch_nlm

# A kernel that never returns can't be interrupted, so the time-out ends its whole process.
TIME_OUT = pytest.mark.timeout(180, method="thread")
# opcheck knows only torch's own devices, and torch.func's zero tangents fail in dispatch modes.
BEYOND_STAND_IN = ("opcheck", "second_derivatives_by_both_routes", "per_sample_and_the_jacobian")


def pytest_addoption(parser):
    parser.addoption(
        "--stand-in", action="store_true", help="run only the GPU tests, on the stand-in device"
    )


def why_no_gpu(config):
    if config.getoption("--stand-in"):
        return None
    return torch_nlm.backend_info()["unavailable"].get("cuda")


def pytest_collection_modifyitems(config, items):
    on_gpu = {item for item in items if item.get_closest_marker("gpu")}
    for item in on_gpu:
        item.add_marker(TIME_OUT)
        if config.getoption("--stand-in") and any(map(item.name.count, BEYOND_STAND_IN)):
            item.add_marker(pytest.mark.skip("torch can't do this on the stand-in device"))
    if config.getoption("--stand-in"):  # It changes torch for good, which other tests may notice.
        items[:] = [item for item in items if item in on_gpu]
    elif why_no_gpu(config):
        items[:] = [item for item in items if item not in on_gpu]


def pytest_terminal_summary(terminalreporter, config):
    if reason := why_no_gpu(config):
        terminalreporter.write_line(f"GPU tests were not run: {reason}", yellow=True)


@pytest.fixture(autouse=True)
def gpu_in_working_order(request):
    """After a fault such as an illegal address, every CUDA call of a process fails.

    The process then ends, so that one fault is one failure. pytest-xdist starts another worker.
    """
    if not request.node.get_closest_marker("gpu"):
        yield
        return
    with contextlib.ExitStack() as stack:
        if request.config.getoption("--stand-in"):
            from gpu.as_cuda import as_cuda

            stack.enter_context(as_cuda())
        yield
        try:
            torch.cuda.synchronize()
        except RuntimeError as error:
            message = f"{request.node.nodeid} left the GPU unusable: {error}"
            if "PYTEST_XDIST_WORKER" not in os.environ:
                pytest.exit(message, returncode=1)
            request.config.pluginmanager.get_plugin("capturemanager").suspend()
            print(message, file=sys.stderr, flush=True)
            os._exit(1)
