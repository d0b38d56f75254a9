"""Compile the CPU library. Used by setup.py, the tests and CI; needs no torch.

Run it to rebuild in a checkout: ``python tools/native_build.py [--strict]``.
"""

import argparse
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CSRC = ROOT / "csrc"
WARNINGS = ["-Wall", "-Wextra", "-Werror"]
CXX_FLAGS = ["-std=c++17", "-O3", "-fPIC", "-fvisibility=hidden", "-ffp-contract=fast", "-pthread"]
CXX_FLAGS += ["-fno-math-errno"]
AVX2 = ["-mavx2", "-mfma"]
INSTRUCTION_SETS = {
    "baseline": (16, []),
    "avx2": (32, AVX2),
    "avx512": (64, [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]),
}
SWITCH = "TORCH_NLM_BUILD_CPU"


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
    return shlex.split(os.environ.get("CXX") or "c++")


def compile_and_link(
    target: Path, units: Sequence[Sequence[object]], compiler: Sequence[str], link: Sequence[object]
) -> None:
    """Compile translation units side by side, then link them."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = [Path(folder, f"{i}.o") for i in range(len(units))]
        commands = [[*compiler, "-c", *u, "-o", o] for u, o in zip(units, objects, strict=True)]
        list(pool.map(run, commands))
        target.unlink(missing_ok=True)  # a running process may have the old one mapped
        run([*compiler, *objects, *link, "-o", target])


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
    x86 = compiler is None and platform.machine().lower() in ("x86_64", "amd64")
    sets = dict(INSTRUCTION_SETS) if x86 else {"baseline": INSTRUCTION_SETS["baseline"]}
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
    command = [*(compiler or cxx()), *CXX_FLAGS, *flags]
    compile_and_link(target, units, command, [] if main else ["-shared"])


def build_or_explain(folder: Path) -> None:
    """Leave in `folder` either the library or a text that says why there is none.

    ``TORCH_NLM_BUILD_CPU``: 0 skips it, 1 makes a failure fatal.
    """
    setting = os.environ.get(SWITCH) or "auto"
    if setting not in ("0", "1", "auto"):
        raise BuildError(f"{SWITCH} must be 0, 1 or auto, got {setting!r}")
    library, note = folder / "libnlm.cpu.so", folder / "libnlm.cpu.txt"
    folder.mkdir(parents=True, exist_ok=True)
    library.unlink(missing_ok=True)
    note.unlink(missing_ok=True)
    try:
        if setting == "0":
            raise BuildError(f"the package was built with {SWITCH}=0")
        build_cpu(library)
    except BuildError as error:
        if setting == "1":
            raise
        note.write_text(str(error), encoding="utf-8")
        print(f"torch_nlm: no cpu kernels: {error}", file=sys.stderr)


def main() -> None:
    """Rebuild inside the checkout's package folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help="ignored: CUDA is compiled at first use")
    parser.add_argument("--strict", action="store_true", help="treat warnings as errors")
    parser.add_argument("--output", type=Path, default=ROOT / "torch_nlm")
    arguments = parser.parse_args()
    try:
        build_cpu(arguments.output / "libnlm.cpu.so", WARNINGS * arguments.strict)
    except BuildError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
