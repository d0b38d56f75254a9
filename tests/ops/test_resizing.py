"""Halving and enlarging, against their weights written out."""

import pytest
import torch
from support import TOLERANCE, assert_close, rand

from torch_nlm.methods.pyramid import enlarged, halved


def tent(outputs, inputs, step, width):
    distance = ((torch.arange(outputs)[:, None] + 0.5) * step - torch.arange(inputs) - 0.5).abs()
    weights = (1 - distance.double() / width).clamp_min(0)
    return weights / weights.sum(1, keepdim=True)


def halving(length):
    half = (length + 1) // 2
    last_twice = torch.eye(length).double()[torch.arange(2 * half).clamp_max(length - 1)]
    return tent(half, 2 * half, 2, 2) @ last_twice


def enlarging(length):
    return tent(length, (length + 1) // 2, 0.5, 1)


@pytest.mark.parametrize("height", [1, 2, 7, 40])
@pytest.mark.parametrize("width", [1, 2, 3, 70])
def test_any_size(kernel, dtype, height, width):
    x = rand(2, 3, 2, height, width)
    given, expected = x.to(kernel, dtype), halving(height) @ x @ halving(width).T
    assert_close(halved(given), expected, TOLERANCE[dtype])
    larger = enlarging(height) @ expected @ enlarging(width).T
    assert_close(enlarged(expected.to(given), given), larger, TOLERANCE[dtype])
