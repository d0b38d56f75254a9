"""What users measure in a result: light, faint features and events. And what must not appear."""

import numpy as np
import pytest
import torch
from scipy import fft, ndimage
from support import assert_close, noisy, photo, psnr, rand, randn

import torch_nlm as nlm
from torch_nlm.core import tiling

ROWS, COLUMNS = torch.meshgrid(torch.arange(192.0), torch.arange(192.0), indexing="ij")
# The squared distance to the nearest of 16 centres, which lie anywhere between pixels.
SQUARES = (ROWS % 48.3 - 23.4) ** 2 + (COLUMNS % 47.3 - 22.8) ** 2
SCENE = 0.1 + 0.5 * photo("astronaut", 128).mean(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def spots(width, sigmas):
    """Return a noisy sky with a sigma of one, and the apertures around its spots."""
    clean = sigmas * (-SQUARES / (2 * width**2)).exp()
    return clean + randn(192, 192).float(), (3 * width) ** 2 > SQUARES


def smooth_field(rng, shape, width):
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return field / field.std()


@pytest.mark.parametrize("quality", ["fast", "balanced"])
@pytest.mark.parametrize(("width", "sigmas"), [(1.3, 3.2), (2, -2), (3.5, 1.2), (0.6, 20)])
def test_spots_keep_their_light(device, quality, width, sigmas):
    x, aperture = spots(width, sigmas)
    output = nlm.denoise(x.to(device), quality=quality).cpu()
    assert output[aperture].sum() / x[aperture].sum() == pytest.approx(1, abs=0.13)
    assert output[~aperture].std() < 0.15


def test_a_fit_keeps_them_too_and_passes_their_gradient():
    x, aperture = spots(2, 2)
    layer, x = nlm.Denoise().fit(randn(192, 192, seed=1).float()), x.requires_grad_()
    light = layer(x)[aperture].sum()
    light.backward()
    assert (light / x[aperture].sum()).item() == pytest.approx(1, abs=0.13)
    assert x.grad[SQUARES < 4].mean() > 0.85


def test_balls_in_a_volume_keep_their_light():
    squares = sum(
        (axis % 24 - 11.3) ** 2 for axis in torch.meshgrid(*[torch.arange(48.0)] * 3, indexing="ij")
    )
    x = 1.3 * (-squares / 8).exp() + randn(48, 48, 48).float()
    output = nlm.denoise(x, spatial_dims=3)
    assert output[squares < 25].sum() / x[squares < 25].sum() == pytest.approx(1, abs=0.15)


def test_the_tiles_inside_a_call_change_nothing(monkeypatch):
    x = torch.cat([spots(2, 2)[0]] * 5, 1)[:96].double()
    x[rand(*x.shape) < 0.01] = 40
    layer = nlm.Denoise("fast").fit(x)
    whole = layer(x)
    monkeypatch.setitem(tiling.TILE_VALUES, "cpu", x.numel() // 3)
    assert_close(layer(x), whole, 1e-9)


def test_pure_noise_gets_no_specks():
    x = randn(700, 700).float()
    assert ndimage.label(nlm.denoise(x).abs() > 1)[1] <= 1


def test_true_zeros_keep_the_light(rng):
    """A multiplier tube at one photon in a pixel looks much like clipped noise."""
    photons = 0.4 + 1.2 * np.exp(-((smooth_field(rng, (160, 160), 6) / 0.5) ** 2))
    counts = 50 * rng.gamma(2 * rng.poisson(photons) + 1e-9, 0.5) + rng.normal(size=photons.shape)
    x = counts.round().clip(0).astype("f4")
    assert nlm.denoise(x).mean() / x.mean() == pytest.approx(1, abs=0.02)


def test_each_band_of_sparse_counts_keeps_its_total(rng):
    line = np.exp(-((np.arange(48)[:, None, None] - 20) ** 2) / 8)
    clean = 0.02 + 0.5 * line * (smooth_field(rng, (64, 64), 6) > 0)
    x = rng.poisson(clean).astype("f4")
    output = nlm.denoise(x, channel_axis=0)
    assert output.sum((1, 2)) / x.sum((1, 2)) == pytest.approx(np.ones(48), abs=0.05)
    assert (output - clean).std() < (x - clean).std() / 4


def test_an_activation_keeps_its_size(rng):
    z, y, x = np.indices((10, 32, 32))
    active, task = (z - 5) ** 2 + (y - 20) ** 2 + (x - 11) ** 2 < 8, np.arange(40) // 5 % 2 == 1
    clean = 1 + 0.15 * smooth_field(rng, z.shape, 1) + 0.03 * active * task[:, None, None, None]
    series = (clean + 0.04 * rng.normal(size=clean.shape)).astype("f4")
    output = nlm.denoise(series, spatial_dims=3, channel_axis=0)
    before, after = ((a[task].mean(0) - a[~task].mean(0))[active].mean() for a in (series, output))
    assert after / before == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("frames", [1, 4], ids=["spike", "transient"])
def test_a_cell_that_brightens_keeps_its_height(rng, frames):
    cells = (SQUARES[:96, :96] < 25).numpy()
    clean = np.tile(30.0 + 70 * cells, (14, 1, 1))
    clean[7 : 7 + frames] += 11 * cells
    x = rng.poisson(clean).astype("f4")
    before, after = (clip[7][cells].mean() - 100 for clip in (x, nlm.denoise_video(x)))
    assert after / before == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("quality", "most"), [("fast", 0.005), ("balanced", 0.002)])
@pytest.mark.parametrize("seed", range(3))
def test_a_faint_smooth_scene_gains_no_fine_lines(quality, most, seed):
    rng = np.random.default_rng(seed)
    x = 0.22 * smooth_field(rng, (256, 256), 4) + rng.normal(size=(256, 256))
    power, frequency = abs(fft.fft2(nlm.denoise(x, quality=quality))) ** 2, abs(fft.fftfreq(256))
    finest = ndimage.uniform_filter(power, 16, mode="wrap")[
        np.maximum(frequency[:, None], frequency) > 0.35
    ]
    assert finest.max() / x.size < most


IMPULSES = {
    "hot": (0.005, 1.0),
    "dead": (0.005, -0.4),
    "crowded": (0.03, 1.0),
    "fireflies": (0.001, 500.0),
    "random": (0.01, 1.5 + 3 * rand(128, 128, seed=2).float()),
}


def with_impulses(name):
    density, value = IMPULSES[name]
    x, where = noisy(SCENE, 0.03), rand(128, 128, seed=1) < density
    return x, torch.where(where, value, x), where


@pytest.mark.parametrize("name", IMPULSES)
@pytest.mark.parametrize("sigma", [None, 0.03])
def test_impulses_are_removed(device, name, sigma):
    x, spoilt, _ = with_impulses(name)
    cleaned, unspoilt = (nlm.denoise(each.to(device), sigma).cpu() for each in (spoilt, x))
    assert psnr(cleaned, SCENE) > psnr(unspoilt, SCENE) - 1


def test_a_fit_removes_impulses_that_its_samples_lacked():
    x, spoilt, _ = with_impulses("crowded")
    layer = nlm.Denoise().fit(x)
    assert psnr(layer(spoilt), SCENE) > psnr(layer(x), SCENE) - 1


@pytest.mark.parametrize("outliers", ["remove", "keep"])
def test_analyze_counts_them_and_estimates_the_error_with_them(outliers):
    _, spoilt, where = with_impulses("crowded")
    result = nlm.Denoise(outliers=outliers).analyze(spoilt)
    assert result.outliers.item() == pytest.approx(int(where.sum()), rel=0.03)
    assert result.psnr().item() == pytest.approx(psnr(result.output, SCENE), abs=2)
    assert torch.equal(result.output, nlm.denoise(spoilt, outliers=outliers))


@pytest.mark.parametrize(
    "call",
    [
        nlm.denoise,
        lambda x, **options: nlm.denoise_video(x[None], **options)[0],
        lambda x, **options: nlm.WithNoise(nlm.NLM(5, 11), **options)(x),
    ],
    ids=["denoise", "video", "WithNoise"],
)
def test_they_can_be_kept(call):
    _, spoilt, where = with_impulses("hot")
    kept, removed = call(spoilt, outliers="keep"), call(spoilt)
    assert torch.equal(kept[where], spoilt[where]) and removed[where].max() < 0.7
    assert psnr(kept[~where], removed[~where]) > 50
    with pytest.raises(ValueError, match="outliers must be"):
        call(spoilt, outliers="drop")


@pytest.mark.parametrize("kind", ["dots", "mosaic", "strokes"])
def test_fine_patterns_are_no_impulses(kind):
    marks = torch.zeros(96, 96, dtype=torch.bool)
    if kind == "strokes":
        for row, column in np.ndindex(12, 10):
            marks[8 * row + 2, 9 * column + 1 : 9 * column + 4 + row % 3] = True
    else:
        pitch = 4 if kind == "dots" else 2
        marks[21:70:pitch, 18:80:pitch] = True
    output = nlm.denoise(noisy(0.2 + 0.6 * marks, 0.02))
    assert output[marks].min() > 0.6


def test_dots_that_lie_across_two_pixels_are_no_impulses(rng):
    rows, columns = (
        torch.tensor(8 * each.ravel() + rng.integers(2, 6, 144)) for each in np.indices((12, 12))
    )
    clean = torch.full((96, 96), 0.8)
    clean[rows, columns], clean[rows, columns + 1] = 0.2, 0.55
    assert nlm.denoise(noisy(clean, 0.01))[rows, columns].max() < 0.3


def test_blinking_pixels_are_removed_from_a_movie(rng):
    clean = np.tile(10 + 4 * smooth_field(rng, (64, 64), 6).clip(-2, 2), (10, 1, 1))
    is_blinking = (rng.random((64, 64)) < 0.01) & (rng.random(clean.shape) < 0.3)
    x = (rng.poisson(clean) + 45 * is_blinking).astype("f4")
    assert abs(nlm.denoise_video(x) - clean).max() < 6
