"""Each noise model on simulated noise of its kind."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from support import assert_close, noisy, phantom, photo, psnr, randn

import torch_nlm as nlm
from torch_nlm.noise import PoissonGaussian


@pytest.fixture(scope="module")
def clean():
    return photo("camera", 256, 20, 120)


def photons(clean, gain, read_noise=0.0):
    counts = torch.poisson(clean / gain, generator=torch.Generator().manual_seed(0))
    return noisy(gain * counts, read_noise)


def blurred_noise(shape, blur):
    noise = torch.tensor(scipy.ndimage.gaussian_filter(randn(*shape), blur, axes=(-2, -1)))
    return noise / noise.std()


def rician(clean, sigma):
    return torch.hypot(noisy(clean, sigma), sigma * randn(*clean.shape, seed=1))


@pytest.mark.parametrize("name", ["camera", "grass", "gravel", "brick", "astronaut"])
@pytest.mark.parametrize("sigma", [5, 25])
def test_white_noise_on_any_texture_is_found_white(name, sigma):
    x = noisy(photo(name, 256), sigma / 255)
    result = nlm.Denoise("fast").analyze(x)
    assert result.noise[0].kind == "gaussian"
    assert torch.equal(result.output, nlm.denoise(x, quality="fast", noise="gaussian"))


def test_poisson_gaussian_is_found_and_measured(clean, device):
    x = photons(clean, 0.02, 0.02).to(device)
    result = nlm.Denoise("fast").analyze(x)
    (found,) = result.noise
    assert found.kind == "poisson-gaussian"
    assert found.gain[0] == pytest.approx(0.02, rel=0.15)
    assert found.offset[0] == pytest.approx(0.02**2, abs=4e-4)
    assert (
        psnr(result.output, clean)
        > psnr(nlm.denoise(x, quality="fast", noise="gaussian"), clean) + 0.5
    )
    assert result.psnr().item() == pytest.approx(psnr(result.output, clean), abs=1.5)


@pytest.mark.parametrize(
    "model", [PoissonGaussian(0.02), PoissonGaussian(read_noise=0.02), PoissonGaussian(0.02, 0.02)]
)
def test_known_parameters_are_used(clean, model):
    (found,) = nlm.Denoise("fast", noise=model).analyze(photons(clean, 0.02, 0.02)).noise
    assert found.gain[0] == pytest.approx(0.02, rel=1e-6 if model.gain else 0.1)
    assert found.offset[0] == pytest.approx(4e-4, rel=1e-6 if model.read_noise else 0.8)


@pytest.mark.parametrize("count", [0.5, 2.0, 20.0])
def test_the_inverse_is_unbiased_at_low_counts(count):
    x = photons(torch.full((128, 128), count), 1.0)
    assert nlm.denoise(x, noise=PoissonGaussian(1.0, 0.0)).mean().item() == pytest.approx(
        count, rel=0.04
    )


@pytest.mark.parametrize("blur", [0.6, 1.0])
def test_correlated_noise_is_found_and_removed(clean, blur):
    x = clean + 0.04 * blurred_noise(clean.shape, blur)
    result = nlm.Denoise().analyze(x)
    assert result.noise[0].kind == "correlated"
    assert result.noise[0].sigma[0] == pytest.approx(0.04, rel=0.3)
    assert psnr(result.output, clean) > psnr(x, clean) + 3
    assert psnr(result.output, clean) > psnr(nlm.denoise(x, noise="gaussian"), clean) + 2


def test_noise_that_the_channels_share():
    clean = photo("astronaut", 192)
    x = clean + 0.05 * randn(1, 192, 192)
    assert psnr(nlm.denoise(x), clean) > psnr(x, clean) + 5


def test_both_kinds_at_once(clean):
    x = clean + (0.004 * clean).sqrt() * blurred_noise(clean.shape, 0.6)
    result = nlm.Denoise("fast").analyze(x)
    assert result.noise[0].kind == "poisson-gaussian+correlated"
    assert psnr(result.output, clean) > psnr(x, clean) + 3.5


def test_the_photon_model_does_not_take_correlated_noise_for_white(clean):
    x = clean + (0.004 * clean).sqrt() * blurred_noise(clean.shape, 0.8)
    result = nlm.Denoise("fast", noise="poisson-gaussian").analyze(x)
    assert result.noise[0].kind == "poisson-gaussian+correlated"
    assert psnr(result.output, clean) > psnr(nlm.denoise(x, quality="fast"), clean) - 0.3


def test_each_image_of_a_batch_gets_its_own_model(clean):
    batch = torch.stack(
        [photons(clean, 0.02), noisy(clean, 0.05), clean + 0.04 * blurred_noise(clean.shape, 0.7)]
    )
    module = nlm.Denoise("fast")
    result = module.analyze(batch[[1, 0, 2, 1]])
    assert [found.kind for found in result.noise] == [
        "gaussian",
        "poisson-gaussian",
        "correlated",
        "gaussian",
    ]
    assert_close(result.output, torch.stack([module(batch[i]) for i in (1, 0, 2, 1)]), 1e-4)


def test_a_given_sigma_means_white_noise(clean):
    x = photons(clean, 0.02)
    assert nlm.Denoise("fast", noise="correlated").analyze(x, 0.1).noise[0].kind == "gaussian"


def test_clipping_leaves_no_grey_blacks_or_whites():
    clean = torch.full((96, 96), 0.5)
    clean[:32], clean[64:] = 0.03, 0.97
    result = nlm.Denoise().analyze(noisy(clean, 0.1).clamp(0, 1))
    assert result.noise[0].clipped
    assert result.output[4:28].mean().item() == pytest.approx(
        0.03, abs=0.008
    )  # clipped, it is 0.057
    assert result.output[68:92].mean().item() == pytest.approx(0.97, abs=0.008)


@pytest.mark.parametrize("given", [None, 0.1])
def test_rician_bias_is_removed(device, given):
    clean = phantom(32)
    x = rician(clean, 0.1).to(device)
    result = nlm.Denoise("fast", noise="rician", spatial_dims=3).analyze(x, given)
    assert result.noise[0].kind == "rician"
    assert result.sigma.item() == pytest.approx(0.1, rel=0.06)
    assert result.output.cpu()[clean == 0].mean() < 0.02  # the magnitude's mean there is 0.125
    assert (
        psnr(result.output, clean) > psnr(nlm.denoise(x, quality="fast", spatial_dims=3), clean) + 5
    )


@pytest.mark.parametrize(
    "module",
    [nlm.PCANLM(5, 11, 6), nlm.SureLET.heuristic(3), torch.nn.AvgPool2d(3, 1, 1)],
    ids=["PCANLM", "SureLET", "blur"],
)
def test_any_module_works_with_any_model(clean, module):
    cases = {
        "poisson-gaussian": photons(clean, 0.03),
        "correlated": clean + 0.08 * blurred_noise(clean.shape, 0.6),
        "rician": rician(clean, 0.1),
    }
    for model, x in cases.items():
        x.requires_grad_()
        output = nlm.WithNoise(module, model)(x)
        assert psnr(output, clean) > psnr(x, clean) + 1.5
        assert torch.autograd.grad(output.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("model", ["auto", "poisson-gaussian", "correlated", "rician"])
def test_constant_tiny_and_masked_images(model):
    module = nlm.Denoise("fast", noise=model)
    for x in (
        torch.full((64, 64), 0.3),
        torch.zeros(3, 64, 64),
        torch.ones(1, 1),
        torch.full((64, 64), torch.nan),
    ):
        torch.testing.assert_close(module.analyze(x).output, x, equal_nan=True)


@pytest.mark.parametrize("found", [0.2, 0.5])
def test_true_zeros_are_not_taken_for_clipping(found):
    """A render with one path for each pixel, of which this share finds the light."""
    rng = np.random.default_rng(0)
    bounced = (rng.random((160, 160)) < found) * rng.gamma(3, 0.1, (160, 160))
    x = torch.tensor(bounced + 0.6 * (np.arange(160) >= 100)).float()
    shadow = nlm.denoise(x)[:, :90]
    assert shadow.mean().item() == pytest.approx(0.3 * found, rel=0.05)
    assert shadow.std() < x[:, :90].std() / 2


@pytest.mark.parametrize("sigma", [6.0, 12.0, 24.0])
def test_too_high_a_sigma_takes_no_light_from_clipped_shadows(sigma):
    clean = torch.where(torch.arange(128) < 64, 7.0, 90.0).expand(128, 128)
    output = nlm.denoise(noisy(clean, 6).round().clamp_min(0), sigma)
    assert output[:, :56].mean().item() == pytest.approx(7, rel=0.05)
