"""Principal patches, and NLM on their projections."""

import oracle
import pytest
import torch
from support import TOLERANCE, assert_close, noisy, photo, rand

import torch_nlm as nlm
from torch_nlm import functional


def test_a_given_basis_has_unfolds_order(device, dtype):
    x, basis = rand(2, 9, 10), rand(5, 18, seed=1) - 0.5
    columns = torch.nn.functional.unfold(torch.nn.functional.pad(x[None], (1,) * 4, "reflect"), 3)
    assert_close(
        functional.project_patches(x.to(device, dtype), basis, 3).flatten(2), basis @ columns, 1e-5
    )
    actual = functional.pca_nlm(
        x.to(device, dtype), basis=basis, patch_size=3, search_size=5, h=0.3
    )
    assert_close(actual, oracle.nlm(x, 3, 5, 0.3, basis=basis), TOLERANCE[dtype])


@pytest.mark.parametrize("weights", ["uniform", "gaussian"])
def test_all_components_give_plain_nlm(device, weights):
    x = rand(1, 12, 13)
    expected = oracle.nlm(x, 5, 5, 0.3, gaussian=weights == "gaussian")
    assert_close(nlm.PCANLM(5, 5, 25, h=0.3, patch_weights=weights)(x.to(device)), expected, 1e-9)


def test_the_learnt_basis_is_the_pca_of_the_patches(device):
    x = noisy(photo(size=24), 0.05).double()
    variances, vectors = torch.linalg.eigh(
        oracle.patches(x, (3, 3), padded=True).flatten(1).T.cov(correction=0)
    )
    assert_close(functional.patch_basis(x.to(device), 3).variances[0], variances.flip(0), 1e-12)
    expected = oracle.nlm(x, 3, 5, 0.1, basis=vectors[:, -4:].T)
    assert_close(nlm.PCANLM(3, 5, 4, h=0.1)(x.to(device)), expected, 1e-9)


@pytest.mark.parametrize("waves", [1, 2, 3])
def test_parallel_analysis_counts_two_components_for_each_wave(waves):
    y, x = torch.meshgrid(torch.arange(128.0), torch.arange(128.0), indexing="ij")
    clean = sum(torch.sin(a * x + b * y) for a, b in [(0.9, 0.1), (0.2, 1.7), (2.1, -1.3)][:waves])
    picture = noisy(clean, 0.5)
    assert nlm.PCANLM().analyze(picture, 0.5).components.tolist() == [2 * waves]
    assert functional.parallel_analysis(picture)[0].tolist() == [2 * waves]


def test_a_basis_fitted_on_a_dataset_is_kept_in_the_state_dict():
    pictures = [photo(size=20).double(), 0.5 * photo("coins", 24).double()]
    fitted = nlm.PCANLM(3, 5, 4, h=0.1).fit((picture, "label") for picture in pictures)
    patches = torch.cat([oracle.patches(p, (3, 3), padded=True).flatten(1) for p in pictures])
    leading = torch.linalg.eigh(patches.T.cov())[1][:, -4:]
    assert_close(fitted.basis.T @ fitted.basis, leading @ leading.T, 1e-5)
    fresh = nlm.PCANLM(3, 5, 4, h=0.1)
    fresh.load_state_dict(fitted.state_dict())
    x = rand(1, 9, 9)
    assert_close(fresh(x), oracle.nlm(x, 3, 5, 0.1, basis=leading.T), 1e-5)
    assert 1 <= len(nlm.PCANLM(5).fit(photo()).basis) < 25
