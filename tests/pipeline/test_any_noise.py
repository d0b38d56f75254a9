"""Noise that has no name of its own, faint scenes that a blur serves well, and small textures."""

import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage, signal
from support import assert_close, photo, psnr, rand

import torch_nlm as nlm
from torch_nlm.core import tiling
from torch_nlm.core.inputs import prepare
from torch_nlm.pipeline.transforms.linear import LinearFilter


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def cloud(rng, shape, width):
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width)
    return field / field.std()


def carried_over(rng, shape, fraction, axis):
    """Noise of which each pixel hands a fraction on to the next."""
    noise = signal.lfilter([1], [1, -fraction], rng.standard_normal(shape), axis=axis)
    return noise / noise.std()


def error(output, clean):
    """Return the mean square error in dB."""
    return 10 * np.log10(np.mean((output - clean) ** 2))


def behind_the_best_blur(x, clean, **options):
    blurs = [ndimage.gaussian_filter(x, width) for width in np.geomspace(0.5, 6, 14)]
    output = nlm.denoise(np.float32(x), **options)
    return error(output, clean) - min(error(each, clean) for each in blurs)


NOISES = {
    "white": lambda rng, clean: rng.standard_normal(clean.shape),
    "along the scan": lambda rng, clean: carried_over(rng, clean.shape, 0.3, 1),
    "interpolated": lambda rng, clean: 2 * ndimage.uniform_filter(rng.normal(size=clean.shape), 2),
    "heavy tails": lambda rng, clean: rng.laplace(0, 0.7, clean.shape),
}


@pytest.mark.parametrize("name", NOISES)
def test_a_smooth_faint_scene_does_about_as_well_as_with_a_blur(rng, name):
    clean = cloud(rng, (192, 192), 4)
    assert behind_the_best_blur(clean + 1.5 * NOISES[name](rng, clean), clean) < 0.75


def test_a_few_photons_through_a_multiplier_tube(rng):
    clean = np.exp(0.5 * cloud(rng, (192, 192), 4))
    assert behind_the_best_blur(rng.gamma(2 * rng.poisson(clean) + 1e-9, 0.5), clean) < 0.5


@pytest.mark.parametrize("axis", range(3))
def test_a_volume_whose_noise_is_shared_along_one_axis(rng, axis):
    clean = np.float32(cloud(rng, (40, 40, 40), 3) > 0.3)
    clean = ndimage.gaussian_filter(clean, 1)
    x = np.float32(clean + 0.3 * carried_over(rng, clean.shape, 0.7, axis))
    by_hand = [nlm.denoise(x, sigma, spatial_dims=3) for sigma in (0.3, 0.45, 0.65)]
    best = min(error(each, clean) for each in by_hand)
    assert error(nlm.denoise(x, spatial_dims=3), clean) < best + 1


def test_the_texture_of_a_small_volume_is_not_taken_for_noise(rng):
    rows, columns = np.mgrid[-20:20, -20:20]
    is_tissue = np.broadcast_to(np.hypot(rows, columns) < 16, (10, 40, 40))
    clean = is_tissue * (1 + 0.2 * cloud(rng, is_tissue.shape, 1))
    x = np.float32(np.hypot(rng.normal(clean, 0.05), rng.normal(0, 0.05, clean.shape)))
    output = nlm.denoise(x, spatial_dims=3)
    assert error(output[is_tissue], clean[is_tissue]) < error(x[is_tissue], clean[is_tissue]) - 0.5


def test_photons_beside_black_air_are_stabilised(rng):
    rows, columns = np.mgrid[-48:48, -48:48]
    clean = (np.hypot(rows, columns) < 30) * (4 + 0.3 * cloud(rng, rows.shape, 3))
    x = np.float32(rng.poisson(clean))
    assert error(nlm.denoise(x), clean) < error(x, clean) - 12


def test_clean_thumbnails_stay_as_they_are():
    faces = torch.tensor(skimage.data.lfw_subset()[:100, None]).float()
    changes = (nlm.denoise(faces) - faces).square().mean((1, 2, 3)).sqrt()
    assert changes.median() < 0.005
    assert changes.max() < 0.02


def linear(x, denoised, weights, dims=2, sigma=1e3):
    batch = prepare(x, dims, None)
    batch = batch.with_sigma(torch.full_like(batch.unit, sigma))
    weights = torch.tensor(weights, dtype=x.dtype).expand(*x.shape[:2], -1, -1)
    output = denoised.view_as(batch.image) / batch.unit
    return (LinearFilter(weights).inverse(batch, batch, output) * batch.unit).view_as(x)


def binomial(x):
    """Blur by 1, 2, 1 along each spatial axis, with the weights inside the image."""

    def blurred(array):
        for axis in range(2, array.ndim):
            array = ndimage.convolve1d(array, [1, 2, 1], axis, mode="constant")
        return array

    return torch.tensor(blurred(x.numpy()) / blurred(np.ones(x.shape)))


@pytest.mark.parametrize("size", [(33, 40), (9, 20, 17)])
def test_the_finest_band_of_the_linear_filter_is_what_a_blur_removes(size):
    x, denoised, finest, none = (
        rand(2, 2, *size),
        rand(2, 2, *size, seed=1),
        [1, 0, 0, 0, 0],
        [0] * 5,
    )
    assert_close(linear(x, denoised, [none, none], len(size)), denoised, 1e-9)
    assert_close(linear(x, denoised, [finest, none], len(size)), binomial(denoised), 1e-9)
    expected = x - binomial(x - denoised)
    assert_close(linear(x, denoised, [none, finest], len(size)), expected, 1e-9)


def test_the_linear_filter_spares_a_star():
    sky = torch.zeros(1, 1, 64, 64, dtype=torch.float64)
    sky[..., 30, 30] = 1
    assert linear(sky, sky, [[1] * 5, [0] * 5], sigma=1e-3).max() > 0.98
    assert linear(sky, sky, [[1] * 5, [0] * 5]).max() < 0.02


def test_the_linear_filter_gives_the_same_in_tiles(monkeypatch):
    x, denoised = rand(1, 1, 300, 260), rand(1, 1, 300, 260, seed=1)
    weights = [[0.9, 0.5, 0.3, 0.2, 0.4], [0.1, 0.3, 0.6, 0.9, 0.7]]
    whole = linear(x, denoised, weights)
    monkeypatch.setitem(tiling.TILE_VALUES, "cpu", x.numel() // 3)
    assert_close(linear(x, denoised, weights), whole, 1e-9)


def test_a_fit_on_a_faint_scene_does_not_blur_the_next(rng):
    layer = nlm.Denoise().fit(np.float32(0.5 + 0.02 * cloud(rng, (192, 192), 4)) + noise(rng, 192))
    clean = photo("camera", 128).float()
    x = clean + torch.tensor(noise(rng, 128))
    assert psnr(layer(x), clean) > psnr(nlm.denoise(x), clean) - 1


def noise(rng, side):
    return np.float32(rng.normal(0, 0.06, (side, side)))
