"""The variance law and its transform, against numerical integration."""

import numpy as np
import pytest
import scipy.integrate
import torch
from support import assert_close, rand

from torch_nlm import ops
from torch_nlm.noise import level_function
from torch_nlm.noise.level_function import NoiseLevelFunction

BRIGHTNESS = torch.tensor([[[0.0, 10, 20, 50, 90], [-40, -20, 0, 30, 60]]], dtype=torch.float64)
VARIANCE = torch.tensor([[[1.0, 4, 9, 9, 2], [8, 3, 1, 2, 7]]], dtype=torch.float64)
LAW = NoiseLevelFunction(BRIGHTNESS, VARIANCE)


def unstabilised(stable):
    return level_function.unstabilised(ops.rows(level_function.transform_of(LAW.knots())), stable)


def test_between_the_knots_it_is_their_lines(device):
    values = torch.lerp(BRIGHTNESS[..., :1], BRIGHTNESS[..., -1:], rand(1, 2, 50))
    actual = NoiseLevelFunction(*(part.to(device) for part in LAW)).at(values.to(device))
    for c in range(2):
        expected = np.interp(values[0, c], BRIGHTNESS[0, c], VARIANCE[0, c])
        assert_close(actual[0, c], torch.tensor(expected), 1e-12)


def test_past_an_end_it_goes_on_only_if_it_rises():
    beyond = LAW.at(torch.tensor([[[-100.0, 200], [-60, 90]]], dtype=torch.float64))
    # As over the two outermost stretches: by 7 in 40, and by 6 in 60.
    assert beyond.flatten().tolist() == pytest.approx([1, 2, 8 + 3.5, 7 + 3], rel=1e-3)


def test_a_level_last_stretch_does_not_hide_the_rise_before_it():
    found = NoiseLevelFunction(
        100 * torch.arange(5.0).view(1, 1, 5), torch.tensor([[[1.0, 2, 3, 5, 5]]])
    )
    assert found.at(torch.tensor([[[1400.0]]])).item() == pytest.approx(15, rel=1e-3)


def test_the_transform_is_the_integral_of_one_over_the_deviation():
    values = torch.linspace(-80, 150, 23_001, dtype=torch.float64).expand(1, 2, -1)
    expected = scipy.integrate.cumulative_trapezoid(LAW.at(values).rsqrt(), values, initial=0)
    stable = LAW.stabilised(values)
    assert_close(stable - stable[..., :1], torch.tensor(expected), 1e-5)
    restored, deviation = unstabilised(stable)
    assert_close(restored, values, 1e-9)
    assert_close(deviation.square(), LAW.at(values), 1e-9)


def test_on_a_line_it_is_the_generalised_anscombe_transform():
    values, gain, offset = 200 * rand(1, 1, 99), 2.0, 9.0
    given = (torch.full((1, 1), each, dtype=torch.float64) for each in (gain, offset))
    line = level_function.linear_nlf(values, *given)
    assert [float(each) for each in line.line()] == pytest.approx([gain, offset], rel=1e-3)
    expected = 2 / gain * (gain * values + 3 / 8 * gain**2 + offset).sqrt()
    difference = line.for_counts().stabilised(values) - expected
    assert float(difference.max() - difference.min()) < 1e-4


def test_the_transform_has_the_gradient_of_its_values():
    values = (200 * rand(1, 2, 20) - 70).requires_grad_()
    assert torch.autograd.gradcheck(LAW.stabilised, values)
    assert torch.autograd.gradcheck(unstabilised, values)


def test_the_sag_is_how_far_each_knot_lies_under_its_neighbours_line(device):
    actual = NoiseLevelFunction(*(part.to(device) for part in LAW)).curvature()
    for c, (at, variance) in enumerate(zip(BRIGHTNESS[0], VARIANCE[0], strict=True)):
        lines = [np.interp(at[i], at[[i - 1, i + 1]], variance[[i - 1, i + 1]]) for i in (1, 2, 3)]
        expected = (torch.tensor(lines) / variance[1:-1] - 1).clamp_max(1).mean()
        assert_close(actual[0, c], expected, 1e-12)
    brightness = BRIGHTNESS.to(device)
    assert NoiseLevelFunction(brightness, 100 + 2 * brightness).curvature().abs().max() < 1e-12
