"""Compiling a kernel with the NVRTC that comes with torch."""

import contextlib
import ctypes
import functools
import importlib
import sys
from pathlib import Path
from typing import Any

import torch

from .. import interface
from ..library import Unavailable
from . import cache
from .launch import Kernel

_OPTIONS = ("--std=c++20", "--device-as-default-execution-space")
_LONGEST_LOG = 2000


def bindings(name: str) -> Any:
    """A module of NVIDIA's Python bindings."""
    if sys.platform == "win32":
        _load_torchs_nvrtc(Path(torch.__file__).parent / "lib")
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        raise Unavailable(
            f"NVIDIA's bindings could not be imported ({error}); install the cuda-bindings "
            "whose major version is that of torch.version.cuda"
        ) from None


@functools.cache
def _load_torchs_nvrtc(folder: Path) -> None:
    """torch's wheels for Windows hold it, where the bindings don't look. They do take one that is
    loaded already. NVRTC itself asks for its builtins by name alone."""
    for pattern in ("nvrtc-builtins64_*.dll", "nvrtc64_*_0.dll"):
        for path in sorted(folder.glob(pattern)):
            with contextlib.suppress(OSError):  # the first call then says what is missing
                ctypes.CDLL(str(path))


@functools.cache
def _files() -> dict[bytes, bytes]:
    """By the names that include them."""
    folder = interface.CSRC / "cuda"
    names = [path.name for path in folder.glob("*.cu*")]
    names += [f"../common/{path.name}" for path in folder.with_name("common").glob("*.h")]
    return {name.encode(): (folder / name).read_bytes() for name in sorted(names)}


def _call(function: str, *arguments: Any) -> list[Any]:
    nvrtc = bindings("nvrtc")
    try:
        status, *results = getattr(nvrtc, function)(*arguments)
    except (RuntimeError, OSError) as error:  # the library itself is looked for at the first call
        raise Unavailable(f"NVRTC could not be loaded: {error}") from None
    if status:
        raise Unavailable(f"{function} failed with {status.name}")
    return results


def version() -> tuple[int, ...]:
    return tuple(_call("nvrtcVersion"))


def target_for(capability: int) -> str:
    """Machine code if the compiler knows the GPU, and else PTX, which the driver finishes."""
    (known,) = _call("nvrtcGetSupportedArchs")
    if capability in known:
        return f"sm_{capability}"
    if capability < min(known):
        name = ".".join(map(str, version()))
        raise Unavailable(f"NVRTC {name} doesn't support compute capability {capability / 10}")
    return f"compute_{max(each for each in known if each < capability)}"


def _options(kernel: Kernel, target: str) -> list[str]:
    limit = [f"--maxrregcount={kernel.registers}"] if kernel.registers else []
    return [*_OPTIONS, f"--gpu-architecture={target}", *limit]


def _cache_key(kernel: Kernel, target: str) -> str:
    return cache.key_of(kernel.source(), _files(), _options(kernel, target), version())


def is_cached(kernel: Kernel, target: str) -> bool:
    return cache.read(_cache_key(kernel, target)) is not None


def compiled(kernel: Kernel, target: str) -> bytes:
    """Return the kernel's code, from the cache on disk if it is there."""
    key = _cache_key(kernel, target)
    code = cache.read(key)
    if code is None:
        product = "CUBIN" if target.startswith("sm") else "PTX"
        code = _compile(kernel, _options(kernel, target), product)
        cache.write(key, code)
    return code


def _compile(kernel: Kernel, options: list[str], product: str) -> bytes:
    files, source = _files(), kernel.source().encode()
    headers = (len(files), list(files.values()), list(files))
    (program,) = _call("nvrtcCreateProgram", source, b"prelude.cu", *headers)

    def fetch(what: str) -> bytes:
        (size,) = _call(f"nvrtcGet{what}Size", program)
        content = bytearray(size)
        _call(f"nvrtcGet{what}", program, content)
        return bytes(content)

    try:
        _call("nvrtcCompileProgram", program, len(options), [each.encode() for each in options])
    except Unavailable as error:
        log = fetch("ProgramLog").rstrip(b"\0").decode(errors="replace")[:_LONGEST_LOG]
        raise Unavailable(f"{kernel.name}.cu could not be compiled: {error}\n{log}") from None
    else:
        return fetch(product)
    finally:
        _call("nvrtcDestroyProgram", program)
