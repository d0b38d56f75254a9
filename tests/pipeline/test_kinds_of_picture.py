"""The call with no arguments, on each kind of picture that has misled noise estimators."""

import io

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFont
from support import noisy, photo, psnr, rand, randn

import torch_nlm as nlm
from torch_nlm.noise import PoissonGaussian

SIDE = 176
GREY, COLOUR = photo("coins", SIDE, 70, 100), photo("coffee", SIDE, 100, 250)
ROWS, COLUMNS = torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij")
NEAR = 0.7  # dB


def as_bytes(x):
    return (255 * x).round().clamp(0, 255).byte()


def score(output, clean, where=...):
    output = output / 255 if output.dtype == torch.uint8 else output
    return psnr(output[:, where], clean[:, where])


def counts(mean):
    return torch.poisson(mean, generator=torch.Generator().manual_seed(0))


def by_hand(x, clean, sigmas):
    return max(score(nlm.denoise(x, sigma), clean) for sigma in sigmas)


def page():
    sheet, font = Image.new("L", (SIDE, SIDE), 255), ImageFont.load_default(12)
    words = "Pack my box with five dozen liquor jugs, and judge the vow of a sphinx"
    for line, top in enumerate(range(0, SIDE, 14)):
        ImageDraw.Draw(sheet).text((2, top), words[3 * line :], font=font)
    return torch.tensor(scipy.ndimage.gaussian_filter(np.array(sheet) / 255, 0.5)).float()[None]


def thumbnail(name):
    return torch.tensor(np.array(Image.fromarray(getattr(skimage.data, name)()).resize((96, 80))))[
        None
    ]


CLEAN = {
    "a page": lambda: as_bytes(page()),
    "tissue": lambda: as_bytes(photo("immunohistochemistry", SIDE, 300, 300)),
    "a thumbnail": lambda: thumbnail("camera"),
    "a thumbnail of texture": lambda: thumbnail("gravel"),
}


@pytest.mark.parametrize("name", CLEAN)
def test_a_clean_picture_comes_back(name):
    x = CLEAN[name]()
    assert score(nlm.denoise(x), x / 255) > 38


def test_noisy_text_on_white_paper_loses_nothing():
    x = as_bytes(noisy(page(), 0.04))
    assert score(nlm.denoise(x), page()) > score(x, page())


BLEMISHES = {
    "bars": (ROWS.abs() > 0.7, 0.0),
    "a cut-out": (ROWS.hypot(COLUMNS) > 0.75, 0.0),
    "a blown sky": (ROWS + 0.2 * (9 * COLUMNS).sin() < -0.3, 1.0),
    "a quiet strip": (COLUMNS > 0.7, 0.1 + 0.002 * randn(SIDE, SIDE, seed=1)),
    "hot pixels": (rand(SIDE, SIDE) < 0.05, 2.0),
    "fireflies": (rand(SIDE, SIDE) < 0.001, 400.0),
}


@pytest.mark.parametrize("name", BLEMISHES)
@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=["grey", "colour"])
def test_the_rest_is_denoised_as_if_a_blemish_were_masked(name, clean):
    blemish, value = BLEMISHES[name]
    x = torch.where(blemish, value, noisy(clean, 0.04))
    masked = nlm.denoise(x, 0.04, mask=blemish)
    assert score(nlm.denoise(x), clean, ~blemish) > score(masked, clean, ~blemish) - NEAR


@pytest.mark.parametrize("mean", [1.0, 1.5])
def test_a_photon_or_so_keeps_its_light(mean):
    clean = GREY * (mean / GREY.mean())
    x = counts(clean)
    output = nlm.denoise(x)
    assert output.mean().item() == pytest.approx(x.mean().item(), rel=0.01)
    assert psnr(output, clean) > psnr(nlm.denoise(x, noise=PoissonGaussian(1, 0)), clean) - NEAR
    assert psnr(output, clean) > psnr(x, clean) + 12


@pytest.mark.parametrize("end", [0, 1])
def test_shadows_and_highlights_that_are_mostly_clipped_keep_their_light(end):
    clean = 0.02 + 0.25 * GREY**2
    output = (end - nlm.denoise(noisy((end - clean).abs(), 0.12).clamp(0, 1))).abs()
    darkest = clean < clean.quantile(0.25)
    assert (output - clean)[darkest].mean().abs() < 0.008


@pytest.mark.parametrize("model", ["auto", "poisson-gaussian"])
def test_stars_keep_their_light(model):
    points = torch.zeros(SIDE, SIDE)
    points[10::15, 10::15] = torch.tensor([450.0, 100, 4000, 60000]).repeat(36).view(12, 12)
    clean = 200 + torch.tensor(scipy.ndimage.gaussian_filter(points, 0.7))[None]
    x = noisy(counts(clean), 5)
    output = nlm.denoise(x, noise=model)
    assert psnr(output, clean) > psnr(nlm.denoise(x, noise=PoissonGaussian(1, 5)), clean) - NEAR
    near_ten_sigma = torch.max_pool2d((points == 450).float()[None], 3, 1, 1) > 0
    assert (output - 200)[near_ten_sigma].sum() > 0.8 * (clean - 200)[near_ten_sigma].sum()


@pytest.mark.parametrize("model", ["auto", "gaussian", "poisson-gaussian", "correlated"])
def test_a_raw_mosaic_is_not_harmed(model):
    red, clean, blue = COLOUR**2.2 * torch.tensor([250.0, 400, 200]).view(3, 1, 1)
    clean[::2, ::2], clean[1::2, 1::2] = red[::2, ::2], blue[1::2, 1::2]
    x = noisy(counts(clean), 3)
    assert psnr(nlm.denoise(x + 500, noise=model) - 500, clean) > psnr(x, clean)


def speckled(clean, looks):
    return (
        clean * torch.tensor(np.random.default_rng(0).gamma(looks, 1 / looks, clean.shape)).float()
    )


def test_speckle_does_as_well_as_in_the_logarithm():
    clean = GREY**2 + 0.01
    x = speckled(clean, 4)
    by_logarithm = nlm.denoise(x.log(), 0.53).exp()
    assert (
        psnr(nlm.denoise(x), clean)
        > psnr(by_logarithm * x.mean() / by_logarithm.mean(), clean) - NEAR
    )


@pytest.mark.parametrize("with_map", [False, True])
def test_a_lamp_changes_nothing_elsewhere(with_map):
    clean, away = COLOUR**2.2 + 0.01, torch.ones(SIDE, SIDE, dtype=torch.bool)
    lit = clean.clone()
    lit[:, 20:35, 130:150], away[10:45, 120:160] = 1e4, False
    with_lamp, without = (
        score(nlm.denoise(x, nlm.estimate_noise_map(x) if with_map else None), clean, away)
        for x in (speckled(lit, 16), speckled(clean, 16))
    )
    assert with_lamp > without - NEAR


def compressed():
    file = io.BytesIO()
    Image.fromarray(as_bytes(noisy(GREY, 0.04))[0].numpy()).save(file, "JPEG", quality=75)
    return torch.tensor(np.array(Image.open(file)))[None] / 255, GREY


def back_projected():
    frequency = torch.fft.fftfreq(SIDE)[:, None].hypot(torch.fft.rfftfreq(SIDE))
    response = frequency.sqrt() * (torch.pi * frequency.clamp_max(0.5)).cos() ** 2
    noise = torch.fft.irfft2(torch.fft.rfft2(randn(SIDE, SIDE)) * response)
    clean = torch.tensor(skimage.data.shepp_logan_phantom()[24:376:2, 24:376:2]).float()[None]
    return clean + 0.01 * noise / noise.std() * (ROWS.hypot(COLUMNS) < 1), clean


def uneven():
    return GREY + (0.05 + 0.04 * COLUMNS) * randn(1, SIDE, SIDE), GREY


@pytest.mark.parametrize("make", [compressed, back_projected, uneven])
def test_other_noise_does_as_well_as_with_a_sigma_set_by_hand(make):
    x, clean = make()
    error = float((x - clean).std())
    assert (
        score(nlm.denoise(x), clean)
        > by_hand(x, clean, [k * error for k in (0.9, 1.2, 1.6)]) - NEAR
    )


def test_rician_noise_may_be_correlated():
    def zero_filled(x):
        spectrum = torch.nn.functional.pad(torch.fft.fftshift(torch.fft.fft2(x)), [SIDE // 4] * 4)
        return 4 * torch.fft.ifft2(torch.fft.ifftshift(spectrum)).abs()

    signal = torch.nn.functional.avg_pool2d((0.5 * GREY + 0.15) * (ROWS.hypot(COLUMNS) < 0.8), 2)
    noise = torch.complex(randn(*signal.shape), randn(*signal.shape, seed=1))
    x, clean = zero_filled(signal + 0.04 * noise), zero_filled(signal)
    rician, correlated = (nlm.denoise(x, noise=model) for model in ("rician", "correlated"))
    inside = clean[0] > 0.08
    assert score(rician, clean, inside) > max(
        score(correlated, clean, inside) - NEAR, score(x, clean, inside) + 2
    )
    assert psnr(rician, clean) > psnr(correlated, clean) + 2


def test_colour_blotches_are_removed_at_their_own_scale():
    blotches = torch.tensor(scipy.ndimage.gaussian_filter(randn(3, SIDE, SIDE), (0, 2.5, 2.5)))
    x = noisy(COLOUR, 0.02, seed=1) + 0.03 * (blotches - blotches.mean(0)) / blotches.std()
    assert psnr(nlm.denoise(x), COLOUR) > by_hand(x, COLOUR, (0.03, 0.05, 0.08))


def test_too_little_evidence_is_called_doubtful():
    module = nlm.Denoise("fast")
    assert module.analyze(noisy(GREY[:, :9, :9], 0.04)).noise[0].doubtful
    assert not module.analyze(noisy(GREY, 0.04)).noise[0].doubtful
