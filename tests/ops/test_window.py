"""The windowed op against the oracle, on every kernel that can run here."""

import math

import oracle
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import TOLERANCE, assert_close, rand

from torch_nlm import ops
from torch_nlm.backends.contract import Window


def make_window(
    size,
    *,
    batch=1,
    channels=1,
    guides=1,
    patch=(1, 3, 3),
    searches=((1, 5, 5),),
    aggregate=(1, 1, 1),
    gaussian=False,
    decay_map=False,
    masked=False,
    seed=0,
):
    padded = [n + side - 1 for n, side in zip(size, patch, strict=True)]
    taps = [[0.8 ** abs(i - side // 2) if gaussian else 1.0 for i in range(side)] for side in patch]
    decay = rand(batch, len(searches), *(size if decay_map else (1, 1, 1)), seed=seed + 2) + 0.5
    return Window(
        rand(batch, channels, *size, seed=seed),
        rand(batch, guides, *padded, seed=seed + 1),
        decay * 8 / (guides * math.prod(patch)),
        (rand(batch, 1, *size, seed=seed + 3) > 0.2).double() if masked else None,
        patch,
        taps,
        searches,
        aggregate,
    )


def moved(window, device, dtype):
    tensors = [None if t is None else t.detach().to(device, dtype) for t in window[:4]]
    return Window(*tensors, *window[4:])


def expected_sums(window):
    """differences, weight and largest, shaped as the op's."""
    size, rows = window.values.shape[2:], []
    z, y, x = (torch.tensor(axis, dtype=torch.float64) for axis in window.taps)
    scale = (z[:, None, None] * y[:, None] * x).flatten().sqrt()
    for b, values in enumerate(window.values.flatten(2)):
        features = (oracle.patches(window.guide[b], window.patch, padded=True) * scale).flatten(1)
        valid = None if window.valid is None else window.valid[b] > 0
        for decay, search in zip(window.decay[b], window.searches, strict=True):
            w, index = oracle.pair_weights(features, size, search, decay, valid, window.aggregate)
            differences = (w * (values[:, index] - values[..., None])).sum(-1)
            rows.append((differences, w.sum(1)[None], w.max(1).values[None]))
    shape = (*window.decay.shape[:2], -1, *size)
    return [torch.stack(part).view(shape) for part in zip(*rows, strict=True)]


def check_forward_and_backward(window, device, dtype, largest=True, learn_decay=True):
    def results(w, compute):
        inputs = [t.requires_grad_() for t in w[: 2 + learn_decay]]
        outputs = compute(w)[: 2 + largest]
        loss = sum((t * rand(*t.shape, seed=i).to(t)).sum() for i, t in enumerate(outputs))
        return [*outputs, *torch.autograd.grad(loss, inputs)]

    actual = results(moved(window, device, dtype), lambda w: ops.window_sums(w, largest=largest))
    for got, want in zip(actual, results(window, expected_sums), strict=True):
        assert_close(got, want, TOLERANCE[dtype] * max(1, float(want.detach().abs().max())))


def odd(most):
    return st.integers(0, most // 2).map(lambda r: 2 * r + 1)


@st.composite
def windows(draw):
    deep = draw(st.booleans())

    def sides(most):
        return (draw(odd(3)) if deep else 1, draw(odd(3 if deep else most)), draw(odd(most)))

    return make_window(
        (
            draw(st.integers(1, 4 if deep else 1)),
            draw(st.integers(1, 6 if deep else 20)),
            draw(st.integers(1, 40)),
        ),
        batch=draw(st.integers(1, 2)),
        channels=draw(st.integers(1, 5)),
        guides=draw(st.integers(1, 4)),
        patch=sides(11) if draw(st.integers(0, 3)) else (1, 1, 1),
        searches=[sides(7) for _ in range(draw(st.integers(1, 3)))],
        aggregate=sides(5) if draw(st.booleans()) else (1, 1, 1),
        gaussian=draw(st.booleans()),
        decay_map=draw(st.booleans()),
        masked=draw(st.booleans()),
        seed=draw(st.integers(0, 1000)),
    )


@given(window=windows(), learn_decay=st.booleans())
def test_any_window_matches_the_oracle(kernel, dtype, window, learn_decay):
    # In float32 two weights can tie for the largest where in float64 they don't.
    largest = window.aggregate == (1, 1, 1) and dtype == torch.float64
    check_forward_and_backward(window, kernel, dtype, largest, learn_decay)


@pytest.mark.parametrize(
    ("size", "options"),
    [
        ((1, 2, 545), {"patch": (1, 7, 7), "searches": [(1, 3, 25)]}),
        ((1, 273, 3), {"aggregate": (1, 3, 3), "searches": [(1, 7, 3)]}),
        ((1, 37, 65), {"patch": (1, 1, 1), "guides": 6, "channels": 3}),
        ((1, 35, 34), {"patch": (1, 9, 5), "guides": 3, "decay_map": True, "masked": True}),
        ((34, 4, 5), {"patch": (3, 3, 3), "searches": [(5, 3, 3)], "aggregate": (3, 1, 3)}),
        ((1, 5, 6), {"patch": (1, 63, 3), "searches": [(1, 3, 3)]}),
        ((1, 5, 6), {"patch": (1, 1, 3), "aggregate": (1, 3, 63), "searches": [(1, 3, 3)]}),
        ((1, 3, 40), {"searches": [(1, 9, 99)]}),
        ((1, 9, 9), {"searches": [(1, s, s) for s in (3, 5, 1, 7, 3, 5, 3, 7)]}),
    ],
)
def test_sizes_that_cross_tile_edges(kernel, size, options):
    check_forward_and_backward(make_window(size, **options), kernel, torch.float32, largest=False)


def test_the_largest_weight_and_its_offset(kernel, dtype):
    window = make_window((1, 9, 20), searches=[(1, 3, 5), (1, 5, 3)], aggregate=(1, 3, 3))
    sums = ops.window_sums(moved(window, kernel, dtype), largest=True)
    assert_close(sums.largest, expected_sums(window)[2], TOLERANCE[dtype])
    flat = window._replace(guide=window.guide * 0, aggregate=(1, 1, 1))
    tied = ops.window_sums(moved(flat, kernel, dtype), largest=True)
    assert tied.nearest[0, :, 0, 0, 4, 4].tolist() == [0, 0]
    assert tied.nearest[0, :, 0, 0, 0, 0].tolist() == [8, 8]


def test_one_huge_guide_value_leaves_no_residue(kernel):
    window = make_window((1, 30, 40), patch=(1, 7, 7))
    window.guide[0, 0, 0, 5, 5] = 1e25
    check_forward_and_backward(window, kernel, torch.float32, largest=False)


def test_gradcheck(device):
    window = moved(
        make_window((1, 4, 5), channels=2, searches=[(1, 3, 3), (1, 5, 3)]), device, torch.float64
    )
    inputs = [t.requires_grad_() for t in window[:3]]

    def sums(*tensors):
        return ops.window_sums(Window(*tensors, *window[3:]), largest=True)[:3]

    assert torch.autograd.gradcheck(sums, inputs, fast_mode=True)


def test_opcheck(device):
    window = moved(make_window((1, 5, 6), channels=2, guides=2), device, torch.float32)
    sizes = ([1, 3, 3], [1.0] * 7, [1, 5, 5], [1, 1, 1])
    plane = window.values[:, :1]
    backward = (*window[:4], *sizes, window.values, plane, None, None, False)
    checks = torch.library.opcheck(torch.ops.torch_nlm.window_sums_backward.default, backward)
    forward = (*(t.requires_grad_() for t in window[:3]), None, *sizes, True, True, None)
    checks |= torch.library.opcheck(torch.ops.torch_nlm.window_sums.default, forward)
    assert set(checks.values()) == {"SUCCESS"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"guide": rand(1, 1, 1, 6, 6)}, "guide must have shape"),
        ({"decay": rand(1, 1, 1, 1, 1).float()}, "decay must have shape, dtype"),
        ({"valid": rand(1, 1, 1, 5, 5)}, "valid must have shape"),
        ({"values": rand(1, 1, 1, 5, 6).half()}, "values must be float32 or float64"),
        ({"searches": [(1, 4, 5)]}, "search must be three odd sides"),
        ({"searches": [(1, 3, 3)] * 9}, "searches must hold 1 to 8"),
        ({"aggregate": (1, 65, 1)}, "aggregate must be three odd sides from 1 to 63"),
        ({"taps": [[1.0], [1.0] * 3, [0.5, 1.0, 0.2]]}, "taps must be symmetric"),
    ],
)
def test_nothing_misshapen_reaches_a_kernel(change, message):
    with pytest.raises(ValueError, match=message):
        ops.window_sums(make_window((1, 5, 6))._replace(**change))
