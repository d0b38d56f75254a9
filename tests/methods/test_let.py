"""Linear expansions weighed by SURE."""

import pytest
import torch
from support import assert_close, noisy, photo, psnr

import torch_nlm as nlm
from torch_nlm.core import tiling

SIGMA = 0.1


def test_let_weights_come_close_to_those_fitted_on_the_clean_image(pair):
    clean, x = pair
    bank = nlm.SureLET.heuristic()
    result = bank.analyze(x, SIGMA)
    outputs = torch.stack([member(x, SIGMA) for member in bank.members] + [x]).flatten(1).double()
    assert_close(result.weights.double() @ outputs, result.output.flatten(1), 1e-4)
    ideal = torch.linalg.lstsq(outputs.T, clean.double().view(-1, 1)).solution.T @ outputs
    assert psnr(result.output, clean) > psnr(ideal.view_as(clean), clean) - 0.1


@pytest.mark.parametrize("include_input", [True, False])
def test_duplicate_members_share_their_weight(device, include_input):
    x = noisy(photo(size=64), SIGMA).to(device)
    a, b = nlm.NLM(3, 5, strength=1.0), nlm.PCANLM(5, 7, 4)
    once, twice = (
        nlm.SureLET(m, include_input=include_input).analyze(x, SIGMA) for m in ([a, b], [a, b, a])
    )
    assert_close(twice.output, once.output, 0.01)
    assert twice.weights[0, 0].item() == pytest.approx(twice.weights[0, 2].item(), abs=1e-4)
    assert twice.weights.sum().item() == pytest.approx(1, abs=1e-5)
    assert twice.weights.shape == (1, 3 + include_input)


def test_the_default_bank_is_the_balanced_level(pair):
    clean, x = pair
    result = nlm.SureLET().analyze(x, SIGMA)
    assert psnr(result.output, nlm.denoise(x, SIGMA)) > 45  # `denoise` also checks its result.
    assert result.weights.sum().item() == pytest.approx(1, abs=1e-5)
    without = nlm.SureLET(include_input=False).analyze(x, SIGMA)
    assert without.weights.shape[1] == result.weights.shape[1] - 1
    assert psnr(without.output, clean) > psnr(result.output, clean) - 0.3


def test_a_sigma_far_too_high_does_not_blow_up():
    clean = photo()
    for bank in (nlm.SureLET.heuristic(), nlm.SureLET()):
        assert psnr(bank(clean, SIGMA), clean) > 20


@pytest.mark.parametrize("components", [6, None, "random"])
def test_monte_carlo_keeps_the_best_trial(components):
    x = noisy(photo(size=48), SIGMA)
    bank = nlm.SureLET.monte_carlo(2, 3, seed=1, components=components)
    trials = [nlm.SureLET(bank.members[i : i + 2]).analyze(x, SIGMA) for i in (0, 2, 4)]
    best, result = min(trials, key=lambda trial: trial.sure), bank.analyze(x, SIGMA)
    assert_close(result.output, best.output, 1e-5)
    assert_close(result.weights, best.weights, 1e-5)
    assert repr(bank.members) == repr(
        nlm.SureLET.monte_carlo(2, 3, seed=1, components=components).members
    )


def test_table_one():
    rows = [
        (m.patch_size, m.search_size, round(m.strength / 2**0.5, 2))
        for m in nlm.SureLET.heuristic().members
    ]
    assert rows[:4] + rows[-4:] == [
        (3, 21, 0.7), (5, 21, 0.7), (7, 21, 0.7), (3, 21, 0.4),
        (7, 5, 1.0), (3, 11, 0.85), (5, 11, 0.85), (7, 11, 0.85),
    ]  # fmt: skip
    assert [type(m) for m in nlm.SureLET.heuristic(3, None).members] == [nlm.NLM] * 3


@pytest.mark.parametrize(
    "bank", [nlm.SureLET.heuristic(3), nlm.SureLET()], ids=["table", "default"]
)
def test_fitting_on_a_sample_of_a_large_image_loses_little(bank, pair, monkeypatch):
    clean, x = pair
    whole = psnr(bank(x, SIGMA), clean)
    monkeypatch.setattr(tiling, "_SAMPLE_PIXELS", 36_000)
    monkeypatch.setattr(tiling, "_CROP_SIDES", {2: (1, 48, 48)})
    assert psnr(bank(x, SIGMA), clean) == pytest.approx(whole, abs=0.15)
