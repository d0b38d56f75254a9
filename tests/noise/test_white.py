"""The estimates of white noise."""

import pytest
import torch
from support import noisy, phantom, photo, randn

import torch_nlm as nlm


@pytest.fixture(params=["eigen", "wavelet"])
def estimate(request):
    return lambda x, **options: nlm.estimate_sigma(x, method=request.param, **options)


def test_each_image_and_channel_gets_its_own(estimate, device):
    sigma = torch.tensor([[0.04, 0.08, 0.2], [0.1, 0.1, 0.05]]).view(2, 3, 1, 1)
    x = (photo("astronaut", 160) + sigma * randn(2, 3, 160, 160)).to(device)
    torch.testing.assert_close(estimate(x).cpu(), sigma, rtol=0.08, atol=0)
    assert estimate(x[0]).shape == (3, 1, 1)
    assert estimate(x[0, 0]).shape == (1, 1)
    assert estimate(x[:0]).shape == (0, 3, 1, 1)


@pytest.mark.parametrize("background", [0.0, 1.0, 0.45, torch.nan])
def test_a_background_is_left_out(estimate, background):
    x = noisy(0.25 + photo(size=200) / 2, 0.05)
    y, z = torch.meshgrid(*[torch.linspace(-1, 1, 200)] * 2, indexing="ij")
    x[:, y**2 + z**2 > 0.38] = background
    assert estimate(x).item() == pytest.approx(0.05, rel=0.1)


def test_a_masked_region_is_left_out(estimate):
    x = noisy(photo(size=128), 0.05)
    x[:, :80] *= 0.01
    assert estimate(x, mask=(torch.arange(128) < 80)[:, None]).item() == pytest.approx(
        0.05, rel=0.1
    )


def test_no_noise_gives_zero(estimate):
    ramp = torch.arange(64.0).expand(64, 64)
    disc = ((ramp - 30) ** 2 + (ramp.T - 33) ** 2 < 400).float()
    blocks = randn(8, 8).repeat_interleave(4, 0).repeat_interleave(4, 1)
    for x in (torch.ones(40, 40), ramp, torch.ones(1, 1), (ramp > 20).float(), disc, blocks):
        assert estimate(x).item() < 1e-4


def test_sparse_photons_are_noise(estimate):
    counts = torch.poisson(torch.full((128, 128), 0.3), generator=torch.Generator().manual_seed(0))
    assert estimate(counts).item() == pytest.approx(0.3**0.5, rel=0.25)


def test_flips_scales_and_shifts_change_nothing(estimate):
    x = noisy(photo(size=200), 0.05).double()
    for changed in (x.flip(1), x.mT, x + 1000, -x):
        assert estimate(changed).item() == pytest.approx(estimate(x).item(), rel=1e-6)


@pytest.mark.parametrize("shape", [(1, 3000), (32, 32), (12, 12), (3, 500)], ids=str)
def test_small_and_thin_images(estimate, shape):
    assert estimate(randn(20, 1, *shape)).mean().item() == pytest.approx(1, rel=0.08)


def test_volumes(estimate):
    assert estimate(noisy(phantom(96), 0.05), spatial_dims=3).item() == pytest.approx(
        0.05, rel=0.08
    )


def test_a_noise_map_follows_the_level_and_pays():
    clean = photo(size=192)
    sigma = torch.linspace(0.02, 0.2, 192).expand(1, 192, 192)
    x = clean + sigma * randn(1, 192, 192)
    found = nlm.estimate_noise_map(x)
    assert (found / sigma).log().abs().mean() < 0.1
    errors = [
        (nlm.denoise(x, given, noise="gaussian") - clean).square().mean() for given in (found, None)
    ]
    assert errors[0] < 0.8 * errors[1]
