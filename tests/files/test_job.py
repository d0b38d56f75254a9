"""Trees, resuming, failures, the report and torchrun, through the command."""

import datetime
import errno
import json
import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from files.helpers import command, contents, visible
from PIL import Image
from support import free_port, noisy, photo, psnr

import torch_nlm as nlm
from torch_nlm.files import denoise_files, ranks


def picture(path, seed=0, size=24):
    path.parent.mkdir(parents=True, exist_ok=True)
    x = (255 * noisy(photo(size=size), 0.08, seed)).clamp(0, 255).byte()
    Image.fromarray(x[0].numpy()).save(path)
    return x


def folder(path, count):
    for i in range(count):
        picture(path / f"{i % 3}" / f"{i:03}.png", i, 24 + i % 2)
    return path


def statuses(*paths, **options):
    return [result.status for result in denoise_files(*paths, quality="fast", **options)]


def test_one_file_gets_the_librarys_result(tmp_path):
    x = picture(tmp_path / "a.png")
    assert command(tmp_path / "a.png", "-o", tmp_path / "b.png") == 0
    assert np.array_equal(Image.open(tmp_path / "b.png"), nlm.denoise(x, quality="fast")[0])
    assert set(contents(tmp_path)) == {"a.png", "b.png"}


def test_a_tree_is_mirrored_and_other_files_are_skipped(tmp_path):
    names = {"a.png", "a.jpg", "B.JPG", "sub folder/déjà vu/c.tif"}
    for name in names:
        picture(tmp_path / "in" / name)
    for name in (".DS_Store", "Thumbs.db", "notes.txt", "._a.png"):
        (tmp_path / "in" / name).write_text("not an image")
    (tmp_path / "in/loop").symlink_to(tmp_path / "in")
    for _ in range(2):  # the second run must not take the outputs for inputs
        assert command(tmp_path / "in", "-o", tmp_path / "in/out") == 0
        assert visible(tmp_path / "in/out") == names


def test_names_that_would_collide_stay_apart(tmp_path):
    for name in ("x/img/a.png", "y/img/a.png", "y/img/a.jpg", "y/img/b.jpg"):
        picture(tmp_path / name)
    assert (
        command(tmp_path / "x/img", tmp_path / "y/img", "-o", tmp_path / "out", "--format", "png")
        == 0
    )
    assert visible(tmp_path / "out") == {
        "x/img/a.png",
        "y/img/a.png",
        "y/img/a.jpg.png",
        "y/img/b.png",
    }


def test_an_input_is_overwritten_only_if_asked_and_only_once(tmp_path, capsys):
    before = contents(folder(tmp_path, 2))
    assert command(tmp_path, "-o", tmp_path) == 2
    assert "would overwrite the input" in capsys.readouterr().err
    assert contents(tmp_path) == before
    assert statuses(tmp_path, tmp_path, overwrite=True) == ["done"] * 2
    assert statuses(tmp_path, tmp_path, overwrite=True) == ["resumed"] * 2


def test_a_rerun_redoes_just_what_changed(tmp_path):
    source, out = folder(tmp_path / "in", 4), tmp_path / "out"
    assert statuses(source, out) == ["done"] * 4
    picture(source / "0/000.png", 99)
    (out / "1/001.png").write_bytes(b"damaged")
    (out / "2/002.png").unlink()
    assert statuses(source, out) == ["done", "resumed", "done", "done"]
    assert statuses(source, out, sigma=5) == ["done"] * 4
    assert statuses(source, out) == ["done"] * 4


def test_version_one_state_is_read_past_damaged_lines(tmp_path):
    for name, content in {"in/a.png": b"source", "out/a.png": b"result"}.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_bytes(content)
    record = (
        '{"version": 1, "output": "a.png", "settings": {"quality": "fast", "sigma": null, '
        '"noise": {"model": "Auto"}, "spatial_dims": null}, "details": {"seconds": 2.0}, '
        '"source": "41cf6794ba4200b839c53531555f0f39", '
        '"result": "f6a214f7a5fcda0c2cee9660b7fc29f5"}'
    )
    (tmp_path / "out/.torch-nlm-state.jsonl").write_text(f'[]\n{record}\r\n{{"version": 1, "outp')
    (result,) = denoise_files(tmp_path / "in", tmp_path / "out", quality="fast")
    assert (result.status, result.seconds) == ("resumed", 2.0)


def test_bad_files_are_named_and_the_rest_go_on(tmp_path, capsys):
    source = folder(tmp_path / "in", 3)
    (source / "empty.png").touch()
    (source / "text.jpg").write_text("hello")
    assert command(source, tmp_path / "missing.png", "-o", tmp_path / "out") == 1
    errors = capsys.readouterr().err
    assert "empty.png: it is empty" in errors
    assert "text.jpg: it is not a PNG" in errors
    assert "missing.png: No such file" in errors
    assert len(visible(tmp_path / "out")) == 3


def test_a_full_disk_leaves_nothing_partial_and_a_rerun_finishes(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    source, out = folder(tmp_path / "in", 2), tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        results = denoise_files(source, out, quality="fast")
    assert all("No space left on device" in result.error for result in results)
    assert not [name for name in contents(out) if "state" not in name]
    assert statuses(source, out) == ["done"] * 2


def test_equal_shapes_share_a_batch_that_shrinks_when_memory_runs_out(tmp_path, monkeypatch):
    sizes, analyze = [], nlm.Denoise.analyze

    def limited(self, x, *arguments, **options):
        sizes.append(len(x))
        if len(x) > 2:
            torch.empty(2**60, dtype=torch.uint8)
        return analyze(self, x, *arguments, **options)

    monkeypatch.setattr(nlm.Denoise, "analyze", limited)
    assert statuses(folder(tmp_path / "in", 16), tmp_path / "out") == ["done"] * 16
    assert sizes == [8, 4] + [2] * 8


def test_the_report(tmp_path):
    picture(tmp_path / "in/a.png", size=128)
    (tmp_path / "in/b.png").touch()
    for status in ("done", "resumed"):
        assert (
            command(tmp_path / "in", "-o", tmp_path / "out", "--report", tmp_path / "r.jsonl") == 1
        )
        good, bad = map(json.loads, (tmp_path / "r.jsonl").read_text().splitlines())
        output = torch.tensor(np.array(Image.open(good["output"]))) / 255
        assert (good["version"], good["status"], good["noise"][0]["kind"]) == (
            1,
            status,
            "gaussian",
        )
        assert good["noise"][0]["sigma"][0] == pytest.approx(0.08 * 255, rel=0.1)
        assert good["estimated_psnr"] == pytest.approx(psnr(output, photo(size=128)), abs=2)
        assert good["seconds"] > 0
        assert (bad["status"], bad["error"]) == ("failed", "it is empty")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["in", "-o", "out.png"], "must be a folder"),
        (["in/0/000.png", "-o", "out.gif"], "must end in one of"),
        (["in", "-o", "out", "--sigma", "-1"], "sigma must be finite and non-negative"),
        (["in", "-o", "out", "--device", "abacus"], "device must be"),
        (["in", "-o", "out", "--report", "in/0/000.png"], "report must be a file of its own"),
        (["nothing", "-o", "out"], "found no PNG"),
    ],
)
def test_wrong_usage_is_refused_before_any_work(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nothing").mkdir()
    before = contents(folder(tmp_path / "in", 2).parent)
    assert command(*words) == 2
    assert message in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_a_killed_run_resumes_to_the_same_files(tmp_path):
    source, out = folder(tmp_path / "in", 150), tmp_path / "out"
    words = [
        sys.executable,
        "-m",
        "torch_nlm",
        "denoise",
        source,
        "-o",
        out,
        "--quality",
        "fast",
        "--batch-size",
        "4",
    ]
    with subprocess.Popen([*words, "-q"]) as process:
        while process.poll() is None and len(list(out.glob("*/*.png"))) < 10:
            time.sleep(0.005)
        process.kill()
    assert set(statuses(source, out, batch_size=4)) == {"resumed", "done"}
    statuses(source, tmp_path / "unbroken", batch_size=4)
    assert contents(out) == contents(tmp_path / "unbroken")


@pytest.mark.slow
def test_two_ranks_share_the_files_and_one_report(tmp_path):
    source, out = folder(tmp_path / "in", 7), tmp_path / "out"
    shutil.copy(__file__, source / "bad.png")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += [
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
        "--local-addr=127.0.0.1",
    ]
    job = [
        "-m",
        "torch_nlm",
        "denoise",
        source,
        "-o",
        out,
        "--quality",
        "fast",
        "--report",
        tmp_path / "r.jsonl",
    ]
    done = subprocess.run(
        [*launcher, *job],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        timeout=200,
    )
    assert done.returncode != 0
    records = [json.loads(line) for line in (tmp_path / "r.jsonl").read_text().splitlines()]
    assert sorted(r["input"] for r in records) == sorted(map(str, source.rglob("*.png")))
    assert [r["rank"] for r in records] == [0, 1] * 4
    assert statuses(source, out) == ["resumed"] * 7 + ["failed"]


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 1])
def test_a_rank_without_peers_gives_up(tmp_path, monkeypatch, capsys, rank):
    monkeypatch.setattr(ranks, "JOINING_TIME", datetime.timedelta(seconds=1))
    place = {"RANK": rank, "WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    for name, value in place.items():
        monkeypatch.setenv(name, str(value))
    assert command(folder(tmp_path / "in", 1), "-o", tmp_path / "out") == 1
    assert "the other ranks didn't join within 1 s" in capsys.readouterr().err
