"""Tasdizen's rule for h."""

import pytest
from support import noisy, photo

import torch_nlm as nlm
from torch_nlm import functional


def test_pnd_follows_table_one_in_any_units():
    x = noisy(photo(size=128), 25 / 255).clamp(0, 1).mul(255).round()
    result = nlm.PCANLM.pnd().analyze(x.byte())
    d, sigma = result.components.item(), result.sigma.item()
    assert 6 <= d <= 10
    part = (d - 6) / 4
    expected = (2.84 + 0.31 * part) * sigma + 13.81 + 8.74 * part
    assert result.h.item() * d**0.5 == pytest.approx(expected, rel=1e-5)
    assert sigma == pytest.approx(
        functional.patch_basis(x).variances[0, -1].sqrt().item(), rel=1e-5
    )
    assert nlm.PCANLM.pnd().analyze(x / 255).h.item() * 255 == pytest.approx(
        result.h.item(), rel=1e-4
    )
