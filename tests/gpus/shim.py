"""A device for the CUDA backend that compiles each kernel for the host, as a program."""

import ctypes
import functools
import os
import platform
import struct
import subprocess
import tempfile
from pathlib import Path

from support import ROOT, native_build

from torch_nlm.backends.cuda import CudaBackend, cache

HERE = Path(__file__).parent
_OPTIONS = ["-std=c++20", f"-I{HERE}", "-Wall", "-Wextra", "-Werror", "-fno-strict-aliasing"]
if platform.machine() == "x86_64":
    _OPTIONS.append("-fcf-protection=none")  # the fibers switch stacks behind its back


def refuse(cause):
    raise AssertionError(cause)


def backend_on(device):
    """The CUDA backend, taking the host's tensors for this device's."""
    return CudaBackend(refuse, lambda _: device)


@functools.cache
def _sources(csrc):
    paths = [*csrc.glob("cuda/*"), *csrc.glob("common/*"), HERE / "shim.h", HERE / "runtime.cpp"]
    return cache.key_of([path.read_bytes() for path in sorted(paths)])


def _built(csrc, source, *options):
    """Once for each state of the source."""
    target = ROOT / "build/shim" / cache.key_of(_sources(csrc), source, _OPTIONS, options)
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            unit, draft = Path(folder, "unit.cpp"), Path(folder, "draft")
            unit.write_text(source)
            command = [*native_build.cxx(), *_OPTIONS, f"-I{csrc / 'cuda'}"]
            native_build.run([*command, unit, *options, "-o", draft])
            draft.replace(target)
    return target


@functools.cache
def fixed_addresses():
    """The sanitizers of older compilers can't cope with the widest address randomisation."""
    works = subprocess.run(["sh", "-c", "setarch -R true"], check=False).returncode == 0
    return ["setarch", "-R"] if works else []


def span(x):
    """Return the number of bytes from a tensor's first value to the end of its last."""
    last = sum((length - 1) * stride for length, stride in zip(x.shape, x.stride(), strict=True))
    return (last + 1) * x.element_size()


class Shim:
    def __init__(self, shared_limit=2**16, flags=("-Og",), csrc=ROOT / "csrc"):
        self.shared_limit, self.flags, self.csrc = shared_limit, flags, csrc
        self.launched = []

    def is_compiled(self, kernel):
        return True

    def load(self, kernel):
        runtime = _built(self.csrc, '#include "runtime.cpp"', "-O2", "-c")
        return _built(self.csrc, kernel.source(), *self.flags, str(runtime))

    def launch(self, program, launch):
        assert launch.shared_bytes <= self.shared_limit
        assert launch.kernel.threads * (launch.kernel.registers or 255) <= 2**16
        self.launched.append(launch.kernel)
        packed = launch.packed()
        arrays = [
            (8 * i, x.data_ptr(), span(x)) for i, x in enumerate(launch.tensors) if x is not None
        ]
        geometry = launch.blocks, launch.kernel.threads, launch.shared_bytes
        parts = [struct.pack("4Q", *geometry, len(packed)), packed, struct.pack("Q", len(arrays))]
        for member, address, size in arrays:
            parts += [struct.pack("2Q", member, size), ctypes.string_at(address, size)]
        done = subprocess.run(
            [*fixed_addresses(), program],
            input=b"".join(parts),
            capture_output=True,
            env=os.environ | {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"},
            check=False,
        )
        assert done.returncode == 0, done.stderr.decode()[:3000]
        at = 0
        for _, address, size in arrays:
            ctypes.memmove(address, done.stdout[at : at + size], size)
            at += size
