"""Functions that run as one kernel, against NumPy."""

import math

import numpy as np
import pytest
import torch
from support import assert_close, rand

from torch_nlm import backends, ops


@ops.pointwise
def every_operation(x, y, table, scale):
    a, b, c = table
    smooth = (x - y).abs().sqrt() * scale + (x / (2 + y)).exp() - (1 + a * x).log()
    chosen = torch.where((x < y) | ~(x >= b), torch.maximum(x, c), torch.minimum(-y, a))
    chosen = chosen.clamp(-np.inf, np.inf)
    return smooth, ops.stacked([chosen, (x == y) & (y <= c), torch.lerp(a, x, y).sigmoid(), a], 1)


def by_numpy(x, y, table, scale):
    a, b, c = np.moveaxis(table, -1, 0)[..., None, None]
    smooth = np.sqrt(np.abs(x - y)) * scale + np.exp(x / (2 + y)) - np.log(1 + a * x)
    chosen = np.where((x < y) | (x < b), np.maximum(x, c), np.minimum(-y, a))
    parts = [chosen, (x == y) & (y <= c), 1 / (1 + np.exp(-a - (x - a) * y)), a]
    return smooth, np.stack(np.broadcast_arrays(*parts), 1)


SIZES = [(2, 3, 5, 7), (1, 1, 1, 1), (2, 1, 3, 1100), (1, 2, 64, 32), (3, 2, 300, 1)]


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_every_operation_on_any_layout(search_kernel, dtype, size):
    """In 64ths, so that comparisons come out alike in both types, and some are ties."""

    def drawn(*shape, seed):
        return ((64 * rand(*shape, seed=seed)).round() / 64).to(search_kernel, dtype)

    batch, channels, height, width = size
    x = drawn(batch, channels, height + 2, width + 1, seed=1)[:, :, 1:-1, 1:]
    y, table = drawn(batch, 1, width, height, seed=2).mT, drawn(batch, channels, 3, seed=3)
    expected = by_numpy(*(each.cpu().double().numpy() for each in (x, y, table)), 1.5)
    for actual, wanted in zip(every_operation(x, y, ops.rows(table), 1.5), expected, strict=True):
        assert actual.dtype == dtype
        assert_close(actual, torch.from_numpy(wanted), 1e-6 if dtype == torch.float32 else 1e-14)


@ops.pointwise
def elementary(x):
    return x.exp(), x.log(), x.clamp_min(0), x.clamp_max(0), torch.minimum(x.abs(), x)


def test_the_whole_range_and_what_lies_beyond_it(search_kernel, dtype):
    special = torch.tensor([0, 1, -1, 88.7, 200, -800, 800, math.inf, -math.inf, math.nan])
    x = torch.cat([special, torch.linspace(-87, 88, 701), torch.logspace(-37, 38, 701)]).to(dtype)
    values = x.numpy()
    with np.errstate(all="ignore"):
        expected = np.exp(values), np.log(values), values.clip(0), values.clip(None, 0), values
    for actual, wanted in zip(elementary(x.to(search_kernel)), expected, strict=True):
        np.testing.assert_allclose(actual.cpu(), wanted, rtol=4 * torch.finfo(dtype).eps)


def test_a_choice_gives_either_way_whatever_the_other_holds(search_kernel):
    @ops.pointwise
    def chosen(x, y, limit):
        shared = x * y
        return torch.where(x > limit, (x - limit).log() + shared, shared - y)

    x, y, limit = rand(3, 70), rand(3, 70, seed=1), torch.tensor([-1, 0.5, 2]).double()
    expected = torch.where(x > limit[:, None], (x - limit[:, None]).log() + x * y, x * y - y)
    assert_close(chosen(*(each.to(search_kernel) for each in (x, y, limit))), expected, 1e-12)


def test_windows_of_a_picture_are_rows(search_kernel):
    @ops.pointwise
    def weighed(window, weights):
        return sum(pixel * weight for pixel, weight in zip(window, weights, strict=True))

    x, weights = rand(2, 1, 9, 40).to(search_kernel), rand(1, 2, 3, seed=1).to(search_kernel)
    actual = weighed(ops.rows(x.unfold(2, 2, 1).unfold(3, 3, 1), 4, 5), ops.rows(weights, 1, 2))
    assert_close(actual, torch.conv2d(x, weights[None]), 1e-12)


def test_it_is_one_call_of_the_backend_unless_a_derivative_is_wanted(monkeypatch):
    cpu, calls = backends.select(torch.device("cpu")), []
    evaluate = cpu.evaluate
    monkeypatch.setattr(cpu, "evaluate", lambda *given: calls.append(1) or evaluate(*given))
    x = 1 + rand(2, 3)
    elementary(x)
    assert len(calls) == 1
    assert_close(torch.func.jvp(elementary, (x,), (x,))[1][0], x * x.exp(), 1e-12)
    assert_close(torch.vmap(elementary)(x)[1], x.log(), 1e-12)
    assert elementary(x[:0])[0].shape == (0, 3)
    (gradient,) = torch.autograd.grad(elementary(x.requires_grad_())[1].sum(), x)
    assert_close(gradient, 1 / x, 1e-12)
    assert len(calls) == 1


def test_a_branch_on_the_values_is_refused():
    with pytest.raises(TypeError, match="can't branch"):
        ops.pointwise(lambda x: x if x > 0 else -x)(rand(3))


ONE = torch.ones(())
OUTSIDE = {
    r"\.sum": lambda x: x.sum(),
    r"torch\.tanh": torch.tanh,
    "with keywords": lambda x: torch.clamp(x, min=0),
    r"\*\*": lambda x: x**2,
    "!=": lambda x: x != 0,
    "indexing": lambda x: x[0],
    "isn't one of its arguments": lambda x: x * ONE,
}


@pytest.mark.parametrize("message", OUTSIDE)
def test_the_rest_of_torch_is_refused_with_what_is_allowed(message):
    with pytest.raises(TypeError, match=f"can't use .*{message}.*It may use"):
        ops.pointwise(OUTSIDE[message])(rand(3))
