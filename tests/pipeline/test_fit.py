"""Fitting once on a series: what it finds, and that the result is a local filter."""

import copy
import io

import numpy as np
import PIL.Image
import pytest
import torch
from support import assert_close, noisy, photo, psnr, randn, with_camera_noise
from torch.utils.data import DataLoader, TensorDataset

import torch_nlm as nlm
from torch_nlm.core import tiling
from torch_nlm.core.choices import QUALITIES
from torch_nlm.pipeline import pool

CLEAN = photo("astronaut", 256, 20, 120)
CAMERA = with_camera_noise(CLEAN)


def crops(x, side=32):
    return x.unfold(1, side, side).unfold(2, side, side).flatten(1, 2).transpose(0, 1).contiguous()


def assert_same_state(one, other):
    torch.testing.assert_close(one.state_dict(), other.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("quality", QUALITIES)
@pytest.mark.parametrize("x", [noisy(CLEAN, 0.08), CAMERA], ids=["white", "camera"])
def test_a_fit_on_one_picture_does_as_well_as_the_plain_call(quality, x):
    module = nlm.Denoise(quality)
    plain = psnr(module(x), CLEAN)
    assert module.fit(x) is module
    assert psnr(module(x), CLEAN) > plain - 0.1


def test_crops_pool_their_evidence():
    pieces, truth = crops(CAMERA), crops(CLEAN)
    pooled, whole = (psnr(nlm.Denoise().fit(x)(pieces), truth) for x in (pieces, CAMERA))
    assert pooled == pytest.approx(whole, abs=0.15)
    assert pooled > psnr(nlm.denoise(pieces), truth) + 0.1


def test_crops_on_a_jpegs_grid_are_read_as_others_are():
    file = io.BytesIO()
    pixels = (255 * noisy(0.3 + 0.2 * CLEAN[1], 0.012)).clamp(0, 255).byte()
    PIL.Image.fromarray(pixels.numpy()).save(file, "JPEG", quality=60)
    x = torch.tensor(np.array(PIL.Image.open(file)))[None]
    on, off = (nlm.Denoise("fast").fit(crops(each)) for each in (x, x[:, 4:, 4:]))
    assert on.analyze(x).sigma.item() == pytest.approx(off.analyze(x).sigma.item(), rel=0.1)


def test_dark_and_bright_samples_give_one_law():
    levels = torch.linspace(5, 200, 40).view(-1, 1, 1, 1).expand(-1, 1, 32, 32)
    counts = torch.poisson(levels, generator=torch.Generator().manual_seed(0))
    (profile,) = nlm.Denoise("fast").fit(3 * counts).analyze(3 * counts[20]).noise
    assert profile.gain[0] == pytest.approx(3, rel=0.1)


def test_any_batching_and_any_container_give_the_same_fit():
    pieces = crops(CAMERA)
    loader = DataLoader(TensorDataset(pieces, torch.zeros(len(pieces))), batch_size=7)
    expected, state = nlm.Denoise("fast").fit(pieces), torch.get_rng_state()
    for samples in (pieces.numpy(), list(pieces), iter(pieces.split(5)), [pieces[:0], pieces]):
        assert_same_state(nlm.Denoise("fast").fit(samples), expected)
    last = nlm.Denoise("fast").fit(pieces.movedim(1, -1).numpy(), channel_axis=-1)
    assert_same_state(last, expected)
    assert torch.equal(torch.get_rng_state(), state)
    assert_same_state(nlm.Denoise("fast").fit(loader), expected)


def test_a_long_series_is_sampled_evenly_in_bounded_memory(monkeypatch):
    monkeypatch.setitem(pool._MOST_PIXELS, 2, 200 * 16**2)
    kept = pool.Pool(2)
    for number in range(100):
        kept.add(number + 0.1 * randn(30, 1, 16, 16, seed=number))
    frame = kept.batch(None)
    sources = (frame.image * frame.unit).mean((0, 1, 3, 4))
    assert len(sources) == 200
    assert sources.histc(4, -0.5, 99.5).min() > 30


def test_sizes_may_differ_and_what_is_masked_or_constant_has_no_say():
    x = noisy(CLEAN, 0.05)
    spoilt, mask = x.clone(), (torch.arange(256) < 150).expand(256, 256)
    spoilt[:, mask] = 9 * randn(3, int(mask.sum()))
    fits = [
        nlm.Denoise("fast").fit([x[:, :20, :200], x[:, 20:150, :37], x[:, 150:, 60:]]),
        nlm.Denoise("fast").fit(spoilt, mask=mask),
        nlm.Denoise("fast").fit(np.ma.array(spoilt.numpy(), mask=mask.expand_as(x).numpy())),
        nlm.Denoise("fast").fit([x.masked_fill(mask, torch.nan), torch.zeros(900, 3, 64, 64)]),
    ]
    assert [fit.analyze(x).sigma.mean().item() for fit in fits] == pytest.approx(
        [0.05] * 4, rel=0.06
    )


@pytest.mark.parametrize("quality", QUALITIES)
def test_an_image_is_the_same_alone_and_in_any_batch(device, quality):
    module, x = nlm.Denoise(quality).fit(CAMERA.to(device)), crops(CAMERA)[:5].to(device)
    x[1], x[2, :, 4:20, 4:20] = 50 * x[1], torch.nan
    alone = torch.stack([module(each) for each in x])
    torch.testing.assert_close(module(x), alone, rtol=1e-5, atol=1e-5, equal_nan=True)


LOCAL = {
    **{quality: lambda quality=quality: nlm.Denoise(quality) for quality in QUALITIES},
    "rician": lambda: nlm.Denoise("fast", noise="rician"),
    "WithNoise": lambda: nlm.WithNoise(nlm.NLM(5, 7, center=nlm.LJSCenterWeight(5))),
}


def assert_tiles_agree(module, x, reach):
    """Along the last axis."""
    whole = module(x)
    assert isinstance(reach, int)
    assert x.shape[-1] > 2 * reach
    for start in range(0, x.shape[-1], reach):
        first = max(0, start - reach)
        tile = module(x[..., first : start + 2 * reach])[..., start - first :][..., :reach]
        expected = whole[..., start : start + reach]
        torch.testing.assert_close(tile, expected, rtol=0, atol=1e-9, equal_nan=True)


@pytest.mark.parametrize("name", LOCAL)
@pytest.mark.parametrize(("channels", "axis"), [(1, -1), (3, -2)])
def test_tiles_with_a_halo_give_the_whole_pictures_output(name, channels, axis):
    module = LOCAL[name]().fit(CAMERA[:channels].double())
    length = 3 * module.reach + 21
    strip = torch.cat([CLEAN, CLEAN.flip(-1)] * 4, -1)[:channels, 100:137, :length]
    x = with_camera_noise(strip).double()
    x[:, 9:25, module.reach - 9 : module.reach + 9], x[:, 30, 2 * module.reach] = torch.nan, 40
    assert_tiles_agree(lambda x: module(x.transpose(-1, axis)).transpose(-1, axis), x, module.reach)


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_tiles_with_a_halo_give_the_whole_volumes_output(quality):
    waves = [torch.arange(n).div(4).sin() for n in (18, 20, 380)]
    x = noisy(waves[0][:, None, None] + waves[1][:, None] + waves[2], 0.2).double()
    module = nlm.Denoise(quality, spatial_dims=3).fit(x)
    assert_tiles_agree(module, x, module.reach)


def test_a_fit_finds_thick_slices():
    clean = torch.stack([photo("camera", 64, 40 * i, 200)[0] for i in range(10)])
    x = noisy(clean, 0.08)
    module = nlm.Denoise("fast", spatial_dims=3).fit(x)
    assert psnr(module(x), clean) > psnr(nlm.denoise(x[:, None], quality="fast")[:, 0], clean) - 0.1


def test_the_calls_own_tiles_give_the_same(monkeypatch):
    module, x = nlm.Denoise().fit(CAMERA), CAMERA[:, :20].repeat(1, 1, 3).double()
    whole = module(x)
    monkeypatch.setattr(tiling, "TILE_VALUES", {"other": 9000})
    assert_close(module(x), whole, 1e-9)


def test_there_is_no_reach_unless_the_module_is_local():
    choosing = [nlm.PCANLM(3, 5, 4), nlm.SureLET.heuristic(2), torch.nn.AvgPool2d(3, 1, 1)]
    assert [nlm.WithNoise(each).fit(CAMERA).reach for each in choosing] == [None] * 3
    assert nlm.Denoise().reach is None
    assert nlm.WithNoise(nlm.PCANLM(3, 5, 4).fit(CAMERA)).fit(CAMERA).reach > 3


def test_the_gradient_is_the_outputs_own_slope():
    module, x = nlm.Denoise("fast").fit(CAMERA), CAMERA[:, 100:124, 100:124].double()
    x = x.clamp(0.01, 0.99)
    assert torch.autograd.gradcheck(module, x.requires_grad_(), fast_mode=True, atol=1e-4)
    for quality in QUALITIES:
        output = nlm.Denoise(quality).fit(CAMERA)(x)
        assert 0.5 < torch.autograd.grad(output.sum(), x)[0].mean() < 1.5


def test_what_belongs_to_one_picture_is_found_in_it():
    module, x = nlm.Denoise().fit(noisy(CLEAN, 0.03)), noisy(CLEAN, 0.03, seed=1)[:, :64, :64]
    spoilt, is_spoilt = x.clone(), torch.zeros(64, 64, dtype=torch.bool)
    for place, value in {10: 30.0, 25: 1e30, 40: torch.inf}.items():
        spoilt[:, place, place], is_spoilt[place, place] = value, True
    output = module(spoilt)
    assert all(torch.equal(output[:, at, at], spoilt[:, at, at]) for at in (25, 40))
    assert_close(output[:, 10, 10], module(x)[:, 10, 10], 0.05)
    assert_close(output[:, ~is_spoilt], module(x, mask=is_spoilt)[:, ~is_spoilt], 0.02)


def test_a_picture_beyond_the_samples_clipping_is_not_clamped():
    module = nlm.Denoise("fast").fit(noisy(CLEAN, 0.05).clamp(0, 0.6))
    assert module(noisy(torch.full((3, 40, 40), 0.9), 0.05)).mean() == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("noise", ["auto", "rician"])
def test_a_given_sigma_takes_the_place_of_the_noise(noise):
    clean = 0.3 + CLEAN[:, :128, :128]
    x = noisy(clean, 0.1)
    told = psnr(nlm.denoise(x, 0.1, noise=noise), clean)
    faint = nlm.Denoise(noise=noise).fit(noisy(clean, 0.02))
    assert psnr(faint(x, 0.1), clean) > told - 0.3
    assert psnr(nlm.Denoise(noise=noise).fit(x, 0.1)(x), clean) > told - 0.1
    assert nlm.Denoise(noise=noise).fit(x, 0.05).analyze(x).sigma.mean() == pytest.approx(0.05)


@pytest.mark.parametrize("noise", ["auto", "rician", "poisson-gaussian"])
def test_noise_that_is_not_the_fits_is_reported(noise):
    faint, strong = (noisy(255 * CLEAN + 100, sigma) for sigma in (10, 30))
    batch = torch.stack([faint, strong, torch.full_like(faint, 100)])
    at_10, at_30 = (
        nlm.Denoise("fast", noise=noise).fit(x).analyze(batch).noise for x in (faint, strong)
    )
    assert [each.mismatch for each in at_10] == [None, pytest.approx(3, rel=0.15), None]
    assert [each.mismatch for each in at_30] == [pytest.approx(1 / 3, rel=0.15), None, None]
    assert [each.doubtful for each in at_10] == [False, True, False]


def test_other_units_are_warned_of():
    pixels = (255 * CAMERA).byte()
    module = nlm.Denoise("fast").fit(pixels)
    with pytest.warns(RuntimeWarning, match="other units than the fit"):
        module(CAMERA)
    assert_close(module(pixels.float()).clamp(0, 255), module(pixels), 1)


BAD_SAMPLES = {
    "too few samples.*got 256": CAMERA[:, :16, :16],
    "too few samples.*got 0": torch.full((9, 3, 64, 64), torch.nan),
    "must all have 3 channels, got 1": [CAMERA, CAMERA[:1]],
    "same units": [CAMERA, (255 * CAMERA).byte()],
    "at least one image, got none": DataLoader(TensorDataset(torch.zeros(0, 3, 8, 8))),
    "must yield tensors.*got dict": [{"image": CAMERA}],
    "must be a tensor, an array or an iterable.*float": 0.1,
    "channels-last": CAMERA.movedim(0, -1).numpy(),
}


@pytest.mark.parametrize("message", BAD_SAMPLES)
def test_bad_samples_are_named_and_change_nothing(message):
    for module in (nlm.Denoise("fast"), nlm.Denoise("fast").fit(CAMERA)):
        before = copy.deepcopy(module)
        with pytest.raises((TypeError, ValueError), match=message):
            module.fit(BAD_SAMPLES[message])
        assert_same_state(module, before)


def test_an_image_or_a_setting_that_the_fit_is_not_for_is_refused():
    module = nlm.Denoise("fast").fit(CAMERA)
    with pytest.raises(ValueError, match=r"x must have 3 channels.*got 1"):
        module(CAMERA[:1])
    module.quality = "best"
    with pytest.raises(ValueError, match=r"fit is for Denoise\('fast'.*Denoise\('best'"):
        module(CAMERA)


def test_the_transform_fits_on_what_it_will_see():
    pixels = (255 * CAMERA).byte()
    pictures = [PIL.Image.fromarray(each.movedim(0, -1).numpy()) for each in crops(pixels)]
    transform = nlm.transforms.Denoise("fast").fit([(picture, 7) for picture in pictures])
    module = nlm.Denoise("fast").fit(crops(pixels))
    assert_same_state(transform.denoiser, module)
    assert transform.reach == module.reach
    assert np.array_equal(transform(pictures[9]), module(crops(pixels)[9]).movedim(0, -1))
    told = nlm.transforms.Denoise("fast", sigma=9).fit([{"label": 1, "image": pixels}])
    assert torch.equal(told(pixels), nlm.Denoise("fast").fit(pixels, 9)(pixels))
    with pytest.raises(TypeError, match="NLM has nothing to fit"):
        nlm.transforms.Denoise(denoiser=nlm.NLM()).fit(pixels)


def test_a_fitted_member_of_a_bank_uses_its_fit():
    x, module = noisy(CLEAN[:, :48, :48], 0.1), nlm.Denoise("fast").fit(CAMERA)
    assert_close(nlm.SureSearch([module])(x, 0.1), module(x, 0.1), 1e-6)


def test_arrays_on_disk_give_the_fit_that_they_would_give_in_memory():
    zarr = pytest.importorskip("zarr")
    arrays = [(0.5 + 0.1 * randn(2, 3, 64, 64, seed=seed)).numpy() for seed in range(2)]
    expected = nlm.Denoise("fast").fit(arrays).state_dict()
    found = nlm.Denoise("fast").fit(map(zarr.array, arrays)).state_dict()
    torch.testing.assert_close(found, expected)
