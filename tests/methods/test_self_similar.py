import itertools

import pytest
import torch
from support import assert_close, rand

from torch_nlm.core.frame import prepare
from torch_nlm.methods.self_similar import smoothed


@pytest.mark.parametrize("shape", [(2, 1, 1, 9, 13), (1, 2, 5, 6, 7), (1, 1, 1, 2, 1)], ids=str)
@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 3, 4)], ids=str)
@pytest.mark.parametrize("is_map", [False, True])
def test_against_a_loop(device, shape, spacing, is_map):
    x, mask = 1 + rand(*shape), rand(*shape[2:], seed=1) < 0.2 * is_map
    h = 0.2 + rand(shape[0], 1, *(shape[2:] if is_map else (1, 1, 1)), seed=2)
    frame = prepare(x.to(device), 3, mask if is_map else None)
    output = smoothed(frame, x.to(device), (3, 3, 5), spacing, h.to(device))

    expected, places = x.clone(), torch.cartesian_prod(*map(torch.arange, shape[2:]))
    for place in itertools.product(*map(range, shape[2:])):
        steps = (places - torch.tensor(place)) / torch.tensor(spacing)
        is_near = ((steps % 1 == 0) & (steps.abs() <= torch.tensor([1, 1, 2]))).all(1)
        others, own = x.flatten(2)[..., is_near & ~mask.flatten()], x[(..., *place, None)]
        own_h = h.expand_as(x[:, :1])[(..., *place, None)]
        distances = (others - own).square().sum(1, keepdim=True) / shape[1] ** 0.5
        weights = torch.exp(-distances / own_h**2)
        if not mask[place]:
            expected[(..., *place)] = (weights * others).sum(-1) / weights.sum(-1)
    assert_close(output, expected, 1e-9)
