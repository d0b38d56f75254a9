"""Corner maps and corner-aware weights."""

import oracle
import pytest
import torch
from support import assert_close, noisy

import torch_nlm as nlm
from torch_nlm import functional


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
    corners = functional.corner_map(square.to(device), 0.05)[0].cpu()
    guide = torch.cat([square, 3**0.5 * corners])
    expected = oracle.nlm(square, 3, 5, 0.2 / 2**0.5, guide=guide)
    assert_close(nlm.CornerNLM.small(3.0, h=0.2)(square.to(device), 0.05), expected, 1e-9)
    assert torch.equal(
        nlm.CornerNLM(5, 7, 0.0)(square.to(device)), nlm.NLM(5, 7)(square.to(device))
    )
