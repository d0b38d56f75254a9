"""Choosing a backend, and saying why one is missing."""

import shlex
import shutil
import subprocess
import sys
import warnings

import pytest
import torch
from support import ROOT, assert_close, native_build, rand

import torch_nlm as nlm
from torch_nlm import backends
from torch_nlm.backends import interface, library


@pytest.fixture
def unloaded(monkeypatch, tmp_path):
    """As in a new process whose only package folder is `tmp_path`."""
    monkeypatch.setattr(backends, "_loaded", {})
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setattr(library, "PACKAGE", tmp_path / "another_name")
    return library.PACKAGE


@pytest.fixture
def no_compiler(monkeypatch):
    monkeypatch.setenv("CXX", "/no/such/compiler")
    monkeypatch.setitem(sys.modules, "ziglang", None)


def test_ziglang_is_asked_for_only_where_no_compiler_works(monkeypatch):
    monkeypatch.delenv("TORCH_NLM_BUILD_CPU", raising=False)
    assert native_build.requirements() == []
    for broken in ("/no/such/compiler", "false"):
        monkeypatch.setenv("CXX", broken)
        assert native_build.requirements() == [native_build.ZIG]
    monkeypatch.setenv("TORCH_NLM_BUILD_CPU", "0")
    assert native_build.requirements() == []


def test_visual_studios_clang_is_found(tmp_path, monkeypatch):
    clang = tmp_path / "Microsoft Visual Studio/2022/Community/VC/Tools/Llvm/x64/bin/clang++.exe"
    clang.parent.mkdir(parents=True)
    clang.touch()
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv("ProgramFiles", str(tmp_path))
    assert [str(clang)] in native_build.installed_compilers()


def test_a_library_is_built_again_only_for_other_source_or_another_compiler(tmp_path, monkeypatch):
    source = tmp_path / "csrc/cpu/kernel.h"
    source.parent.mkdir(parents=True)
    builds = []

    def build_cpu(target, compiler):
        builds.append(source.read_text())
        target.write_text(source.read_text())

    def installed(text):
        source.write_text(text)
        native_build.build_or_explain(tmp_path / "package", tmp_path / "cache")
        return (tmp_path / "package" / native_build.LIBRARY).read_text()

    script = native_build.build_or_explain.__globals__
    monkeypatch.setitem(script, "CSRC", tmp_path / "csrc")
    monkeypatch.setitem(script, "build_cpu", build_cpu)
    monkeypatch.setenv("TORCH_NLM_BUILD_CPU", "1")
    assert [installed(text) for text in "aab"] == ["a", "a", "b"]
    monkeypatch.setenv("CXX", shlex.join([*native_build.cxx(), "-w"]))
    assert installed("b") == "b"
    assert builds == ["a", "b", "b"]


def test_rocm_takes_the_torch_backend_and_says_so(unloaded, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "7.0")
    with pytest.warns(RuntimeWarning, match="slower torch backend on cuda: .*AMD"):
        assert backends.select(torch.device("cuda")) is backends.fallback


def test_without_a_compiler_it_warns_once_and_says_why(unloaded, no_compiler, monkeypatch):
    monkeypatch.delenv("TORCH_NLM_BUILD_CPU", raising=False)
    native_build.build_or_explain(unloaded, unloaded / "cache")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outputs = [nlm.NLM(3, 5, h=0.3)(rand(9, 9)) for _ in range(2)]
    assert ["'/no/such/compiler' could not be run" in str(w.message) for w in caught] == [True]
    assert "install GCC or Clang" in str(caught[0].message)
    assert nlm.backend_info()["available"] == ["torch"]
    with pytest.raises(RuntimeError, match="'cpu' is not available"), nlm.backend("cpu"):
        pass
    monkeypatch.undo()
    assert_close(outputs[0], nlm.NLM(3, 5, h=0.3)(rand(9, 9)), 1e-9)


def test_the_build_variable_skips_or_insists(tmp_path, no_compiler, monkeypatch):
    monkeypatch.setenv("TORCH_NLM_BUILD_CPU", "0")
    native_build.build_or_explain(tmp_path, tmp_path / "cache")
    assert "TORCH_NLM_BUILD_CPU=0" in (tmp_path / "libnlm.cpu.txt").read_text()
    monkeypatch.setenv("TORCH_NLM_BUILD_CPU", "1")
    with pytest.raises(native_build.BuildError):
        native_build.build_or_explain(tmp_path, tmp_path / "cache")


def test_a_checkout_finds_the_installed_kernels(tmp_path, monkeypatch):
    installed = tmp_path / "site/torch_nlm"
    installed.mkdir(parents=True)
    shutil.copy(library.find()._name, installed)
    monkeypatch.setattr(library, "PACKAGE", tmp_path / "checkout/torch_nlm")
    monkeypatch.setattr(sys, "path", [str(installed.parent)])
    assert library.find()._name.startswith(str(installed))


def test_a_stale_or_broken_library_is_refused(tmp_path, monkeypatch):
    (tmp_path / "broken.so").write_text("not a library")
    with pytest.raises(library.Unavailable, match="could not be loaded"):
        library.load(tmp_path / "broken.so")
    monkeypatch.setattr(interface, "VERSION", -1)
    with pytest.raises(library.Unavailable, match="interface version"):
        library.find()


def test_forcing_nests_and_ends():
    cpu = torch.device("cpu")
    with nlm.backend("torch"):
        with nlm.backend("cpu"):
            assert backends.select(cpu) is not backends.fallback
        assert backends.select(cpu) is backends.fallback
    assert backends.select(cpu) is not backends.fallback
    with pytest.raises(ValueError, match="name must be one of"), nlm.backend("tpu"):
        pass


@pytest.mark.parametrize(
    "module", [nlm.NLM(h=0.3), nlm.NLM(3, 9, h=0.3, aggregation="patch")], ids=["pixel", "patch"]
)
def test_threads_change_nothing(module):
    x, threads, outputs = rand(1, 150, 70).float(), torch.get_num_threads(), []
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            outputs.append(module(x))
    finally:
        torch.set_num_threads(threads)
    assert_close(torch.stack(outputs), outputs[0].expand(3, -1, -1, -1), 1e-6)


def test_importing_loads_only_torch_and_a_fork_survives():
    script = """
import multiprocessing, sys, torch, torch_nlm
x = torch.rand(1, 200, 200)
expected = torch_nlm.NLM(h=0.3)(x)
others = "torchvision kornia PIL skimage torch._dynamo dask zarr h5py mrcfile pydicom onnx"
assert not set(others.split()) & set(sys.modules)
def child():
    assert torch.allclose(torch_nlm.NLM(h=0.3)(x), expected, atol=1e-6)
process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
process.start()
process.join(60)
sys.exit(process.exitcode != 0)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, timeout=200).returncode == 0
