"""The call with no arguments, beside one that is helped by what only the simulation knows."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from PIL import Image
from support import photo, psnr

import torch_nlm as nlm
from torch_nlm.noise import reading

SIDE = 192
GREY, COLOUR = photo("camera", SIDE, 60, 150), photo("astronaut", SIDE, 30, 130)
ROWS, COLUMNS = torch.meshgrid(*[torch.linspace(0, 1, SIDE)] * 2, indexing="ij")
NEAR = 1.0  # dB


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def tensor(array):
    return torch.tensor(np.asarray(array)).float()


def blurred(x, *widths):
    return tensor(scipy.ndimage.gaussian_filter(np.asarray(x), (0, *widths)))


def grains(rng, *widths):
    noise = blurred(rng.normal(size=GREY.shape), *widths)
    return noise / noise.std()


def disc(row, column, radius):
    return (ROWS - row).hypot(COLUMNS - column) < radius


def light(output, clean, region):
    return float(output[:, region].sum() / clean[:, region].sum())


@pytest.mark.parametrize("noise", ["photons", "paths"])
def test_every_decade_gains_as_under_the_right_transform(rng, noise):
    clean = 30 * (blurred(GREY, 1, 1) ** 2 + 0.1) * 10 ** (5.5 * ROWS)
    if noise == "photons":
        x = tensor(rng.poisson(clean))
        helped = (nlm.denoise(2 * (x + 3 / 8).sqrt(), 1.0) / 2) ** 2 - 1 / 8
    else:
        x = clean * tensor(rng.gamma(25, 1 / 25, clean.shape))
        helped = (nlm.denoise(x.log(), 0.2) + 0.02).exp()
    output = nlm.denoise(x)
    for rows in torch.arange(SIDE).chunk(3):
        ours, theirs, before = (
            psnr(each[:, rows].log1p(), clean[:, rows].log1p()) for each in (output, helped, x)
        )
        assert ours > max(before + 0.7 * (theirs - before) - NEAR, before - 0.2)
        assert light(output, clean, rows) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("brightness", [50, 1e4])
def test_a_sun_changes_nothing_elsewhere(rng, brightness):
    clean, factor = COLOUR**2.2 + 0.03, tensor(rng.gamma(20, 1 / 20, GREY.shape))
    lit, away = torch.where(disc(0.1, 0.2, 0.035), brightness, clean), ROWS > 0.25
    with_sun, without = (
        psnr(nlm.denoise(each * factor)[:, away], clean[:, away]) for each in (lit, clean)
    )
    assert with_sun > without - NEAR / 2


def developed(linear):
    linear = linear.clamp(0, 1)
    return torch.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)


def test_noise_from_before_a_tone_curve_leaves_shadows_as_bright_as_they_are(rng):
    linear = 0.5 * blurred(COLOUR, 1, 1) ** 2.2 + 0.02
    shot = tensor(rng.poisson(60 * linear) + 1.5 * rng.normal(size=linear.shape)) / 60
    clean, x = developed(linear), developed(shot)
    shadows, output = clean.mean(0) < 0.3, nlm.denoise(x)
    assert light(x, clean, shadows) < 0.93
    assert light(output, clean, shadows) == pytest.approx(1, abs=0.04)
    barred = torch.where(ROWS < 0.1, 0, x)
    assert nlm.denoise(barred)[:, ROWS < 0.08].abs().max() < 0.002


@pytest.mark.parametrize("noise", ["white", "photons", "decibels"])
def test_other_noise_keeps_its_mean(rng, noise):
    clean = 3 + 20 * blurred(GREY, 1, 1)
    x = {
        "white": clean + 4 * tensor(rng.normal(size=clean.shape)),
        "photons": tensor(rng.poisson(clean)),
        "decibels": clean + 4 * tensor(np.log(rng.exponential(size=clean.shape)) + np.euler_gamma),
    }[noise]
    assert light(nlm.denoise(x), clean, clean[0] < 10) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("scene", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_shadows_of_less_than_a_photon_keep_their_light(rng, scene, quality):
    clean = 0.05 + blurred(scene, 3, 3) ** 2
    x, around = tensor(rng.poisson(clean)), blurred(clean, 8, 8).mean(0)
    shadows = around < around.quantile(0.25)
    assert light(nlm.denoise(x, quality=quality), x, shadows) == pytest.approx(1, abs=0.05)


def test_the_noise_of_a_lamp_stays_out_of_the_few_photons_around_it(rng):
    clean = (0.3 + 1e5 * disc(0.5, 0.5, 0.15))[None]
    around = disc(0.5, 0.5, 0.22) & ~disc(0.5, 0.5, 0.17)
    error = nlm.denoise(tensor(rng.poisson(clean))) - clean
    assert error[:, around].square().mean().sqrt() < 0.08  # It is 0.55 in the input.


@pytest.mark.parametrize("hits", [0.35, 0.7])
def test_paths_that_found_no_light_are_not_clipping_or_holes(rng, hits):
    surface, direct = 0.5 + 0.4 * blurred(GREY, 2, 2), blurred((ROWS > 0.5)[None] * 0.4, 2, 2)
    found = tensor((rng.random(GREY.shape) < hits) * rng.gamma(1.5, 0.1 / hits, GREY.shape))
    clean, x = surface * (direct + 0.15), surface * (direct + found)
    output, shadow = nlm.denoise(x), ROWS < 0.4
    assert light(output, clean, shadow) == pytest.approx(1, abs=0.05)
    assert psnr(output[:, shadow], clean[:, shadow]) > psnr(x[:, shadow], clean[:, shadow]) + 8


@pytest.mark.parametrize("fill", [0.0, 65.535, -9999.0])
def test_holes_stay_and_the_rest_does_as_if_they_were_masked(rng, fill):
    clean = torch.where(disc(0.4, 0.6, 0.2), 1.2, 1.5 + 3 * ROWS)[None]
    sigma, is_hole = 0.005 * clean**2, grains(rng, 2.5, 2.5)[0] > 1.1
    is_hole |= tensor(rng.random(is_hole.shape)) < 0.03
    x = torch.where(is_hole, fill, clean + sigma * tensor(rng.normal(size=clean.shape)))
    output = nlm.denoise(x)
    assert torch.equal(output[:, is_hole], x[:, is_hole])
    ours, masked, told = (
        psnr(each[:, ~is_hole], clean[:, ~is_hole])
        for each in (output, nlm.denoise(x, mask=is_hole), nlm.denoise(x, sigma, mask=is_hole))
    )
    assert ours > max(masked - 0.1, told - 2 * NEAR)


def test_a_law_that_curves_upward_is_not_filtered_too_weakly(rng):
    clean = torch.where(disc(0.4, 0.6, 0.2), 1.2, 1 / (0.25 + 0.6 * ROWS))[None]
    sigma = 0.005 * clean**2
    x = clean + sigma * tensor(rng.normal(size=clean.shape))
    assert psnr(nlm.denoise(x), clean) > psnr(nlm.denoise(x, sigma), clean)


def test_islands_on_black_do_as_if_the_black_were_masked(rng):
    is_black = ((SIDE * ROWS) % 27 > 21) | ((SIDE * COLUMNS) % 33 > 24)
    clean = (0.3 + 0.6 * blurred(COLOUR, 8, 8)) * ~is_black
    x = clean * tensor(rng.gamma(40, 1 / 40, clean.shape))
    assert psnr(nlm.denoise(x), clean) > psnr(nlm.denoise(x, mask=is_black), clean) - 0.1


def test_the_deep_dips_of_speckle_in_decibels_go_too(rng):
    clean = (4 * blurred(GREY, 2, 2)).round()
    x = clean + tensor(np.log(rng.exponential(size=clean.shape)) + np.euler_gamma)
    assert psnr(nlm.denoise(x), clean) > psnr(nlm.denoise(x, np.pi / 6**0.5), clean) - NEAR


@pytest.mark.parametrize("unit", [1, 1e-3, 1e-6, 1e4])
def test_unrelated_channels_each_do_as_alone_in_any_units(rng, unit):
    clean = torch.cat([300 + 9000 * GREY**2, 4 + 25 * photo("cell", SIDE, 280, 330)])
    units = torch.tensor([1, unit]).view(2, 1, 1)
    x = tensor(rng.poisson(clean))
    output = nlm.denoise(x * units) / units
    for c in range(2):
        assert psnr(output[c], clean[c]) > psnr(nlm.denoise(x[c]), clean[c]) - NEAR


@pytest.mark.parametrize("part", [slice(3), slice(3, 4)], ids=["colour", "alpha"])
def test_colour_and_a_noisy_alpha_each_do_as_alone(rng, part):
    alpha = 0.15 + 0.7 * blurred(disc(0.5, 0.4, 0.3)[None].float(), 10, 10)
    colour = COLOUR + 0.04 * tensor(rng.normal(size=COLOUR.shape))
    x = torch.cat([colour, tensor(rng.binomial(12, alpha)) / 12])
    clean = torch.cat([COLOUR, alpha])[part]
    assert psnr(nlm.denoise(x)[part], clean) > psnr(nlm.denoise(x[part]), clean) - NEAR


def tiles(rng):
    levels = rng.permutation(np.geomspace(0.01, 0.12, 9)).reshape(3, 3)
    return GREY, tensor(np.kron(levels, np.ones((SIDE // 3, SIDE // 3))))[None]


def penumbra(_):
    lit = (0.5 + 8 * (0.3 - (ROWS - 0.5).hypot(COLUMNS - 0.45))).clamp(0, 1)[None]
    surface = 0.5 + 0.3 * COLUMNS
    return surface * (0.1 + lit), surface * (lit * (1 - lit) / 12).sqrt()


@pytest.mark.parametrize("make", [tiles, penumbra])
def test_the_map_follows_edges_in_the_noise(rng, make):
    clean, sigma = make(rng)
    x = clean + sigma * tensor(rng.normal(size=clean.shape))
    maps = [nlm.estimate_noise_map(x, window_size=side) for side in (9, 17, 33)]
    helped = max(psnr(nlm.denoise(x, each), clean) for each in maps)
    assert psnr(nlm.denoise(x), clean) > helped - NEAR


@pytest.mark.parametrize("width", [0.06, 0.12])
def test_an_area_without_noise_does_not_choose_the_weights(rng, width):
    lit = (0.5 + (COLUMNS - 0.4 - 0.2 * ROWS) / width).clamp(0, 1)[None]
    surface = 0.4 + 0.3 * ROWS + 0.1 * disc(0.7, 0.8, 0.12)
    clean, x = (surface * (0.1 + each) for each in (lit, tensor(rng.binomial(12, lit)) / 12))
    assert psnr(nlm.denoise(x), clean) > psnr(nlm.denoise(x, fixed_weights=True), clean)


def thinned(x, sigma, down, across):
    output = torch.empty_like(x)
    for row, column in np.ndindex(down, across):
        part = np.s_[:, row::down, column::across]
        output[part] = nlm.denoise(x[part], sigma)
    return output


@pytest.mark.parametrize(
    ("widths", "spacing"), [((0, 2), (1, 5)), ((3, 0), (7, 1)), ((2.5, 0.9), (6, 2))]
)
def test_streaks_do_as_if_thinned_to_a_pixel_for_each(rng, widths, spacing):
    clean = blurred(GREY, 1, 1)
    x = clean + 0.06 * grains(rng, *widths)
    assert psnr(nlm.denoise(x), clean) > psnr(thinned(x, 0.06, *spacing), clean) - NEAR


def test_dither_does_as_with_half_a_step_for_sigma():
    palette = Image.new("P", (1, 1))
    palette.putpalette([grey for grey in (0, 64, 128, 191, 255) for _ in range(3)])
    picture = Image.fromarray((255 * GREY[0]).round().byte().numpy()).convert("RGB")
    x = tensor(np.array(picture.quantize(palette=palette).convert("L")))[None] / 255
    assert psnr(nlm.denoise(x), GREY) > psnr(nlm.denoise(x, 1 / 8), GREY) - NEAR


def with_streaks(rng):
    return GREY + 0.06 * grains(rng, 0, 1.6), GREY


def with_holes(rng):
    clean = (1 + GREY) * (grains(rng, 2, 2) < 1)
    return clean * (1 + 0.03 * tensor(rng.normal(size=clean.shape))), clean


def with_a_tone_curve(rng):
    linear = 0.4 * COLOUR**2.2 + 0.02
    return developed(tensor(rng.poisson(40 * linear)) / 40), developed(linear)


def with_few_photons(rng):
    clean = 0.1 + GREY
    return tensor(rng.poisson(clean)), clean


def with_unrelated_channels(rng):
    clean = torch.cat([GREY, 0.01 * photo("coins", SIDE, 70, 100)])
    return clean * (1 + 0.1 * tensor(rng.normal(size=clean.shape))), clean


@pytest.mark.parametrize(
    "make", [with_streaks, with_holes, with_a_tone_curve, with_few_photons, with_unrelated_channels]
)
def test_a_fit_and_a_profile_hold_the_description(monkeypatch, rng, make):
    (sample, _), (x, clean) = make(np.random.default_rng(1)), make(rng)
    plain, module = nlm.Denoise("fast").analyze(x), nlm.Denoise("fast")
    with monkeypatch.context() as patch:  # A profile leaves out what suits only this scene.
        tuned = reading.tuned
        patch.setattr(reading, "tuned", lambda *parts: tuned(*parts).for_any_scene())
        expected = nlm.denoise(x, quality="fast")
    assert psnr(nlm.denoise(x, quality="fast", noise=plain.noise[0]), expected) > 70
    module.load_state_dict(nlm.Denoise("fast").fit(sample).state_dict())
    for c in range(len(x)):
        assert psnr(module(x)[c], clean[c]) > psnr(plain.output[c], clean[c]) - NEAR
    # And it stays a local filter.
    reach = module.reach
    wide = x[:, :48].repeat(1, 1, 3 * reach // SIDE + 1).double()
    whole, tile = module(wide), module(wide[..., reach:])
    torch.testing.assert_close(tile[..., reach:], whole[..., 2 * reach :], atol=1e-9, rtol=0)


def test_each_kind_is_denoised_in_a_batch_as_alone(rng):
    images = [make(rng)[0] for make in (with_streaks, with_holes, with_few_photons)]
    clean, sigma = tiles(rng)
    images += [clean + sigma * grains(rng, 0, 0), GREY + 0.05 * grains(rng, 0, 0)]
    batch = torch.stack(images).double()
    alone = torch.stack([nlm.denoise(each, quality="fast") for each in batch])
    torch.testing.assert_close(nlm.denoise(batch, quality="fast"), alone, atol=1e-8, rtol=0)
