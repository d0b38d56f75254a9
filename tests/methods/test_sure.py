"""SURE against the true error, and choosing by it."""

import math

import pytest
import torch
from support import assert_close, noisy, photo, psnr

import torch_nlm as nlm

SIGMA = 0.1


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
