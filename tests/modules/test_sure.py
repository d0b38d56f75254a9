"""SURE against the true error, and what is chosen by it."""

import math

import pytest
import torch
from support import assert_close, noisy, photo, psnr, rand
from torch import nn

import torch_nlm as nlm
from torch_nlm.core import sure

SIGMA = 0.1


@pytest.fixture(scope="module")
def pair():
    clean = photo(size=192, top=60, left=150)[None]
    return clean, noisy(clean, SIGMA)


@pytest.mark.parametrize(
    "module",
    [
        nlm.NLM(5, 11),
        nlm.PCANLM(5, 11, 6),
        nlm.NLM(5, 11, center="max"),
        nlm.PCANLM(5, 11, 6, center=nlm.LJSCenterWeight(), aggregation="patch"),
        nlm.CornerNLM(5, 11),
        nlm.SVDNLM(),
        nlm.SureLET.heuristic(6),
        nlm.Denoise(),
        nlm.Denoise("best"),
    ],
    ids=lambda module: type(module).__name__,
)
def test_sure_estimates_the_true_error(module, pair):
    clean, x = pair
    result = module.analyze(x, SIGMA)
    # SURE is off by the difference between this draw's variance and sigma^2, for any filter.
    luck = (x - clean).square().mean() - SIGMA**2
    assert -10 * math.log10(result.sure + luck) == pytest.approx(
        psnr(result.output, clean), abs=0.6
    )
    assert result.psnr().item() == pytest.approx(-10 * math.log10(result.sure), abs=1e-4)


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
    assert torch.equal(result.output, nlm.denoise(x, SIGMA))
    assert result.weights.sum().item() == pytest.approx(1, abs=1e-5)
    without = nlm.SureLET(include_input=False).analyze(x, SIGMA)
    assert without.weights.shape[1] == result.weights.shape[1] - 1
    assert psnr(without.output, clean) > psnr(result.output, clean) - 0.3


def test_a_sigma_far_too_high_does_not_blow_up():
    clean = photo()
    for bank in (nlm.SureLET.heuristic(), nlm.SureLET()):
        assert psnr(bank(clean, SIGMA), clean) > 20


class Blur(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(1, 1, 3, padding=1, bias=False)
        nn.init.constant_(self.conv.weight, 1 / 9)

    def forward(self, x):
        return self.conv(x)


def test_a_network_gets_a_probed_divergence_and_can_join(pair):
    clean, x = pair
    assert nlm.functional.monte_carlo_divergence(Blur(), x, SIGMA).item() == pytest.approx(
        x.numel() / 9, rel=0.04
    )
    network, weak = Blur(), nlm.NLM(3, 5, strength=0.6)
    output = nlm.SureLET([weak, network])(x, SIGMA)
    assert psnr(output, clean) > max(psnr(weak(x, SIGMA), clean), psnr(network(x), clean))
    output.sum().backward()
    assert network.conv.weight.grad.abs().min() > 0


def test_a_random_member_is_repeatable_and_leaves_the_generator_alone(pair):
    bank, state = nlm.SureLET([nlm.NLM(3, 5), nn.Dropout(0.1)]), torch.get_rng_state()
    assert torch.equal(bank(pair[1], SIGMA), bank(pair[1], SIGMA))
    assert torch.equal(torch.get_rng_state(), state)


def test_search_picks_each_images_best_candidate(device):
    clean = torch.stack([photo("grass", 64), torch.full((1, 64, 64), 0.5)])
    x = noisy(clean, SIGMA).to(device)
    candidates = [nlm.NLM(5, 7, strength=s) for s in (0.2, 1.0, 5.0)]
    result = nlm.SureSearch(candidates).analyze(x, SIGMA)
    assert result.choice.tolist() == [1, 2]
    assert result.h.tolist() == pytest.approx([0.1, 0.5])
    for image, index in enumerate([1, 2]):
        alone = candidates[index].analyze(x[image], SIGMA)
        assert_close(result.output[image], alone.output, 1e-6)
        assert_close(result.sure[image], alone.sure[0], 1e-7)


def test_the_grid_and_the_random_draws_find_the_lowest_sure():
    x = noisy(photo(size=40), SIGMA)
    grid = nlm.SureSearch()
    assert len({(c.patch_size, c.search_size, c.strength) for c in grid.candidates}) == 216
    for search in (grid, nlm.SureSearch.random(10, seed=3)):
        risks = torch.cat([candidate.analyze(x, SIGMA).sure for candidate in search.candidates])
        assert search.analyze(x, SIGMA).sure.item() == pytest.approx(risks.min().item(), rel=1e-4)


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
    monkeypatch.setattr(sure, "_SAMPLE_PIXELS", 36_000)
    monkeypatch.setattr(sure, "_CROP_SIDE", {2: 48})
    assert psnr(bank(x, SIGMA), clean) == pytest.approx(whole, abs=0.15)


def test_a_member_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"AvgPool2d must return shape \(1, 1, 8, 8\)"):
        nlm.SureLET([nn.AvgPool2d(2)])(rand(8, 8), SIGMA)
