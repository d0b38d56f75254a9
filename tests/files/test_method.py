"""Any module can be run on a dataset, and resumed."""

import numpy as np
import pytest
import torch
from files.helpers import command, grainy, run_one
from torch import nn

import torch_nlm as nlm
from torch_nlm.files import denoise_files

PIXELS = grainy((20, 22), 120 + 40 * np.sin(np.arange(22) / 2), dtype="f4")
METHODS = {
    "nlm --patch-size 3 --search-size 7 --h 9": nlm.NLM(3, 7, h=9),
    "nlm --h-rule rule.json": nlm.NLM(h=nlm.HRule(0.7, 2)),
    "pca-nlm --patch-size 5 --components 4 --strength 1.2": nlm.PCANLM(5, 21, 4, strength=1.2),
    "pnd": nlm.PCANLM.pnd(),
    "corner-nlm --search-size 5": nlm.CornerNLM(7, 5),
    "svd-nlm --patch-size 3": nlm.SVDNLM(3),
    "sure-let": nlm.SureLET(),
    "group-wiener --patch-size 4 --search-size 9": nlm.GroupWiener(patch_size=4, search_size=9),
    "nlm --noise poisson-gaussian": nlm.WithNoise(nlm.NLM(), "poisson-gaussian"),
}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", PIXELS)
    nlm.HRule(0.7, 2).save("rule.json")


@pytest.mark.parametrize("words", METHODS)
def test_a_method_gives_its_modules_result(words):
    assert command("a.npy", "-o", "b.npy", "--method", *words.split()) == 0
    assert np.allclose(np.load("b.npy"), METHODS[words](torch.tensor(PIXELS)), atol=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--h 3", "--h needs a --method among nlm"),
        ("--method sure-let --patch-size 3", "--patch-size needs a --method among"),
        ("--method nlm --patch-size 4", "patch_size must be"),
        ("--method pnd --spatial-dims 3", "is for pictures"),
        ("--method nlm --h-rule a.npy", "does not hold a rule"),
    ],
)
def test_options_that_do_not_fit_are_refused(capsys, words, message):
    assert command("a.npy", "-o", "b.npy", *words.split()) == 2
    assert message in capsys.readouterr().err


def test_a_job_resumes_only_under_the_same_module():
    def status(module):
        return denoise_files("a.npy", "out", denoiser=module)[0].status

    def with_basis(scale):
        return nlm.PCANLM(3, 5, basis=scale * torch.eye(9)[:4], h=9)

    for make in (with_basis, lambda h: nlm.SureSearch([nlm.NLM(3, 3, h=h + i) for i in range(13)])):
        assert [status(make(1)), status(make(1)), status(make(2))] == ["done", "resumed", "done"]
    assert status(None) == "done"


def test_a_network_runs_in_evaluation_mode_and_is_left_as_it_was(tmp_path):
    network = nn.Sequential(nn.AvgPool2d(3, 1, 1), nn.Dropout(0.5))
    result = run_one(tmp_path / "a.npy", denoiser=network, sigma=12, report=tmp_path / "r.jsonl")
    assert np.allclose(np.load(result.output), network[0](torch.tensor(PIXELS)[None]), atol=1e-3)
    assert network.training


def test_the_report_has_a_plain_modules_sigma(tmp_path):
    result = run_one(tmp_path / "a.npy", denoiser=nlm.NLM(3, 5), sigma=12, report="r.jsonl")
    assert result.noise[0]["sigma"] == (12,)
