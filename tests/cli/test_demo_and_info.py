"""`torch-nlm demo` and `torch-nlm info`."""

import re

import torch
from PIL import Image

from torch_nlm import backends
from torch_nlm.cli import main


def test_demo(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "demo.png"), "--quality", "fast"]) == 0
    printed = capsys.readouterr().out
    before, after = map(float, re.findall(r"([\d.]+) dB", printed))
    assert after > before + 10
    assert re.search(r"backend: (cpu|cuda)", printed)
    assert Image.open(tmp_path / "demo.png").size == (1024, 512)


def test_info_explains_and_checks(capsys):
    assert main(["info", "--check"]) == 0
    printed = capsys.readouterr().out
    assert "cpu: available" in printed
    assert re.search(r"cuda: (available|not available: \w+)", printed)
    assert "check cpu: PCANLM" in printed


def test_the_check_catches_a_wrong_kernel(monkeypatch, capsys):
    monkeypatch.setattr(
        backends.select(torch.device("cpu")), "project", lambda image, basis, out: out.zero_()
    )
    assert main(["info", "--check"]) == 1
    assert re.search(r"check cpu: PCANLM.*FAILED", capsys.readouterr().out)
