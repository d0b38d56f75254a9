"""torch-nlm fit, and denoise --fitted."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from files.helpers import contents, grainy
from PIL import Image
from support import free_port, phantom

import torch_nlm as nlm
from torch_nlm.cli import main

SCENE = 120 + 60 * np.sin(np.arange(48) / 5)[:, None, None]


def run(words):
    return main(words.split())


def picture(path):
    return torch.tensor(np.array(Image.open(path))).movedim(-1, 0)


def save(path, sigma=10, shape=(48, 48, 3), seed=0):
    Path(path).parent.mkdir(exist_ok=True)
    Image.fromarray(grainy(shape, SCENE, sigma, seed=seed).squeeze()).save(path)


@pytest.fixture(autouse=True)
def dataset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in range(4):
        save(f"in/{number}.png", seed=number)
    assert run("fit in -o fit.pt --quality fast -q") == 0


def test_the_file_is_the_state_that_the_library_fits_and_the_job_applies_it():
    pictures = [picture(f"in/{number}.png") for number in range(4)]
    module = nlm.Denoise("fast").fit(pictures)
    state = torch.load("fit.pt", weights_only=True)
    torch.testing.assert_close(state, dict(module.state_dict()), rtol=0, atol=0)
    assert run("denoise in -o out --fitted fit.pt") == 0
    assert torch.equal(picture("out/2.png"), module(pictures[2]))


@pytest.mark.parametrize("report", ["", " --report r.jsonl"])
def test_a_file_with_other_noise_is_warned_of(capsys, report):
    save("in/loud.png", sigma=30)
    assert run(f"denoise in -o out -q --fitted fit.pt{report}") == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert warning.startswith("in/loud.png: warning: its noise doesn't match the fit")
    if report:
        lines = [json.loads(line) for line in Path("r.jsonl").read_text().splitlines()]
        ratios = [line["noise"][0]["mismatch"] for line in lines]
        assert ratios == [*[None] * 4, pytest.approx(3, rel=0.15)]


def test_a_job_resumes_only_under_the_same_fit(capsys):
    def summary():
        run("denoise in -o out --fitted fit.pt")
        return capsys.readouterr().out

    assert "4 denoised" in summary()
    assert "4 already done" in summary()
    run("fit in -o fit.pt --quality fast --sigma 20")
    assert "4 denoised" in summary()
    assert not Path(".torch-nlm-backup").exists()


def test_bad_files_labels_and_excluded_files_have_no_say(capsys):
    Path("in/bad.png").write_bytes(b"nothing")
    Image.fromarray(np.eye(64, dtype="u1")).save("in/labels.png")
    save("in/other/grey.png", shape=(48, 48, 1))
    assert run("fit in -o again.pt --quality fast --exclude other") == 1
    told = capsys.readouterr()
    assert "fitted on 4 files; 1 hold no pictures, 1 failed" in told.out
    assert "in/bad.png: it is not a" in told.err
    torch.testing.assert_close(torch.load("again.pt"), torch.load("fit.pt"), rtol=0, atol=0)


def test_files_of_other_channels_stop_a_fit_and_fail_alone_in_a_job(capsys):
    before = contents(Path())
    save("in/grey.png", shape=(48, 48, 1))
    assert run("fit in -o fit.pt") == 2
    assert "in/grey.png: samples must all have 3 channels, got 1" in capsys.readouterr().err
    assert Path("fit.pt").read_bytes() == before["fit.pt"]
    assert run("denoise in -o out --fitted fit.pt") == 1
    assert "4 denoised, 0 already done, 1 failed" in capsys.readouterr().out


def test_nothing_is_lost_to_the_output(capsys):
    assert run("fit in -o in/0.png") == 2
    assert "would overwrite the input" in capsys.readouterr().err
    Path("notes.txt").write_text("mine")
    assert run("fit in -o notes.txt --quality fast") == 0
    assert Path(".torch-nlm-backup/notes.txt").read_text() == "mine"


def with_a_changed_value(content):
    at = content.index(torch.load("fit.pt")["fitted.filter.fine.joint.basis"].numpy().tobytes())
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def saved(value):
    torch.save(value, "other.pt")
    return Path("other.pt").read_bytes()


DAMAGE = {
    "is damaged, or is not a fit": lambda content: content[:-200],
    "the checksum of": with_a_changed_value,
    "holds no fit": lambda _: saved({"weight": torch.ones(1)}),
    "upgrade torch-nlm": lambda _: saved(
        torch.load("fit.pt") | {"fitted.header.version": torch.tensor(99)}
    ),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_damaged_or_newer_file_is_named(capsys, message):
    Path("fit.pt").write_bytes(DAMAGE[message](Path("fit.pt").read_bytes()))
    assert run("denoise in -o out --fitted fit.pt") == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "words", ["--quality balanced", "--sigma 3", "--noise auto", "--method nlm", "--spatial-dims 3"]
)
def test_options_that_the_fit_settles_are_refused(capsys, words):
    assert run(f"denoise in -o out --fitted fit.pt {words}") == 2
    assert words.split()[0] in capsys.readouterr().err


def test_a_fit_on_volumes_reads_stacks_as_volumes():
    volume = grainy((24, 24, 24), 300 + 1000 * phantom(24).numpy(), 80, "u2")
    np.save("a.npy", volume)
    assert run("fit a.npy -o volume.pt --spatial-dims 3 --quality fast --noise rician") == 0
    assert run("denoise a.npy -o b.npy --fitted volume.pt") == 0
    module = nlm.Denoise("fast", noise="rician", spatial_dims=3).fit(volume)
    assert np.array_equal(np.load("b.npy"), module(torch.tensor(volume)))


def on_two_ranks(*commands):
    place = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    place |= {"GLOO_SOCKET_IFNAME": "lo"}
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", "torch_nlm", *words.split()],
            env={**os.environ, **place, "RANK": str(rank)},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank, words in enumerate(commands)
    ]
    return [(rank.communicate(timeout=200)[1], rank.returncode) for rank in ranks]


@pytest.mark.slow
def test_every_rank_uses_the_same_fit():
    assert on_two_ranks(*["fit in -o both.pt --quality fast -q"] * 2) == [("", 0)] * 2
    assert on_two_ranks(*["denoise in -o two --fitted both.pt -q"] * 2) == [("", 0)] * 2
    run("denoise in -o one --fitted fit.pt")
    assert all(torch.equal(picture(f"one/{n}.png"), picture(f"two/{n}.png")) for n in range(4))
    run("fit in -o fit.pt --quality fast --sigma 20")
    jobs = [f"denoise in -o mixed --fitted {name}" for name in ("both.pt", "fit.pt")]
    for error, status in on_two_ranks(*jobs):
        assert (status, "different settings or fits" in error) == (2, True)
