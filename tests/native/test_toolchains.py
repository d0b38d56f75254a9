"""Sanitizers, other vector widths and other processors. These compile for minutes, so they run
only with ``-m toolchain``."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from gpus.shim import fixed_addresses
from support import ROOT, native_build

from torch_nlm import backends
from torch_nlm.backends import interface, library

pytestmark = pytest.mark.toolchain

CHECK = ROOT / "tests/native/check.cpp"
ASAN = ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
TSAN = ["-O1", "-g1", "-fsanitize=thread"]


def run(*command):
    environment = {**os.environ, "TSAN_OPTIONS": "halt_on_error=1"}
    return subprocess.run(
        [*fixed_addresses(), *map(str, command)], capture_output=True, text=True, env=environment
    )


def numbers(done):
    assert done.returncode == 0, done.stderr[-3000:]
    return [
        (name, np.array(values, float))
        for name, *values in map(str.split, done.stdout.splitlines())
    ]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """From the installed library, which the other tests hold to the oracle."""
    program = tmp_path_factory.mktemp("check") / "check"
    native_build.run(
        [*native_build.cxx(), "-std=c++17", CHECK, library.find()._name, "-o", program]
    )
    return program


@pytest.fixture
def expected(reference):
    return numbers(run(reference))


def assert_matches(done, expected):
    for (name, got), (_, want) in zip(numbers(done), expected, strict=True):
        np.testing.assert_allclose(
            got,
            want,
            atol=(1e-9 if name[-1] == "8" else 1e-4) * (1 + abs(want).max()),
            err_msg=name,
        )


def pytest_on(variables, selection):
    """The ops' own tests, on another build of the library."""
    words = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-x",
        "-n0",
        "-p",
        "no:cacheprovider",
        "tests/ops",
        "-k",
        selection,
    ]
    done = subprocess.run(
        words, cwd=ROOT, env={**os.environ, **variables}, capture_output=True, text=True
    )
    return done.returncode, done.stdout[-3000:] + done.stderr[-3000:]


def test_the_kernels_tests_under_address_sanitizer(tmp_path):
    native_build.build_cpu(tmp_path / "asan.so", ["-O1", "-g1", "-fsanitize=address"])
    runtimes = [
        native_build.run([*native_build.cxx(), f"-print-file-name={name}"]).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    variables = {
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0",
        "TORCH_NLM_TEST_LIBRARY": str(tmp_path / "asan.so"),
    }
    status, printed = pytest_on(variables, "baseline or avx or outside")
    assert status == 0, printed


def test_the_kernels_tests_at_the_width_of_avx512(tmp_path):
    native_build.build_cpu(
        tmp_path / "wide.so", ["-O1", *native_build.WARNINGS], only_vector_bytes=64
    )
    status, printed = pytest_on({"TORCH_NLM_TEST_LIBRARY": str(tmp_path / "wide.so")}, "baseline")
    assert status == 0, printed


@pytest.mark.parametrize("flags", [ASAN, TSAN], ids=["address", "thread"])
def test_cpu_under_sanitizers(tmp_path, expected, flags):
    native_build.build_cpu(tmp_path / "check", flags, only_vector_bytes=16, main=CHECK)
    assert_matches(run(tmp_path / "check"), expected)


def test_neon_under_qemu(tmp_path, expected):
    if not (shutil.which("aarch64-linux-gnu-g++") and shutil.which("qemu-aarch64")):
        pytest.skip("needs g++-aarch64-linux-gnu and qemu-user")
    flags = ["-static", *native_build.WARNINGS]
    native_build.build_cpu(
        tmp_path / "check", flags, compiler=["aarch64-linux-gnu-g++"], main=CHECK
    )
    assert_matches(run("qemu-aarch64", tmp_path / "check"), expected)


def test_the_windows_dll_under_wine(tmp_path, monkeypatch, expected):
    mingw = ["x86_64-w64-mingw32-g++-posix"]
    if not (shutil.which(mingw[0]) and shutil.which("wine")):
        pytest.skip("needs g++-mingw-w64-x86-64-posix and wine")
    assert [name for name in interface.KERNELS if f"nlm_{name}(" not in CHECK.read_text()] == []
    native_build.build_cpu(tmp_path / "libnlm.cpu.dll", compiler=mingw)
    monkeypatch.setenv("WINEPREFIX", str(tmp_path / "wine"))
    monkeypatch.setenv("WINEDEBUG", "-all")
    for index in range(len(backends.select(torch.device("cpu")).instruction_sets)):
        words = ["-std=c++17", "-static", f"-DNLM_CHECK_SET={index}", CHECK]
        native_build.run([*mingw, *words, tmp_path / "libnlm.cpu.dll", "-o", tmp_path / "a.exe"])
        done = subprocess.run(["wine", tmp_path / "a.exe"], capture_output=True, text=True)
        assert_matches(done, expected)


def test_dispatch_on_a_processor_without_avx(tmp_path, expected):
    if not shutil.which("qemu-x86_64") or native_build.platform.machine() != "x86_64":
        pytest.skip("needs qemu-user on x86-64")
    for index, refused in ((0, False), (1, True)):
        words = ["-std=c++17", f"-DNLM_CHECK_SET={index}", CHECK, library.find()._name]
        native_build.run([*native_build.cxx(), *words, "-o", tmp_path / "check"])
        done = run("qemu-x86_64", "-cpu", "Nehalem", tmp_path / "check")
        if refused:
            assert (done.returncode, "out of range" in done.stderr) == (1, True)
        else:
            assert_matches(done, expected)
