"""Cubes of bands and diffusion series, mixed from a few spectra."""

import pytest
import torch
from support import assert_close, noisy, phantom, photo, psnr, rand, randn

import torch_nlm as nlm
from torch_nlm.noise import weights
from torch_nlm.pipeline import run

SIGMA = 0.08


def cube(bands=48, size=64, names=("camera", "coins", "gravel", "brick")):
    maps = torch.cat([photo(name, size) for name in names])
    phases = torch.linspace(0, 3, bands)[:, None] * torch.arange(1, len(names) + 1)
    return torch.einsum("bk,khw->bhw", 0.3 + 0.25 * phases.cos(), maps)


CLEAN = cube()
X = noisy(CLEAN, SIGMA)


@pytest.fixture
def as_channels(monkeypatch):
    def denoise(x, **options):
        with monkeypatch.context() as patched:
            patched.setattr(run, "FEWEST_CHANNELS", 1000)
            return nlm.denoise(x, **options)

    return denoise


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_it_beats_the_channels_filter_and_the_truncated_svd(quality, device, as_channels):
    mean = X.mean((1, 2), keepdim=True)
    left, sizes, right = torch.linalg.svd((X - mean).flatten(1), full_matrices=False)
    by_svd = mean + (left[:, :4] * sizes[:4] @ right[:4]).view(X.shape)
    reached = psnr(nlm.denoise(X.to(device), quality=quality), CLEAN)
    assert reached > psnr(by_svd, CLEAN) + 3
    assert reached > psnr(as_channels(X.to(device), quality=quality), CLEAN) + 1


def test_the_rank_and_each_channels_noise_are_reported():
    sigmas = (0.01 + 0.15 * rand(48)).float()
    x = CLEAN + sigmas.view(-1, 1, 1) * randn(*CLEAN.shape)
    result = nlm.Denoise().analyze(x)
    assert result.components.tolist() == [4]
    # A channel far cleaner than all others has little to be checked against.
    errors = (torch.tensor(result.noise[0].sigma) - sigmas).abs()
    assert (errors < 0.06 * sigmas + 0.003).all()
    assert torch.equal(result.output, nlm.denoise(x))
    assert abs(result.psnr().item() - psnr(result.output, CLEAN)) < 2


def test_a_given_sigma_and_strength():
    assert psnr(nlm.denoise(X, SIGMA), CLEAN) > psnr(nlm.denoise(X), CLEAN) - 0.2
    assert torch.equal(nlm.denoise(X, strength=0), X)
    assert_close(nlm.denoise(X, 0), X, 1e-5)
    less, usual = ((nlm.denoise(X, strength=each) - X).std() for each in (0.6, 1))
    assert less < 0.9 * usual


def kept(added):
    """The share of it that comes through."""
    return float(((nlm.denoise(X + added) - nlm.denoise(X)) * added).sum() / added.square().sum())


@pytest.mark.parametrize(("side", "sigmas"), [(1, 3), (3, 2), (8, 0.7)])
def test_a_rare_spectrum_is_kept(side, sigmas):
    added = torch.zeros_like(X)
    added[:, 30 : 30 + side, 20 : 20 + side] = (
        sigmas * SIGMA * torch.arange(48.0).sin().view(-1, 1, 1)
    )
    assert 0.8 < kept(added) < 1.1


@pytest.mark.parametrize("sigmas", [4, 2])
def test_a_narrow_line_in_one_band_is_kept(sigmas):
    added = torch.zeros_like(X)
    added[17, 20:30, 30:40] = sigmas * SIGMA
    assert 0.8 < kept(added) < 1.1


def test_dead_saturated_and_very_noisy_bands_do_not_spoil_the_rest():
    x = X.clone()
    x[0], x[1], x[2] = 0, 1, noisy(CLEAN[2], 50, seed=1)
    output = nlm.denoise(x)
    assert torch.equal(output[:2], x[:2])
    assert psnr(output[3:], CLEAN[3:]) > psnr(nlm.denoise(X)[3:], CLEAN[3:]) - 0.5


@pytest.mark.parametrize("fill", [0, -9999, torch.nan])
def test_a_background_without_data_stays_and_does_no_harm(fill):
    x = X.clone()
    x[:, :, :20] = fill
    output = nlm.denoise(x)
    assert torch.equal(output[..., :20].nan_to_num(5), x[..., :20].nan_to_num(5))
    assert (
        psnr(output[..., 20:], CLEAN[..., 20:])
        > psnr(nlm.denoise(X[..., 20:]), CLEAN[..., 20:]) - 0.5
    )


def unrelated():
    corners = [(top, left) for top in (0, 150, 300) for left in (0, 200, 400)]
    return torch.cat([photo(name, 64, *at) for name in ("camera", "gravel") for at in corners[:6]])


KINDS = {
    "photons": lambda c: torch.poisson(60 * c, torch.Generator().manual_seed(0)) / 60,
    "uneven": lambda c: c + torch.linspace(0.02, 0.15, 64) * randn(*c.shape),
    "correlated": lambda c: c + 0.15 * torch.nn.functional.avg_pool2d(randn(len(c), 65, 65), 2, 1),
    "between bands": lambda c: c + 0.06 * randn(len(c) + 1, 64, 64).unfold(0, 2, 1).sum(-1),
    "stripes": lambda c: noisy(c, 0.04) + 0.03 * randn(len(c), 1, 64, seed=1),
    "clipped": lambda c: noisy(c, 0.15).clamp(0, 1),
    "faint": lambda c: noisy(c, 1e-4),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("clean", [cube(9), cube(24), unrelated()], ids=["9", "24", "unrelated"])
def test_it_is_no_worse_than_the_channels_filter(kind, clean, as_channels):
    x = KINDS[kind](clean)
    assert psnr(nlm.denoise(x), clean) > psnr(as_channels(x), clean) - 0.3


def test_an_image_does_not_depend_on_its_batch():
    images = [noisy(each, SIGMA) for each in (cube(12), cube(12, names=("moon",)), unrelated())]
    result = nlm.Denoise().analyze(torch.stack(images))
    for output, image in zip(result.output, images, strict=True):
        assert psnr(output, nlm.denoise(image)) > 65
    assert result.components[:2].tolist() == [4, 1] and result.components[2] > 8


@pytest.mark.parametrize("sigma", [None, SIGMA])
def test_a_fit_keeps_the_subspace(sigma):
    layer = nlm.Denoise()
    layer.load_state_dict(nlm.Denoise().fit(X, sigma).state_dict())
    crops = torch.stack([noisy(CLEAN[:, :16, :16], SIGMA, seed) for seed in (1, 2)])
    assert psnr(layer(crops), CLEAN[:, :16, :16]) > psnr(nlm.denoise(crops), CLEAN[:, :16, :16]) + 1
    assert psnr(layer(X, SIGMA), CLEAN) > psnr(nlm.denoise(X), CLEAN) - 0.5
    assert layer.analyze(X).components.tolist() == [4]


def test_tiles_of_a_fit_give_the_whole():
    layer = nlm.Denoise("fast").fit(X[::4])
    x = noisy(CLEAN[::4, :24].repeat(1, 1, 3 * layer.reach // 64 + 1), SIGMA)
    tile = layer(x[..., layer.reach :])[..., layer.reach :]
    assert_close(tile, layer(x)[..., 2 * layer.reach :], 1e-5)


@pytest.mark.parametrize("noise", ["auto", "rician"])
def test_a_series_of_magnitudes(noise, as_channels):
    head = phantom(20)
    clean = head * (-2 * rand(24, 1, 1, 1).float() * head).exp()
    x = torch.hypot(noisy(clean, 0.04), 0.04 * randn(*clean.shape, seed=1))
    outputs = (f(x, spatial_dims=3, noise=noise) for f in (nlm.denoise, as_channels))
    together, before = (psnr(each[:, head > 0], clean[:, head > 0]) for each in outputs)
    assert together > before + 1


def test_an_activation_of_one_sigma_is_kept():
    activation = torch.zeros(60, 20, 20, 20)
    activation[:, 8:13, 8:13, 4:9] = 0.05 * (torch.arange(60) // 10 % 2 - 0.5).view(-1, 1, 1, 1)
    x = noisy(phantom(20) + activation, 0.05)
    change = nlm.denoise(x, spatial_dims=3) - phantom(20)
    assert 0.8 < (change * activation).sum() / activation.square().sum() < 1.1
    assert (change - activation).std() < 0.1 * 0.05


def test_gradients_pass():
    x = X[::4, :32, :32].clone().requires_grad_()
    nlm.denoise(x)[5].mean().backward()
    by_band = x.grad.sum((1, 2))
    assert 0.1 < by_band[5] < 0.9 and by_band[4] > 0.05


def test_a_video_with_many_channels_keeps_them():
    clip = torch.stack([noisy(CLEAN[::4], SIGMA, seed) for seed in range(4)])
    for layer in (nlm.DenoiseVideo("fast"), nlm.DenoiseVideo("fast").fit(clip)):
        assert psnr(layer(clip), CLEAN[::4]) > psnr(clip, CLEAN[::4]) + 10


def test_a_fit_is_one_graph():
    layer, x = nlm.Denoise().fit(X[::4]), X[None, ::4, :32, :32]
    assert_close(torch.compile(layer, fullgraph=True, backend="eager")(x), layer(x), 1e-3)


@pytest.mark.parametrize("height", [3, 1e4])
@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_spike_in_one_band_is_removed_and_spoils_no_other_value(height, is_fitted):
    layer, x = nlm.Denoise().fit(X) if is_fitted else nlm.Denoise(), X.clone()
    x[3, 20, 20] = height
    change = layer(x) - layer(X)
    assert layer.analyze(x).outliers.item() == 1
    layer.outliers = "keep"
    assert layer(x)[3, 20, 20] == height
    assert change.abs().max() < 3 * SIGMA and change.std() < 0.1 * SIGMA


def test_many_spikes_leave_it_to_the_channels_filter(as_channels):
    x = X.masked_fill(rand(*X.shape) < 0.01, 3)
    assert torch.equal(nlm.denoise(x, quality="fast"), as_channels(x, quality="fast"))


@pytest.mark.parametrize("step", [4, 16])
def test_vmap_takes_the_channels_filter(step, as_channels):
    x = X[None, ::step]
    weights.trained.cache_clear()  # as in a program that starts with this call
    assert psnr(torch.func.vmap(nlm.Denoise("fast"))(x), as_channels(x, quality="fast")) > 60
