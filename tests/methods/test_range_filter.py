import itertools

import pytest
import torch
from support import TOLERANCE, assert_close, rand

from torch_nlm.core.batch import ImageBatch
from torch_nlm.methods.range_filter import RangeFilter, smoothed

PASSES = [
    RangeFilter(search=3, spacing=1, strength=1.0),
    RangeFilter(search=5, spacing=3, strength=0.7),
]


def by_a_loop(x, sigma, mask, range_filters):
    expected, places = x.clone(), torch.cartesian_prod(*map(torch.arange, x.shape[2:]))
    matched = min(x.shape[1], 3)
    for place in itertools.product(*map(range, x.shape[2:])):
        steps = (places - torch.tensor(place)) / range_filters.spacing
        is_near = ((steps % 1 == 0) & (steps.abs() <= range_filters.search // 2)).all(1)
        others, own = x.flatten(2)[..., is_near & ~mask.flatten()], x[(..., *place, None)]
        h = range_filters.strength * sigma.expand_as(x[:, :1])[(..., *place, None)]
        distances = (others - own)[:, :matched].square().sum(1, keepdim=True) / matched**0.5
        weights = torch.exp(-distances / h**2)
        if not mask[place]:
            expected[(..., *place)] = (weights * others).sum(-1) / weights.sum(-1)
    return expected


@pytest.mark.parametrize("shape", [(2, 1, 1, 9, 37), (1, 4, 5, 4, 7), (1, 1, 1, 2, 1)], ids=str)
@pytest.mark.parametrize("is_map", [False, True])
def test_against_a_loop(kernel, dtype, shape, is_map):
    x, mask = 1 + rand(*shape), rand(*shape[2:], seed=1) < 0.2 * is_map
    sigma = 0.2 + rand(shape[0], 1, *(shape[2:] if is_map else (1, 1, 1)), seed=2)
    given = x.to(kernel, dtype)
    valid = (~mask).to(given).expand_as(given[:, :1]) if is_map else None
    frame = ImageBatch(given, given.new_ones(()), valid, 3, dtype, sigma.to(given))
    for output, range_filters in zip(smoothed(frame, given, PASSES), PASSES, strict=True):
        assert_close(output, by_a_loop(x, sigma, mask, range_filters), TOLERANCE[dtype])
