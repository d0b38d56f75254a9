"""Whole-image search."""

import oracle
import pytest
import torch
from support import TOLERANCE, assert_close, noisy, photo, psnr, rand

import torch_nlm as nlm
from torch_nlm import functional
from torch_nlm.methods.svd_search import SearchSettings


@pytest.mark.parametrize("selection", ["svd", "mean-gradient"])
@pytest.mark.parametrize(
    ("shape", "center"), [((1, 9, 8), "one"), ((2, 5, 6), "max"), ((1, 3, 4, 5), "stein")]
)
def test_without_pruning_it_is_whole_image_nlm(search_kernel, dtype, shape, center, selection):
    x = rand(*shape)
    options = {"components": None, "selection": selection, "spatial_dims": len(shape) - 1}
    actual = nlm.SVDNLM(3, None, h=0.3, center=center, **options)(x.to(search_kernel, dtype), 0.1)
    assert_close(actual, oracle.nlm(x, 3, 17, 0.3, center=center, sigma=0.1), TOLERANCE[dtype])


def test_matches_are_those_of_the_papers_pruning(device):
    x = rand(1, 14, 15)
    basis = functional.patch_basis(x.to(device), 3).basis[0, :6].cpu()
    coefficients = basis @ oracle.patches(x, 3).flatten(1).T
    found = functional.svd_matches(
        x.to(device), patch_size=3, budget=178, matches=8, components=6, drop=0.2
    )
    expected, distances = oracle.pruned_search(coefficients, [40, 32, 26, 21, 17, 14])
    assert torch.equal(found.indices.flatten(0, 2).sort().values.cpu(), expected)
    assert_close(found.distances.flatten(0, 2), distances.sort().values / 6, 1e-9)


def test_the_budget_bounds_the_work_whatever_the_size():
    search = SearchSettings.checked(2, 7, 1024, 16, 20, 0.5, "svd")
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


def test_sure_is_steady_although_the_matches_change_in_jumps():
    clean = photo("camera", 96, 80, 180)
    for seed in range(4):
        result = nlm.SVDNLM().analyze(noisy(clean, 0.1, seed=seed), 0.1)
        assert float(result.psnr()) == pytest.approx(psnr(result.output, clean), abs=0.7)
