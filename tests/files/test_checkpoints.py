"""A large file resumes where it was broken off, and only if that is still right."""

import errno
import os
import subprocess
import sys
import time

import numpy as np
import pytest
from files.helpers import command, contents, grainy
from files.stores.samples import SAMPLES

from torch_nlm.files import batches, checkpoint, denoise_files, formats, paging
from torch_nlm.files.checkpoint import Checkpoint

STACK = grainy((12, 32, 32), dtype="f4")


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Returns how many batches a run began, of three."""
    monkeypatch.setattr(paging, "LARGE", 10_000)
    np.save(tmp_path / "a.npy", STACK)
    run = batches.Batcher._run

    def job(output="b.npy", breaks_at=None, **options):
        calls = []

        def counted(self, batch):
            calls.append(batch)
            if len(calls) == breaks_at:
                raise KeyboardInterrupt
            return run(self, batch)

        monkeypatch.setattr(batches.Batcher, "_run", counted)
        try:
            options = {"quality": "fast", "batch_size": 4} | options
            (job.result,) = denoise_files(tmp_path / "a.npy", tmp_path / output, **options)
        except KeyboardInterrupt:
            assert not (tmp_path / output).exists()
        return len(calls)

    return job


def test_planes_resume_with_their_figures(job, tmp_path):
    report = tmp_path / "r.jsonl"
    job("unbroken.npy", report=report)
    unbroken = job.result
    assert (job(breaks_at=3, report=report), job(report=report)) == (3, 1)
    assert (tmp_path / "b.npy").read_bytes() == (tmp_path / "unbroken.npy").read_bytes()
    assert job.result.estimated_psnr == unbroken.estimated_psnr and len(job.result.noise) == 12
    assert set(os.listdir(tmp_path)) == {"a.npy", "b.npy", "unbroken.npy", "r.jsonl"}


@pytest.mark.parametrize("change", ["source", "settings", "version", "values", "log"])
def test_what_no_longer_holds_is_redone(job, tmp_path, monkeypatch, change):
    job(breaks_at=3)
    (folder,) = tmp_path.glob(".*.resume")
    if change == "source":
        np.save(tmp_path / "a.npy", STACK[::-1])
    elif change == "version":
        monkeypatch.setattr(checkpoint, "__version__", "9")
    elif change == "values":
        os.truncate(folder / "0.raw", 100)
    elif change == "log":
        log = folder / "parts.jsonl"
        log.write_text(log.read_text().replace('"image": [0, ', '"image": [0, 1'))
    assert job(**({"strength": 0.9} if change == "settings" else {})) == 3


def test_a_full_disk_does_not_lose_the_work(job, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patched:
        patched.setattr(formats, "encode", full)
        assert job() == 3 and "No space" in job.result.error
    assert job() == 0 and job.result.status == "done"


def test_nothing_is_kept_if_nothing_was_done(job, tmp_path):
    job(breaks_at=1)
    assert os.listdir(tmp_path) == ["a.npy"]


def test_another_runs_checkpoint_is_left_alone(job, tmp_path):
    other = Checkpoint(tmp_path / "b.npy", {})
    before = contents(other.folder)
    assert job() == 3 and contents(other.folder) == before


def test_progress_is_shown_within_a_file(job, tmp_path, capsys):
    assert command(tmp_path / "a.npy", "-o", tmp_path / "b.npy") == 0
    assert "/12.3k" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zarr 3", "hdf5"])
def test_a_killed_run_resumes_to_the_same_bytes(tmp_path, kind):
    name, save, _, options = SAMPLES[kind]
    save(tmp_path / name, grainy((100, 160, 160), dtype="u1"))
    words = ["--spatial-dims", 3, "--working-memory", 100, "--quality", "fast", "-q"]
    words += ["--dataset", "scan/raw"] * ("datasets" in options)
    start = [sys.executable, "-m", "torch_nlm", "denoise", tmp_path / name, "-o", tmp_path / "out"]
    with subprocess.Popen(list(map(str, start + words))) as process:
        logs = ()
        while process.poll() is None and sum(log.read_text().count("part") for log in logs) < 2:
            logs = list(tmp_path.glob("out/.*.resume/parts.jsonl"))
            time.sleep(0.01)
        process.kill()
    assert [path.suffix for path in (tmp_path / "out").iterdir()] == [".resume"]
    for output in ("out", "unbroken"):
        assert command(tmp_path / name, "-o", tmp_path / output, *words) == 0
    assert contents(tmp_path / "out") == contents(tmp_path / "unbroken")
