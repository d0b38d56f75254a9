"""Halving and enlarging, against their weights written out."""

import pytest
import torch
from support import assert_close, rand

from torch_nlm.core.resizing import enlarged, halved


def tent(outputs, inputs, step, width):
    distance = ((torch.arange(outputs)[:, None] + 0.5) * step - torch.arange(inputs) - 0.5).abs()
    weights = (1 - distance.double() / width).clamp_min(0)
    return weights / weights.sum(1, keepdim=True)


def halving(length):
    half = (length + 1) // 2
    last_twice = torch.eye(length).double()[torch.arange(2 * half).clamp_max(length - 1)]
    return tent(half, 2 * half, 2, 2) @ last_twice


@pytest.mark.parametrize("height", [1, 2, 7, 40])
@pytest.mark.parametrize("width", [1, 2, 3, 12])
def test_any_size(height, width):
    x = rand(2, 3, 2, height, width)
    small = halved(x)
    assert_close(small, halving(height) @ x @ halving(width).T, 1e-12)
    down, across = (tent(n, (n + 1) // 2, 0.5, 1) for n in (height, width))
    assert_close(enlarged(small, x), down @ small @ across.T, 1e-12)
