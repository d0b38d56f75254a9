"""The James-Stein centre weights against the oracle."""

import oracle
import pytest
import torch
from support import assert_close, rand

import torch_nlm as nlm


@pytest.mark.parametrize(("block", "cap"), [(None, 1.0), (5, 1.0), ((3, 21), 0.3)])
def test_james_stein(device, block, cap):
    x = rand(2, 9, 11)
    center = nlm.JSCenterWeight() if block is None else nlm.LJSCenterWeight(block, cap)
    estimate = oracle.nlm(x, 3, 5, 0.3, center="zero")
    expected = oracle.james_stein(x, estimate, 0.25, block, cap)
    x, estimate = x.to(device), estimate.to(device)
    assert_close(nlm.NLM(3, 5, h=0.3, center=center)(x, 0.25), expected, 1e-9)
    assert_close(center(x, estimate, 0.25), expected, 1e-9)
    assert_close(torch.lerp(estimate, x, center.weight(x, estimate, 0.25)), expected, 1e-9)
