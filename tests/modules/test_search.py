"""Whole-image search, corner-aware weights and fitted rules."""

import oracle
import pytest
import torch
from support import TOLERANCE, assert_close, noisy, photo, psnr, rand

import torch_nlm as nlm
from torch_nlm import fitting, functional
from torch_nlm.core.search import Search


@pytest.mark.parametrize("selection", ["svd", "mean-gradient"])
@pytest.mark.parametrize(
    ("shape", "center"), [((1, 9, 8), "one"), ((2, 5, 6), "max"), ((1, 3, 4, 5), "stein")]
)
def test_without_pruning_it_is_whole_image_nlm(kernel, dtype, shape, center, selection):
    x = rand(*shape)
    options = {"components": None, "selection": selection, "spatial_dims": len(shape) - 1}
    actual = nlm.SVDNLM(3, None, h=0.3, center=center, **options)(x.to(kernel, dtype), 0.1)
    assert_close(actual, oracle.nlm(x, 3, 17, 0.3, center=center, sigma=0.1), TOLERANCE[dtype])


def test_matches_are_those_of_the_papers_pruning(device):
    x = rand(1, 14, 15)
    coefficients = functional.patch_basis(x, 3).basis[0, :6] @ oracle.patches(x, 3).flatten(1).T
    found = functional.svd_matches(
        x.to(device), patch_size=3, budget=178, matches=8, components=6, drop=0.2
    )
    expected, distances = oracle.pruned_search(coefficients, [40, 32, 26, 21, 17, 14])
    assert torch.equal(found.indices.flatten(0, 2).sort().values.cpu(), expected)
    assert_close(found.distances.flatten(0, 2), distances.sort().values / 6, 1e-9)


def test_the_budget_bounds_the_work_whatever_the_size():
    search = Search.checked(2, 7, 1024, 16, 20, 0.5, "svd")
    keep = search.schedule(10**4, 20)
    assert keep == search.schedule(10**8, 20)
    assert 1000 < keep[0] + sum(keep[:-1]) <= 1024


def test_preselection_rejects_opposite_gradients():
    ramp = torch.arange(16.0).expand(16, 16)
    x = noisy(torch.cat([ramp, ramp.flip(1)], 1), 0.05)
    found = functional.svd_matches(x, 0.05, patch_size=3, budget=9 * 30, selection="mean-gradient")
    columns, kept = found.indices[0, 8, 8] % 32, found.distances[0, 8, 8].isfinite()
    assert set(columns[kept].tolist()) == {8}
    assert 23 in columns[~kept]


def test_a_period_beyond_the_search_window_is_found():
    clean = photo("gravel", 32).repeat(1, 6, 6)
    x = noisy(clean, 18 / 255)
    assert psnr(nlm.SVDNLM()(x), clean) > psnr(nlm.NLM(7, 21)(x), clean) + 1


def test_gradcheck_in_h(device):
    x, h = rand(1, 6, 6).to(device), torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda h: nlm.SVDNLM(3, 100, h=h)(x, 0.1), h)


def test_the_gradient_in_x_is_the_oracles(device):
    x = rand(1, 6, 6).requires_grad_()
    actual = nlm.SVDNLM(3, None, components=None, h=0.3)(x.to(device), 0.1)
    gradients = [
        torch.autograd.grad(y.square().sum(), x)[0] for y in (actual, oracle.nlm(x, 3, 11, 0.3))
    ]
    assert_close(*gradients, 1e-9)


@pytest.fixture
def square():
    clean = torch.zeros(1, 32, 32, dtype=torch.float64)
    clean[:, 10:22, 10:22] = 1
    return noisy(clean, 0.05)


def test_the_corner_map_marks_corners_and_not_noise(square):
    corners = functional.corner_map(square, 0.05)[0, 0]
    assert corners[[10, 10, 21, 21], [10, 21, 10, 21]].min() > 0.1
    assert corners[:5].max() == corners[14:18, 14:18].max() == 0
    assert (
        functional.corner_map(noisy(torch.zeros(200, 200), 1.0), 1.0) > 0
    ).float().mean() < 0.002


def test_corner_nlm_adds_the_corner_distance(device, square):
    guide = torch.cat([square, 3**0.5 * functional.corner_map(square, 0.05)[0]])
    expected = oracle.nlm(square, 3, 5, 0.2 / 2**0.5, guide=guide)
    assert_close(nlm.CornerNLM.small(3.0, h=0.2)(square.to(device), 0.05), expected, 1e-9)
    assert torch.equal(
        nlm.CornerNLM(5, 7, 0.0)(square.to(device)), nlm.NLM(5, 7)(square.to(device))
    )


def test_golden_section():
    assert fitting.golden_section(lambda t: abs(t - 1.234), 0, 10, 1e-6) == pytest.approx(
        1.234, abs=1e-6
    )


def test_a_fitted_rule_gives_the_best_h(tmp_path):
    clean, module = photo(size=64), nlm.NLM(5, 9, strength=7.0)
    rule = nlm.fit_h_rule(module, [clean], [0.04, 0.08, 0.16])
    assert (module.h, module.strength) == (None, 7.0)
    x = noisy(clean, 0.1)
    swept = max(psnr(nlm.NLM(5, 9, h=h / 100)(x), clean) for h in range(4, 20))
    result = nlm.NLM(5, 9, h=rule).analyze(x, 0.1)
    assert result.h.item() == pytest.approx(rule(0.1))
    assert psnr(result.output, clean) > swept - 0.05
    rule.save(tmp_path / "rule.json")
    assert nlm.HRule.load(tmp_path / "rule.json") == rule


RULE = '{"format": "torch_nlm.HRule", "version": 1, "slope": 0.9, "intercept": 2}'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_version_one_rule_opens(tmp_path, encoding):
    (tmp_path / "rule.json").write_text(RULE + "\r\n", encoding=encoding)
    assert nlm.HRule.load(tmp_path / "rule.json") == nlm.HRule(0.9, 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1,", "2,", "expected version 1"),
        ('"slope"', '"m"', "'slope' is missing"),
        ("0.9", '"0,9"', "slope must be"),
        ("{", "", "does not hold a rule"),
    ],
)
def test_a_damaged_rule_is_named(tmp_path, old, new, message):
    (tmp_path / "rule.json").write_text(RULE.replace(old, new))
    with pytest.raises(ValueError, match=message):
        nlm.HRule.load(tmp_path / "rule.json")
