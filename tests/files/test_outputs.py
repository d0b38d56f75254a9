"""Nothing that the user had is destroyed, exposed or denoised twice."""

import json
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from files.helpers import command, contents, grainy, visible
from PIL import Image

from torch_nlm.files import batches, denoise_files


def save(path, seed=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(grainy((24, 24), 120 + 20 * np.sin(np.arange(24)), seed=seed)).save(path)
    return path.read_bytes()


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_files_that_we_did_not_write_are_kept(tmp_path, capsys):
    source, out = tmp_path / "noisy", tmp_path / "clean"
    save(source / "cats/a.png")
    truth = save(out / "cats/a.png", 1)
    (source / "labels.json").write_text('{"a.png": "cat"}')
    assert command(source, "-o", out, "--report", source / "labels.json", "-q") == 0
    backup = out / "cats/.torch-nlm-backup/a.png"
    assert backup.read_bytes() == truth
    assert (source / ".torch-nlm-backup/labels.json").read_text() == '{"a.png": "cat"}'
    assert json.loads((source / "labels.json").read_text())["backup"] == str(backup)
    assert capsys.readouterr().err.count("the file that was there is now") == 2

    # Our own outputs and reports make way, under any settings. One that was edited since doesn't.
    assert command(source, "-o", out, "--report", source / "labels.json", "--sigma", 5) == 0
    assert len(list(tmp_path.rglob(".torch-nlm-backup/*"))) == 2
    edited = save(out / "cats/a.png", 2)
    with pytest.warns(UserWarning, match="the file that was there"):
        denoise_files(source, out, quality="fast")
    assert contents(backup.parent) == {"a.png": truth, "a.2.png": edited}


@pytest.mark.parametrize("words", [["-o", "out", "--overwrite"], ["-o", "out/a.png"]])
def test_no_backup_is_kept_of_what_the_user_gave_up(tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "a.png")
    before = save(tmp_path / "out/a.png", 1)
    assert command("a.png", *words) == 0
    assert before not in contents(tmp_path).values()


@pytest.mark.parametrize(("link", "to"), [("latest", "a"), ("0", "a"), ("z.png", "a/0.png")])
def test_a_file_that_is_reached_twice_is_denoised_once(tmp_path, link, to):
    for root in ("plain", "linked"):
        for i in range(4):
            save(tmp_path / root / f"a/{i}.png", i)
    (tmp_path / "linked" / link).symlink_to(to)
    for root in (tmp_path / "plain", tmp_path / "linked"):
        assert len(denoise_files(root, root, quality="fast", overwrite=True, batch_size=1)) == 4
    assert contents(tmp_path / "linked/a") == contents(tmp_path / "plain/a")
    assert (tmp_path / "linked" / link).is_symlink()


@pytest.mark.parametrize("permissions", [0o600, 0o640, 0o444])
def test_permissions_never_widen(tmp_path, permissions):
    save(tmp_path / "a.png")
    (tmp_path / "a.png").chmod(permissions)
    assert command(tmp_path / "a.png", "-o", tmp_path / "b.png") == 0
    assert mode(tmp_path / "b.png") & ~permissions & 0o077 == 0
    assert command(tmp_path / "a.png", "-o", tmp_path / "a.png", "--overwrite") == 0
    assert mode(tmp_path / "a.png") == permissions


def test_earlier_outputs_are_inputs_only_if_named(tmp_path, capsys):
    save(tmp_path / "cats/a.png")
    for name in ("first", "second"):
        assert command(tmp_path, "-o", tmp_path / name) == 0
    assert visible(tmp_path / "second") == {"cats/a.png"}
    assert "skipped 1 folders of earlier outputs" in capsys.readouterr().out
    assert command(tmp_path / "first", "-o", tmp_path / "third") == 0
    assert visible(tmp_path / "third") == {"cats/a.png"}


def test_a_conversion_beside_its_inputs_resumes(tmp_path):
    save(tmp_path / "a.bmp")
    for status in ("done", "resumed"):
        (result,) = denoise_files(tmp_path, tmp_path, quality="fast", format="png")
        assert result.status == status


def test_two_runs_on_one_folder_take_turns(tmp_path):
    for root in ("alone", "both"):
        for i in range(12):
            save(tmp_path / root / f"{i}.png", i)

    def in_place(root):
        return denoise_files(tmp_path / root, tmp_path / root, quality="fast", overwrite=True)

    in_place("alone")
    with ThreadPoolExecutor(2) as pool:
        runs = [{result.status for result in run} for run in pool.map(in_place, ["both"] * 2)]
    assert sorted(map(list, runs)) == [["done"], ["resumed"]]
    assert contents(tmp_path / "both") == contents(tmp_path / "alone")


@pytest.mark.parametrize("missing", ["O_TMPFILE", "link"])
def test_file_systems_without_nameless_files(tmp_path, monkeypatch, missing):
    def refuse(*_, **__):
        raise PermissionError

    save(tmp_path / "in/a.png")
    assert command(tmp_path / "in", "-o", tmp_path / "usual") == 0
    if missing == "link":
        monkeypatch.setattr(os, "link", refuse)
    else:
        monkeypatch.setattr(os, "O_TMPFILE", 0, raising=False)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/.0123456789abcdef.partial").write_text("left by a killed run")
    assert command(tmp_path / "in", "-o", tmp_path / "out") == 0
    assert contents(tmp_path / "out") == contents(tmp_path / "usual")


@pytest.mark.parametrize(
    "words", [["-o", "file/out"], ["-o", "file/a.png"], ["-o", "out", "--report", "file/r.jsonl"]]
)
def test_what_cannot_be_written_fails_before_any_work(tmp_path, monkeypatch, capsys, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batches.Batcher, "denoise", lambda *_: pytest.fail("work began"))
    save(tmp_path / "a.png")
    (tmp_path / "file").touch()
    assert command("a.png", *words) == 1
    assert "can't be written" in capsys.readouterr().err
    assert set(contents(tmp_path)) == {"a.png", "file"}
