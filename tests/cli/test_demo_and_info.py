"""`torch-nlm demo` and `torch-nlm info`."""

import re
import subprocess
import sys

import pytest
import torch
from PIL import Image

from torch_nlm import backends
from torch_nlm.cli import check, main


def test_demo(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "demo.png"), "--quality", "fast"]) == 0
    printed = capsys.readouterr().out
    before, after = map(float, re.findall(r"([\d.]+) dB", printed))
    assert after > before + 10
    assert re.search(r"backend: (cpu|cuda)", printed)
    assert Image.open(tmp_path / "demo.png").size == (1024, 512)


@pytest.mark.slow
def test_only_the_commands_for_files_need_the_libraries_for_files(tmp_path):
    code = """
import sys
sys.modules.update(dict.fromkeys("imagecodecs tifffile nibabel av h5py zarr kornia tqdm".split()))
from torch_nlm.cli import main
commands = "info", "demo --quality fast", "denoise a.png -o b.png"
print([main(command.split()) for command in commands])
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.endswith("[0, 0, 1]\n")
    assert re.fullmatch(r"torch-nlm: error: this command needs the package \w+\n", done.stderr)


def test_info_explains_and_checks(monkeypatch, capsys):
    monkeypatch.setattr(check, "TIMED_SHAPE", (1, 3, 64, 64))
    assert main(["info", "--check"]) == 0
    printed = capsys.readouterr().out
    assert "cpu: available" in printed
    assert re.search(r"cuda: (available|not available: \w+)", printed)
    for label in ("PCANLM", "fast", "balanced", "best", "backward pass"):
        assert re.search(f"check cpu: {label}: difference .*: ok", printed)
    assert len(re.findall(r"time cpu: \w+, 64x64 RGB: [\d.]+ ms, fitted [\d.]+ ms", printed)) == 3


@pytest.mark.parametrize(("kernel", "label"), [("project", "PCANLM"), ("blend", "best")])
def test_the_check_catches_a_wrong_kernel(monkeypatch, capsys, kernel, label):
    cpu = backends.select(torch.device("cpu"))
    run = cpu.run

    def with_zeros(signature, tensors):
        run(signature, tensors)
        if signature.kernel == kernel:
            tensors["features" if kernel == "project" else "blended"].zero_()
        return True

    monkeypatch.setattr(cpu, "run", with_zeros)
    assert main(["info", "--check"]) == 1
    assert re.search(f"check cpu: {label}.*FAILED", capsys.readouterr().out)


def test_the_check_goes_on_after_a_kernel_that_fails(monkeypatch, capsys):
    def failing(*_):
        raise RuntimeError("no room")

    monkeypatch.setattr(backends.select(torch.device("cpu")), "pruned_search", failing)
    assert main(["info", "--check"]) == 1
    assert re.search(r"(?s)SVDNLM: FAILED: no room.*best.*ok", capsys.readouterr().out)
