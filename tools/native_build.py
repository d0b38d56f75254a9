"""Compile the CPU library. Used by setup.py, the tests and CI; needs no torch.

Run it to rebuild in a checkout: ``python tools/native_build.py [--strict]``.

The kernels are written on the vector types of GCC and Clang, which MSVC's own compiler lacks. If no
compiler here can build them, setup.py asks pip for PyPI's ziglang, which is a Clang.
"""

import argparse
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CSRC = ROOT / "csrc"
WARNINGS = ["-Wall", "-Wextra", "-Werror"]
CXX_FLAGS = ["-std=c++17", "-O3", "-fvisibility=hidden", "-ffp-contract=fast", "-fno-math-errno"]
LIBRARY = "libnlm.cpu.dll" if sys.platform == "win32" else "libnlm.cpu.so"
AVX2 = ["-mavx2", "-mfma"]
INSTRUCTION_SETS = {
    "baseline": (16, []),
    "avx2": (32, AVX2),
    "avx512": (64, [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]),
}
SWITCH = "TORCH_NLM_BUILD_CPU"
ZIG = "ziglang>=0.13"
# By the names that Python has for them: the processors that ziglang has wheels for.
ZIG_MACHINES = {"x86_64": "x86_64", "amd64": "x86_64", "aarch64": "aarch64", "arm64": "aarch64"}
ZIG_SYSTEMS = {"linux": "linux-gnu", "darwin": "macos", "win32": "windows-gnu"}
PROBE = """
#include <thread>
typedef float Vector __attribute__((vector_size(16)));
int main() { Vector v{}; std::thread([&] { v = v < 1 ? v + 1 : v; }).join(); }
"""


class BuildError(Exception):
    """A compiler is missing or refused the source."""


def run(command: Sequence[object]) -> str:
    """Run a compiler and return what it printed."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(words, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise BuildError(f"the compiler {words[0]!r} could not be run: {error.strerror}") from None
    if done.returncode:
        raise BuildError(f"{words[0]} failed with status {done.returncode}\n{done.stderr[-3000:]}")
    return done.stdout + done.stderr


def cxx() -> list[str]:
    """The C++ compiler's command."""
    words = shlex.split(os.environ.get("CXX") or "c++", posix=os.name != "nt")
    return [word.strip('"') for word in words]


def zig() -> list[str]:
    """Told its target, since it would otherwise use all that this processor has."""
    target = f"{ZIG_MACHINES[platform.machine().lower()]}-{ZIG_SYSTEMS[sys.platform]}"
    if sys.platform == "linux" and platform.libc_ver()[0] != "glibc":
        target = target.replace("gnu", "musl")
    return [sys.executable, "-m", "ziglang", "c++", "-target", target, "-g0", "-w"]


def has_zig_wheel() -> bool:
    return platform.machine().lower() in ZIG_MACHINES and sys.platform in ZIG_SYSTEMS


def installed_compilers() -> Iterator[list[str]]:
    """The one that the user chose, or else any: on Windows, Visual Studio's Clang too."""
    yield cxx()
    if os.environ.get("CXX"):
        return
    yield from (["g++"], ["clang++"])
    for folder in filter(None, map(os.environ.get, ("ProgramFiles", "ProgramFiles(x86)"))):
        for pattern in ("LLVM/bin", "Microsoft Visual Studio/*/*/VC/Tools/Llvm/x64/bin"):
            yield from ([str(path)] for path in Path(folder).glob(f"{pattern}/clang++.exe"))


def works(compiler: Sequence[str]) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.cpp")
        source.write_text(PROBE)
        try:
            flags = [*CXX_FLAGS, *Target(compiler).compile_flags()]
            run([*compiler, *flags, source, "-o", source.with_suffix(".exe")])
        except BuildError:
            return False
    return True


def requirements() -> list[str]:
    """What pip is to fetch for the build."""
    is_needed = os.environ.get(SWITCH) != "0" and not any(map(works, installed_compilers()))
    return [ZIG] if is_needed and has_zig_wheel() else []


def compilers() -> Iterator[list[str]]:
    yield from installed_compilers()
    if has_zig_wheel() and importlib.util.find_spec("ziglang"):
        yield zig()


class Target:
    """What a compiler builds for, by the macros that it defines."""

    def __init__(self, compiler: Sequence[str]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            empty = Path(folder, "empty.cpp")
            empty.touch()
            macros = set(run([*compiler, "-E", "-dM", empty]).split())
        self.is_x86, self.is_windows = "__x86_64__" in macros, "_WIN32" in macros
        self.is_mingw_gcc = "__MINGW32__" in macros and "__clang__" not in macros
        self.is_mingw = "__MINGW32__" in macros and "ziglang" not in compiler

    def compile_flags(self) -> list[str]:
        if self.is_mingw_gcc:  # it spills wide vectors to a stack that it doesn't align for them
            return ["-Wa,-muse-unaligned-vector-move"]
        return [] if self.is_windows else ["-fPIC", "-pthread"]

    def link_flags(self) -> list[str]:
        """Python doesn't look for MinGW's runtime where MinGW keeps it."""
        return ["-static"] if self.is_mingw else []


def compile_and_link(
    target: Path, units: Sequence[Sequence[object]], compiler: Sequence[str], link: Sequence[object]
) -> None:
    """Compile translation units side by side, then link them."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = [Path(folder, f"{i}.o") for i in range(len(units))]
        commands = [[*compiler, "-c", *u, "-o", o] for u, o in zip(units, objects, strict=True)]
        list(pool.map(run, commands))
        target.unlink(missing_ok=True)  # a running process may have the old one mapped
        linked = Path(folder, target.name)  # on Windows, other files appear beside it
        run([*compiler, *objects, *link, "-o", linked])
        shutil.move(linked, target)


def build_cpu(
    target: Path,
    flags: Sequence[str] = (),
    *,
    compiler: Sequence[str] | None = None,
    only_vector_bytes: int | None = None,
    main: Path | None = None,
) -> None:
    """Build the CPU library, or with `main` a program that contains it.

    `only_vector_bytes` builds the baseline alone, with vectors of that width made of narrower
    ones. That runs the logic of an instruction set on a processor that lacks it.
    """
    compiler = compiler or cxx()
    built_for = Target(compiler)
    sets = (
        dict(INSTRUCTION_SETS) if built_for.is_x86 else {"baseline": INSTRUCTION_SETS["baseline"]}
    )
    if only_vector_bytes:
        sets = {"baseline": (only_vector_bytes, ["-DNLM_EMULATED", "-Wno-psabi"])}
    units: list[list[object]] = [
        [CSRC / "cpu/kernels.cpp", f"-DNLM_ISA={name}", f"-DNLM_VECTOR_BYTES={width}", *options]
        for name, (width, options) in sets.items()
    ]
    units.append([CSRC / "cpu/api.cpp", *(["-DNLM_X86_KERNELS"] if len(sets) > 1 else [])])
    units.append([CSRC / "cpu/runtime.cpp"])
    if main:
        units.append([main])
    command = [*compiler, *CXX_FLAGS, *built_for.compile_flags(), "-DNLM_BUILDING", *flags]
    compile_and_link(target, units, command, built_for.link_flags() + ["-shared"] * (not main))


def fingerprint(compiler: Sequence[str]) -> str:
    """Of all that decides what is built: the compiler, the source, and the flags in this file."""
    digest = hashlib.sha256(repr([compiler, run([*compiler, "--version"])]).encode())
    for path in [Path(__file__), *sorted(CSRC.rglob("*"))]:
        if path.is_file():
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def build_or_reuse(target: Path, compiler: Sequence[str], cache: Path) -> None:
    """Installing again from the same checkout, as for an extra, compiles nothing."""
    kept = cache / f"{fingerprint(compiler)}.library"
    if kept.exists():
        shutil.copy(kept, target)
        return
    build_cpu(target, compiler=compiler)
    cache.mkdir(parents=True, exist_ok=True)
    unfinished = shutil.copy(target, cache / "unfinished")
    os.replace(unfinished, kept)


def build_with_any(target: Path, cache: Path) -> None:
    """Raises the first compiler's error if none succeeds."""
    errors = []
    for compiler in compilers():
        try:
            return build_or_reuse(target, compiler, cache)
        except BuildError as error:
            errors.append(error)
    raise errors[0]


def build_or_explain(folder: Path, cache: Path) -> None:
    """Leave in `folder` either the library or a text that says why there is none.

    ``TORCH_NLM_BUILD_CPU``: 0 skips it, 1 makes a failure fatal.
    """
    setting = os.environ.get(SWITCH) or "auto"
    if setting not in ("0", "1", "auto"):
        raise BuildError(f"{SWITCH} must be 0, 1 or auto, got {setting!r}")
    library, note = folder / LIBRARY, folder / "libnlm.cpu.txt"
    folder.mkdir(parents=True, exist_ok=True)
    library.unlink(missing_ok=True)
    note.unlink(missing_ok=True)
    try:
        if setting == "0":
            raise BuildError(f"the package was built with {SWITCH}=0")
        build_with_any(library, cache)
    except BuildError as error:
        if setting == "1":
            raise
        note.write_text(str(error), encoding="utf-8")
        print(f"torch_nlm: no cpu kernels: {error}", file=sys.stderr)


def main() -> None:
    """Rebuild inside the checkout's package folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strict", action="store_true", help="treat warnings as errors")
    parser.add_argument("--output", type=Path, default=ROOT / "torch_nlm")
    arguments = parser.parse_args()
    try:
        build_cpu(arguments.output / LIBRARY, WARNINGS * arguments.strict)
    except BuildError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
