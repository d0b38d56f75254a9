"""Values and levels at the far ends of their types."""

import pytest
import torch
from support import DENOISERS, noisy, photo, psnr

import torch_nlm as nlm

CLEAN = photo(size=64)
X = noisy(CLEAN, 0.05)


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
@pytest.mark.parametrize("value", [1e6, -1e9, 1e12, 3e38])
@pytest.mark.parametrize("side", [1, 3])
def test_a_few_very_bright_pixels_do_not_stop_the_rest(device, quality, value, side):
    x, rest = X.clone().to(device), (..., slice(20, None), slice(20, None))
    expected = psnr(nlm.denoise(x, quality=quality)[rest], CLEAN[rest])
    x[:, :side, :side] = value
    assert psnr(nlm.denoise(x, quality=quality)[rest], CLEAN[rest]) > expected - 1


@pytest.mark.parametrize("name", DENOISERS)
@pytest.mark.parametrize("sigma", [1e20, 1e300])
def test_a_huge_sigma_gives_a_result_of_the_inputs_size(device, name, sigma):
    output = DENOISERS[name]()(X[:, :24, :24].to(device), sigma)
    assert X.min() - 0.5 < output.min() <= output.max() < X.max() + 0.5


@pytest.mark.parametrize("name", ["NLM", "fast"])
@pytest.mark.parametrize("offset", [2**60 + 1, -(2**63) + 2000, 2**63 - 2000])
def test_int64_keeps_its_last_bits_where_nothing_is_changed(name, offset):
    x, module = (1000 * X).long() + offset, DENOISERS[name]()
    mask = torch.arange(64).expand(64, 64) < 5
    output = module(x, mask=mask)
    assert torch.equal(output[:, mask], x[:, mask])
    assert (output - x).abs().max() < 2**12
    assert torch.equal(module(x, 0), x)


def test_uint64_is_refused_with_the_way_out():
    with pytest.raises(TypeError, match=r"can't be uint64.*convert it to int64"):
        nlm.denoise(torch.zeros(8, 8, dtype=torch.uint64))
