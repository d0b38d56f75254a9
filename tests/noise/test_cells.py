"""The cells that the map is read on."""

import numpy as np
import pytest
import scipy.fft
import torch
from support import assert_close, noisy, photo, rand, randn

import torch_nlm as nlm
from torch_nlm.noise import cells


def test_the_powers_are_those_of_the_dct():
    x = rand(3, 4, 4)
    coefficients = scipy.fft.dctn(x.numpy(), axes=(0, 1, 2), norm="ortho") ** 2
    band = np.digitize(np.add(*np.mgrid[:4, :4]), (1, 3, 4))
    expected = [
        p[band == b].mean() for p in (coefficients[0], coefficients[1:].mean(0)) for b in (1, 2, 3)
    ]
    actual = cells.describe(x[None, :, None], None).log_power.flatten().exp()
    assert actual.tolist() == pytest.approx(2 * expected, abs=2e-5)


def test_a_cell_with_a_masked_pixel_has_no_say():
    x, valid = randn(1, 1, 1, 12, 12), torch.ones(1, 1, 1, 12, 12)
    valid[..., 5, 6] = 0
    described, spoilt = (cells.describe(each, valid) for each in (x, x + 50 * (1 - valid)))
    assert described.usable.flatten().tolist() == [1, 1, 1, 1, 0, 1, 1, 1, 1]
    assert torch.equal(described.log_power[:, 6:], spoilt.log_power[:, 6:])


def test_the_map_flips_and_transposes_with_the_image():
    def found(x):
        return nlm.Denoise("fast").analyze(x).noise[0].details["log_map"]

    x = noisy(photo(size=128)[:, :101], 0.02 + 0.1 * (torch.arange(128) > 70)).double()
    log_map = torch.tensor(found(x))
    assert log_map[:, 20:].mean() - log_map[:, :15].mean() == pytest.approx(np.log(36), abs=0.7)
    assert_close(torch.tensor(found(x.flip(1, 2).mT)), log_map.flip(0, 1).T, 1e-5)
