"""The quality levels."""

from unittest import mock

import numpy as np
import pytest
import skimage.data
import torch
from support import noisy, phantom, photo, psnr
from torch.nn.functional import avg_pool2d

import torch_nlm as nlm
from torch_nlm.core import tiling
from torch_nlm.methods import pyramid, range_filter, rotation
from torch_nlm.pipeline.sure_weights import gram_matrix

QUALITIES = ("fast", "balanced", "best")


@pytest.mark.parametrize("name", ["coins", "astronaut"])
def test_each_level_beats_the_one_below_and_plain_nlm(name):
    clean = photo(name, 128, 80, 140)
    x = noisy(clean, 0.1)
    scores = [psnr(nlm.NLM()(x), clean)] + [
        psnr(nlm.denoise(x, quality=q), clean) for q in QUALITIES
    ]
    assert scores == sorted(scores)
    assert scores[-1] > scores[0] + 1


@pytest.mark.parametrize("quality", QUALITIES)
@pytest.mark.parametrize("sigma", [2, 10, 100])
@pytest.mark.parametrize("name", ["camera", "chelsea", "text"])
def test_no_level_is_worse_than_its_input(quality, name, sigma):
    clean = photo(name, 128, 40, 170)
    if (name, sigma) == ("text", 2):  # Its own noise is stronger than that, as the next test shows.
        clean = avg_pool2d(photo(name, 448, 0, 0), 3)
    x = noisy(clean, sigma / 255)
    assert psnr(nlm.denoise(x, quality=quality), clean) > psnr(x, clean)


def test_a_photographs_own_noise_counts_with_what_was_added():
    page = photo("text", 128, 40, 170)
    x, blank = noisy(page, 2 / 255), (0, slice(0, 16), slice(8, 32))

    def deviation(image):
        """Return the deviation of the blank paper from the plane that fits it best."""
        values = image[blank].numpy().ravel()
        places = np.c_[np.indices((16, 24)).reshape(2, -1).T, np.ones(len(values))]
        return np.std(values - places @ np.linalg.lstsq(places, values)[0])

    result = nlm.Denoise().analyze(x)
    assert deviation(page) > 2.5 / 255
    assert result.noise[0].sigma[0] == pytest.approx(deviation(x), rel=0.25)
    is_ink = page < 0.3
    assert (result.output - page)[is_ink].mean().abs() < 1.5 / 255


@pytest.mark.parametrize("quality", QUALITIES)
def test_a_clean_photograph_is_hardly_changed(quality):
    clean = photo("camera", 256, 0, 128)
    assert psnr(nlm.denoise(clean, quality=quality), clean) > 45


@pytest.mark.parametrize("quality", QUALITIES)
def test_volumes_gain_from_their_depth(device, quality):
    clean = phantom(20).to(device)
    x = noisy(clean, 0.1)
    by_slice = nlm.denoise(x[:, None], 0.1, quality=quality)[:, 0]
    assert (
        psnr(nlm.denoise(x, quality=quality, spatial_dims=3), clean) > psnr(by_slice, clean) + 0.5
    )


@pytest.mark.parametrize(("quality", "gain"), [("fast", 2.25), ("balanced", 3.3), ("best", 3.3)])
def test_many_channels_gain_from_their_likeness(quality, gain):
    clean = photo("astronaut", 64).repeat(3, 1, 1)[:7]
    x = noisy(clean, 0.1)
    separately = psnr(nlm.denoise(x[:, None], quality=quality)[:, 0], clean)
    assert psnr(nlm.denoise(x, quality=quality), clean) > separately + gain


def test_analyzing_adds_only_the_probes_run():
    x, module = noisy(photo("astronaut", 32), 0.1), nlm.Denoise()

    def calls(run):
        with (
            mock.patch.object(
                range_filter, "smoothed", wraps=range_filter.smoothed
            ) as range_filters,
            mock.patch.object(rotation, "covariance", wraps=rotation.covariance) as rotations,
        ):
            run(x, 0.1)
        return range_filters.call_count, rotations.call_count

    levels = 2
    assert calls(module) == (2 * levels, 1)
    assert calls(module.analyze) == (3 * levels, 1)


def test_sure_suits_the_weights_to_a_picture_unlike_a_photograph():
    clean = torch.tensor(skimage.data.shepp_logan_phantom()[50:300, 75:325]).float()
    x = noisy(clean, 0.04)
    fixed, balanced, best = (
        psnr(nlm.denoise(x, 0.04, **options), clean)
        for options in ({"fixed_weights": True}, {}, {"quality": "best"})
    )
    assert best + 0.1 > balanced > fixed + 1


def test_sure_does_not_put_noise_back_into_a_blank_picture():
    clean = torch.linspace(0.4, 0.41, 96).expand(32, 1, 96, 96)
    x = noisy(clean, 0.1)
    fixed, chosen = (psnr(nlm.denoise(x, 0.1, fixed_weights=f), clean) for f in (True, False))
    assert chosen > fixed


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_with_fixed_weights_a_plug_and_play_solver_settles(quality):
    clean = photo("astronaut", 64, 90, 180)[1]
    frequencies = torch.fft.fftfreq(64).square()
    blur = torch.exp(-30 * (frequencies[:, None] + frequencies))
    x = blurred = noisy(torch.fft.ifft2(blur * torch.fft.fft2(clean)).real, 0.02)
    for _ in range(40):  # half-quadratic splitting
        spectrum = (4 * blur * torch.fft.fft2(blurred) + torch.fft.fft2(x)) / (4 * blur**2 + 1)
        last = x
        x = nlm.denoise(torch.fft.ifft2(spectrum).real, 0.04, quality=quality, fixed_weights=True)
    assert (x - last).norm() < 1e-3 * x.norm()
    assert psnr(x, clean) > psnr(blurred, clean) + 2


@pytest.mark.parametrize("quality", QUALITIES[1:])
def test_sure_puts_back_little_of_noise_that_was_read_low(quality):
    clean = photo("camera", 128, 100, 100)
    x = noisy(clean, 0.1)
    adapted, fixed = (nlm.denoise(x, 0.09, quality=quality, fixed_weights=f) for f in (False, True))
    assert psnr(adapted, clean) > psnr(fixed, clean) - 0.8


def test_a_wide_flat_area_is_flattened_and_a_faint_spot_in_it_stays():
    rows, columns = torch.meshgrid(*[torch.arange(192.0) - 96] * 2, indexing="ij")
    spot = torch.exp(-(rows.square() + columns.square()) / 32)
    clean = (0.5 + 0.1 * spot)[None]
    x = noisy(clean, 0.1)
    output = nlm.denoise(x, 0.1, fixed_weights=True)
    with mock.patch.object(pyramid, "shrink", lambda _, denoised, *__: denoised):
        unflattened = nlm.denoise(x, 0.1, fixed_weights=True)
    assert psnr(output, clean) > psnr(unflattened, clean) + 1
    assert ((output - 0.5) * spot).sum() > 0.9 * ((unflattened - 0.5) * spot).sum()


@pytest.mark.parametrize("quality", QUALITIES)
def test_some_grain_is_kept_unless_the_noise_is_stated_or_strong(quality):
    grainy = noisy(photo("astronaut", 128, 80, 140).mean(0, keepdim=True), 2 / 255)

    def change(x, *sigma):
        return (nlm.denoise(x, *sigma, quality=quality) - x).square().mean()

    found = nlm.Denoise(quality).analyze(grainy).sigma
    assert change(grainy) < 0.7 * change(grainy, found)
    assert change(strong := noisy(grainy, 0.1, seed=1)) > 0.9 * change(strong, 0.1)


@pytest.mark.parametrize(("batch", "pixels"), [(19, 1000), (2, 20_000)])
def test_the_gram_matrix_is_the_same_in_runs_of_images_or_of_pixels(batch, pixels):
    generator = torch.Generator().manual_seed(0)
    steps, classes = torch.randn(2, batch, 2, 3, pixels, generator=generator, dtype=torch.float64)
    expected = torch.einsum("bcip,bcjp,bckp,bclp->bcijkl", classes, steps, classes, steps)
    assert torch.allclose(gram_matrix(steps, classes), expected.reshape(batch, 2, 9, 9))


@pytest.mark.parametrize("quality", QUALITIES)
def test_a_batch_of_several_tiles_gives_each_image_its_own_result(monkeypatch, quality):
    crops = torch.stack([photo("astronaut", 32, 60 * i, 200) for i in range(7)])
    x = noisy(crops, 0.1).double()
    alone = torch.stack([nlm.denoise(each, quality=quality) for each in x])
    monkeypatch.setattr(tiling, "TILE_VALUES", {"other": 5 * x[0].numel()})
    torch.testing.assert_close(nlm.denoise(x, quality=quality), alone, rtol=0, atol=1e-7)
