"""Quantiles against NumPy's."""

import math

import numpy as np
import pytest
import torch
from support import assert_close, rand, randn

from torch_nlm.core.sampling import quantiles

FRACTIONS = (0.0, 0.02, 0.5, 0.85, 1.0)


@pytest.mark.parametrize("length", [1, 2, 9, 600, 8300])
def test_they_are_numpys(search_kernel, dtype, length):
    spread = randn(length).double()
    values = torch.stack([spread, spread.round(), spread.clamp_min(0)]).to(dtype)
    usable = (rand(3, length) < 0.6).to(dtype)
    usable[:, 0] = 1
    given = values.to(search_kernel)
    expected = np.quantile(values.double().numpy(), FRACTIONS, axis=1).T
    assert_close(quantiles(given, FRACTIONS), torch.tensor(expected), 1e-5)
    expected = np.nanquantile(values.double().where(usable > 0, math.nan), FRACTIONS, axis=1).T
    assert_close(quantiles(given, FRACTIONS, usable.to(given)), torch.tensor(expected), 1e-5)
    expected = np.nanquantile(values.double().where(usable > 0, math.nan)[:, ::3], FRACTIONS, 1).T
    assert_close(quantiles(given, FRACTIONS, usable.to(given), 3), torch.tensor(expected), 1e-5)


def test_unusable_values_leave_no_trace_and_nan_is_the_largest(search_kernel, dtype):
    values = torch.tensor([[-math.inf, 3, math.nan, -2, 1], [-math.nan, 7, 5, math.inf, 6]])
    usable = torch.tensor([[0.0, 1, 0, 1, 1], [1, 1, 1, 1, 1]])
    values, usable = (each.to(search_kernel, dtype) for each in (values, usable))
    assert quantiles(values, (0.0, 0.5), usable).tolist() == [[-2, 1], [5, 7]]
    assert quantiles(values, (0.5,), 0 * usable).tolist() == [[0], [0]]


def test_they_have_a_derivative():
    values = rand(3, 50).requires_grad_()
    assert_close(quantiles(values, FRACTIONS), quantiles(values.detach(), FRACTIONS), 1e-12)
    assert torch.autograd.gradcheck(lambda x: quantiles(x, FRACTIONS), values)
