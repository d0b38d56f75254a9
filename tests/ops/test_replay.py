"""Replayed calls, against the same calls before any recording."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from support import noisy, photo, rand, with_camera_noise

import torch_nlm as nlm
from torch_nlm import ops
from torch_nlm.noise import features
from torch_nlm.ops import replay


def crops(channels, count=4):
    """Each has another scene, and another kind or level of noise."""
    scenes = [photo("astronaut", 32, 40 * at, 200)[:channels] for at in range(count)]
    return [with_camera_noise(x) if at % 2 else noisy(x, at / 30) for at, x in enumerate(scenes)]


@pytest.mark.parametrize(
    ("channels", "options"),
    [
        (1, {}),
        (3, {}),
        (3, {"mask": rand(32, 32) < 0.1}),
        (3, {"noise": "gaussian"}),
        (3, {"spatial_dims": 3}),
        (3, {"quality": "balanced"}),
    ],
    ids=["grey", "colour", "masked", "gaussian", "volume", "balanced"],
)
def test_a_replay_gives_the_same_bits(monkeypatch, dtype, channels, options):
    def results():
        return [nlm.denoise(x.to(dtype), **{"quality": "fast"} | options) for x in crops(channels)]

    with nlm.backend("cpu"):
        monkeypatch.setattr(replay, "_CALLS_BEFORE", 10**9)
        expected = results()
        monkeypatch.setattr(replay, "_CALLS_BEFORE", 0)
        first = results()
        with mock.patch.object(features, "describe", side_effect=AssertionError("not replayed")):
            second = results()
    assert all(map(torch.equal, first + second, 2 * expected))


@pytest.fixture
def scaled():
    @ops.replayed
    def function(x, factor):
        function.runs += 1
        return {"total": torch.zeros_like(x).add_(x).mul_(factor).cumsum(0), "view": x[1:]}

    function.runs = 0
    return function


def test_results_are_the_callers_own(scaled):
    inputs = [rand(5, seed=at) for at in range(20)]
    results = [scaled(x, 2) for x in inputs]
    assert scaled.runs == replay._CALLS_BEFORE + 2
    for x, result in zip(inputs, results, strict=True):
        assert torch.equal(result["total"], (2 * x).cumsum(0))
        assert torch.equal(result["view"], x[1:]) and not result["total"].is_inference()


def test_other_constants_and_gradients_are_not_served_by_a_recording(scaled):
    x = torch.ones(3)
    for _ in range(20):
        scaled(x, 2)
    assert scaled(x, 3)["total"].tolist() == [3, 6, 9]
    scaled(x.requires_grad_(), 2)["total"].sum().backward()
    assert x.grad.tolist() == [6, 4, 2]


def test_threads_do_not_share_a_recordings_memory(scaled):
    inputs = [torch.full((9000,), float(at)) for at in range(400)]
    with ThreadPoolExecutor(4) as pool:
        totals = list(pool.map(lambda x: scaled(x, 1)["total"][:1000], inputs))
    assert all(torch.equal(each, at * torch.arange(1.0, 1001)) for at, each in enumerate(totals))


def test_shapes_that_do_not_recur_are_not_recorded(scaled):
    for length in 20 * list(range(2, 12)):
        scaled(torch.ones(length), 2)
    assert scaled.runs == 200


@pytest.mark.parametrize("read", [bool, float, torch.Tensor.tolist, lambda x: x.numpy().item()])
def test_a_function_that_branches_on_values_is_replayed_along_each_branch(read):
    @ops.replayed
    def function(x):
        shared = x + 1
        if read(x.sum().sign().clamp_min(0)):
            return shared.mul_(2) if x[0] > 0.5 else shared * 3
        return shared[x > -0.5].sum() if x[0] < -0.5 else -shared

    for seed in range(200):
        x = 2 * rand(4, seed=seed) - 1
        assert torch.equal(function(x), function.__wrapped__(x))


def test_a_replayed_call_still_leaves_out_nan_and_takes_integers():
    module, x = nlm.Denoise("fast"), crops(3)[1]
    with_nan = x.masked_fill(rand(32, 32) < 0.02, torch.nan)
    for each in (with_nan, x, (255 * x).clamp(0, 255).byte()):
        first, *later = (module(each) for _ in range(replay._CALLS_BEFORE + 3))
        torch.testing.assert_close(later[-1], first, rtol=0, atol=0, equal_nan=True)
    assert module(with_nan).isnan().equal(with_nan.isnan())
