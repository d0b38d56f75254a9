"""A profile that is given back as the noise."""

import dataclasses
import json
import pickle

import pytest
import torch
from support import assert_close, noisy, photo, psnr, randn, with_camera_noise

import torch_nlm as nlm
from torch_nlm.noise import NoiseProfile

CLEAN = 0.1 + 0.8 * photo("astronaut", 160, 20, 120)
BLURRED = 2 * torch.nn.functional.avg_pool2d(randn(3, 161, 161), 2, 1)
NOISY = {
    "white": ("auto", noisy(CLEAN, 0.05)),
    "faint": ("auto", noisy(CLEAN, 0.01)),
    "photons": ("poisson-gaussian", CLEAN + (0.01 * CLEAN).sqrt() * randn(3, 160, 160)),
    "correlated": ("auto", CLEAN + 0.04 * BLURRED),
    "camera": ("auto", with_camera_noise(CLEAN)),
    "uneven": ("auto", CLEAN + torch.linspace(0.02, 0.1, 160) * randn(3, 160, 160)),
    "rician": ("rician", torch.hypot(noisy(CLEAN, 0.05), 0.05 * randn(3, 160, 160, seed=1))),
}


@pytest.mark.parametrize("name", NOISY)
def test_it_gives_the_same_result_again(device, name):
    model, x = NOISY[name]
    x = 300 * x.to(device)
    result = nlm.Denoise("fast", noise=model).analyze(x)
    profile = pickle.loads(pickle.dumps(result.noise[0]))
    assert_close(nlm.denoise(x, quality="fast", noise=profile), result.output, 0.01)


@pytest.mark.parametrize("name", ["white", "photons", "correlated", "camera", "rician"])
def test_the_fields_of_a_report_are_nearly_as_good(name):
    model, x = NOISY[name]
    result = nlm.Denoise("fast", noise=model).analyze(x)
    profile = NoiseProfile(**json.loads(json.dumps(result.noise[0].summary())))
    output = nlm.denoise(x, quality="fast", noise=profile)
    assert psnr(output, CLEAN) > psnr(result.output, CLEAN) - 0.3


@pytest.mark.parametrize("name", NOISY)
def test_its_fields_hold_all_that_was_measured(name):
    model, x = NOISY[name]
    (profile,) = nlm.Denoise("fast", noise=model).analyze(x).noise
    through_json = NoiseProfile(**json.loads(json.dumps(dataclasses.asdict(profile))))
    expected = nlm.denoise(x, quality="fast", noise=profile)
    assert torch.equal(nlm.denoise(x, quality="fast", noise=through_json), expected)
    assert profile != NoiseProfile(**profile.summary())
    assert len({profile, dataclasses.replace(profile)}) == 1


def test_nothing_is_measured_whatever_the_images_size_and_peak():
    (profile,) = nlm.Denoise("fast").analyze(noisy(CLEAN, 0.05)).noise
    others = torch.stack([noisy(CLEAN, 0.2), noisy(9 * CLEAN, 0.01)])[..., :12, :40]
    for module in (nlm.Denoise("fast", noise=profile), nlm.WithNoise(nlm.NLM(3, 5), profile)):
        assert module.analyze(others).sigma.tolist() == pytest.approx([profile.sigma[0]] * 2)


def test_a_field_that_is_changed_counts():
    x = noisy(CLEAN, 0.05)
    changed = dataclasses.replace(nlm.Denoise("fast").analyze(x).noise[0], sigma=(0.1,))
    assert_close(
        nlm.denoise(x, quality="fast", noise=changed), nlm.denoise(x, 0.1, quality="fast"), 1e-5
    )


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        (NoiseProfile("pink", (0.1,)), "kind must be one of"),
        (NoiseProfile("gaussian", 0.1), "a number for each channel"),
        (NoiseProfile("gaussian", (-0.1,)), "can't be negative"),
        (NoiseProfile("gaussian", (float("nan"),)), "must be finite"),
        (NoiseProfile("gaussian", (0.1, 0.1)), "describes 2 channels, but x has 3"),
        (NoiseProfile("poisson-gaussian", (0.1,)), "gain and offset"),
        (NoiseProfile("correlated", (0.1,)), "must have scales"),
    ],
)
def test_a_bad_profile_is_named(profile, message):
    with pytest.raises(ValueError, match=message):
        nlm.denoise(CLEAN, noise=profile)
