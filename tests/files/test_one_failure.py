"""One bad link, record or report fails only itself. Each output says which version made it."""

import errno
import json
import os

import numpy as np
import pytest
from files.helpers import command, grainy
from files.test_job import folder, picture, statuses
from PIL import Image

import torch_nlm as nlm
from torch_nlm.cli import main
from torch_nlm.files import denoise_files, journal

STATE = ".torch-nlm-state.jsonl"


@pytest.mark.parametrize("links", [{"b.png": "b.png"}, {"b.png": "c", "c": "b.png"}], ids=len)
def test_links_that_loop(tmp_path, links):
    picture(tmp_path / "in/a.png")
    for name, target in links.items():
        (tmp_path / "in" / name).symlink_to(target)
    done, failed = denoise_files(tmp_path / "in", tmp_path / "out", quality="fast")
    assert (done.status, failed.error) == ("done", os.strerror(errno.ELOOP))


@pytest.mark.parametrize("has_check", [True, False])
def test_any_wrong_byte_in_a_record(tmp_path, has_check):
    source, out, report = folder(tmp_path / "in", 1), tmp_path / "out", tmp_path / "r.jsonl"
    options = {"denoiser": nlm.NLM(1, 3, h=20), "report": report}
    denoise_files(source, out, **options)
    record = json.loads((out / STATE).read_text())
    line = json.dumps({k: v for k, v in record.items() if has_check or k != "check"}).encode()
    # Without a check, a wrong version can't be told from a later one.
    for at in range(0 if has_check else len('{"version": 1'), len(line), 3):
        (out / STATE).write_bytes(line[:at] + bytes([line[at] ^ 6]) + line[at + 1 :])
        (result,) = denoise_files(source, out, **options)
        assert result.status in ("done", "resumed") and result.backup is None


def test_a_damaged_record_does_not_have_an_input_denoised_twice(tmp_path):
    statuses(folder(tmp_path, 1), tmp_path, overwrite=True)
    (tmp_path / STATE).write_text((tmp_path / STATE).read_text().replace('n": 1', 'n": 7'))
    assert statuses(tmp_path, tmp_path, overwrite=True) == ["resumed"]


def test_a_dataset_made_by_two_versions_can_be_told(tmp_path, monkeypatch, capsys):
    source, out, report = folder(tmp_path / "in", 1), tmp_path / "out", tmp_path / "r.jsonl"
    with monkeypatch.context() as patched:
        patched.setattr(journal, "__version__", "0.1.5")
        statuses(source, out)
    picture(source / "1/new.png")
    assert command(source, "-o", out, "--report", report) == 0
    assert "1 made by another version" in capsys.readouterr().out
    for path in (report, out / STATE):
        versions = [json.loads(line)["library_version"] for line in path.read_text().splitlines()]
        assert versions == ["0.1.5", nlm.__version__]


def test_failures_are_told_even_if_the_report_cannot_be_written(tmp_path, monkeypatch, capsys):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    words = [folder(tmp_path / "in", 1), "-o", tmp_path / "out", "--report", tmp_path / "r.jsonl"]
    assert main(["denoise", "-q", *map(str, words)]) == 1
    errors = capsys.readouterr().err
    assert "000.png failed: No space" in errors and "r.jsonl failed: No space" in errors


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_a_report_on_extreme_values(tmp_path, scale):
    np.save(tmp_path / "a.npy", scale * grainy((48, 48), dtype="f8"))
    assert statuses(tmp_path / "a.npy", tmp_path / "out", report=tmp_path / "r.jsonl") == ["done"]
    (noise,) = json.loads((tmp_path / "r.jsonl").read_text())["noise"]
    assert noise["sigma"][0] / scale == pytest.approx(12, rel=0.1)


def test_a_misnamed_file_is_converted_when_that_is_asked(tmp_path):
    Image.fromarray(grainy((32, 32))).save(tmp_path / "a.jpg", "PNG")
    for format, expected, status in [(None, "PNG", "done"), ("jpeg", "JPEG", "done")]:
        assert statuses(tmp_path / "a.jpg", tmp_path / "out", format=format) == [status]
        assert Image.open(tmp_path / "out/a.jpg").format == expected
    assert statuses(tmp_path / "a.jpg", tmp_path / "out", format="jpeg") == ["resumed"]
