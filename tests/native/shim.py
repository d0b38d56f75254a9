"""The CUDA source, compiled for the host and reached through the real CUDA binding."""

import ctypes
import functools
import hashlib
import os
import tempfile
from pathlib import Path

from support import ROOT, native_build

from torch_nlm.backends import interface, library
from torch_nlm.backends.cuda import CudaBackend

HERE = Path(__file__).parent


class ShimDevice(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_int64)
        for name in [
            "shared_limit",
            "most_blocks",
            "fault",
            "launches",
            "shared_bytes",
            "stream",
            "device",
            "current",
        ]
    )


def build_shim(target, flags=("-O2",), source=ROOT / "csrc", extra=("-shared",)):
    options = ["-std=c++17", "-fPIC", "-pthread", f"-I{HERE}", "-Wno-unknown-pragmas"]
    if native_build.platform.machine() == "x86_64":
        options.append("-fcf-protection=none")  # the fibers switch stacks behind its back
    command = [*native_build.cxx(), *options, *native_build.WARNINGS, *flags]
    native_build.run([*command, "-x", "c++", source / "cuda/api.cu", *extra, "-o", target])


@functools.cache
def shim_library():
    """Built once for each state of the source."""
    if other := os.environ.get("TORCH_NLM_TEST_SHIM"):
        return library.load(other)
    sources = [path for path in sorted((ROOT / "csrc").rglob("*.*")) if "cpu" not in path.parts]
    digest = hashlib.sha256(b"".join(p.read_bytes() for p in [*sources, HERE / "cuda_shim.h"]))
    path = ROOT / "build" / f"shim-{digest.hexdigest()[:16]}.so"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            build_shim(Path(folder, "shim.so"))
            Path(folder, "shim.so").replace(path)
    return library.load(path)


class ShimBackend(CudaBackend):
    """Takes CPU tensors for those of a GPU that has this much shared memory."""

    def __init__(self, shared_memory=2**16, *, fault=0, device=0, stream=0):
        super().__init__(shim_library())
        self.state = ShimDevice.in_dll(self.library, "shim_device")
        self.state.shared_limit, self.state.fault, self.state.launches = shared_memory, fault, 0
        self.device, self.stream = device, stream

    def context(self, device):
        return interface.Context(device=self.device, stream=self.stream)
