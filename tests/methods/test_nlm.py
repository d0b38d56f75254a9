"""Windowed NLM against the oracle."""

import oracle
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import TOLERANCE, assert_close, rand

import torch_nlm as nlm
from torch_nlm import functional

ODD = st.sampled_from([1, 3, 5, 7, 9])


@given(
    shape=st.tuples(st.integers(1, 4), st.integers(1, 12), st.sampled_from([1, 2, 7, 63, 64, 65])),
    patch=st.tuples(ODD, ODD),
    search=ODD,
    center=st.sampled_from(["one", "zero", "max", "stein"]),
    gaussian=st.booleans(),
    aggregation=st.sampled_from(["pixel", "patch"]),
)
def test_any_setting_matches_the_oracle(
    device, dtype, shape, patch, search, center, gaussian, aggregation
):
    x = rand(*shape)
    weights = "gaussian" if gaussian else "uniform"
    module = nlm.NLM(
        patch, search, h=0.3, center=center, patch_weights=weights, aggregation=aggregation
    )
    cover = patch if aggregation == "patch" else 1
    expected = oracle.nlm(
        x, patch, search, 0.3, center=center, sigma=0.1, gaussian=gaussian, aggregate=cover
    )
    assert_close(module(x.to(device, dtype), 0.1), expected, TOLERANCE[dtype])


@pytest.mark.parametrize("channels", [1, 2, 4, 31])
def test_an_edge_in_the_last_channel_only(device, channels):
    x = 0.05 * rand(1, channels, 10, 12)
    x[0, -1, :, 6:] += 1
    assert_close(nlm.NLM(3, 7, h=0.05)(x.float().to(device))[0], oracle.nlm(x[0], 3, 7, 0.05), 1e-4)


@pytest.mark.parametrize(("patch", "search"), [(3, 5), ((1, 5, 3), (5, 3, 7))])
def test_volumes(device, dtype, patch, search):
    x = rand(2, 5, 6, 9)
    actual = nlm.NLM(patch, search, h=0.3, spatial_dims=3)(x.to(device, dtype))
    assert_close(actual, oracle.nlm(x, patch, search, 0.3), TOLERANCE[dtype])


@pytest.mark.parametrize("tall", [False, True])
def test_the_far_end_of_a_long_image_is_as_accurate(device, tall):
    x = 100 + rand(1, 5, 40_000)
    module = nlm.NLM(5, 5, h=0.3, center=nlm.LJSCenterWeight(5))
    given = x.float().to(device)
    output = module(given.mT, 0.2).mT if tall else module(given, 0.2)
    end = x[..., -30:].float().double()
    expected = oracle.james_stein(end, oracle.nlm(end, 5, 5, 0.3, center="zero"), 0.2, 5)
    assert_close(output[..., -20:], expected[..., -20:], 1e-4)


def test_guide_map_and_mask(device):
    x, guide, h = rand(2, 9, 11), 5 * rand(3, 9, 11, seed=1), 1 + rand(1, 9, 11, seed=2)
    mask = rand(9, 11, seed=3) < 0.2
    actual = functional.nlm(
        x.to(device), patch_size=3, search_size=5, h=h, guide=guide.to(device), mask=mask
    )
    assert_close(actual, oracle.nlm(x, 3, 5, h, guide=guide, valid=~mask), 1e-9)


def test_h_per_channel_scales_each_channels_distance(device):
    x, h = rand(3, 8, 9), torch.tensor([0.2, 0.4, 0.9], dtype=torch.float64).view(3, 1, 1)
    expected = oracle.nlm(x, 3, 5, 1.0, guide=x / h)
    assert_close(nlm.NLM(3, 5, h=h)(x.to(device)), expected, 1e-9)
    assert_close(nlm.NLM(3, 5, strength=2.0)(x.to(device), h / 2), expected, 1e-9)
    assert_close(nlm.PCANLM(3, 5, 27, h=h)(x.to(device)), expected, 1e-9)


@pytest.mark.parametrize("h", [0.0, 1e-20, 1e-4])
def test_nothing_to_average_gives_the_input(device, dtype, h):
    x = rand(1, 9, 9).to(device, dtype).requires_grad_()
    output = nlm.NLM(3, 5, h=h, center="zero")(x)
    assert torch.equal(output, x)
    assert torch.equal(torch.autograd.grad(output.sum(), x)[0], torch.ones_like(x))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"center": "max"},
        {"center": "stein"},
        {"center": nlm.LJSCenterWeight(3)},
        {"aggregation": "patch"},
    ],
    ids=str,
)
@pytest.mark.parametrize("h_shape", [(), (2, 1, 1), (1, 5, 6)], ids=str)
def test_gradcheck_in_x_and_h(device, options, h_shape):
    x, h = rand(2, 5, 6).to(device).requires_grad_(), (0.3 + 0.1 * rand(*h_shape)).requires_grad_()
    basis = rand(4, 18, seed=4) - 0.5

    def both(x, h):
        return nlm.NLM(3, 5, h=h, **options)(x, 0.2), nlm.PCANLM(3, 3, basis=basis, h=h, **options)(
            x, 0.2
        )

    assert torch.autograd.gradcheck(both, (x, h), fast_mode=True)
