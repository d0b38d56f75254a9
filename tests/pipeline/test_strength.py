"""The user's factor on the noise."""

import numpy as np
import pytest
import torch
from files.helpers import command, grainy
from support import assert_close, photo, randn, with_camera_noise

import torch_nlm as nlm
from torch_nlm.cli import main
from torch_nlm.core.choices import QUALITIES

CLEAN = photo("astronaut", 96)
CAMERA = with_camera_noise(CLEAN)
CALLS = {
    "plain": lambda x, **options: nlm.denoise(x, **options),
    "fitted": lambda x, **options: nlm.Denoise(**options).fit(CAMERA)(x),
    "rician": lambda x, **options: nlm.denoise(x, noise="rician", **options),
    "transform": lambda x, **options: nlm.transforms.Denoise(**options)(x),
}


@pytest.mark.parametrize("quality", QUALITIES)
@pytest.mark.parametrize("strength", [0.6, 1.7])
def test_on_white_noise_it_is_a_factor_on_sigma(untuned, device, quality, strength):
    # Under a sigma that is too low, the far tails of the noise would count as outliers.
    x = (photo("moon", 64) + 0.1 * randn(1, 64, 64).clamp(-3, 3)).double().to(device)
    sigma = nlm.Denoise("fast").analyze(x).sigma
    expected = nlm.denoise(x, strength * sigma, quality=quality, fixed_weights=True)
    for given in (None, sigma):
        output = nlm.denoise(x, given, quality=quality, fixed_weights=True, strength=strength)
        assert_close(output, expected, 1e-6)


@pytest.mark.parametrize("name", CALLS)
def test_zero_returns_the_input_and_more_removes_more(name):
    outputs = [CALLS[name](CAMERA, strength=s) for s in (0, 0.01, 0.3, 0.7, 1, 1.5, 3)]
    removed = [float((output - CAMERA).std()) for output in outputs]
    assert torch.equal(outputs[0], CAMERA)
    assert removed == sorted(set(removed))
    assert removed[1] < 0.03 * removed[4]
    assert torch.equal(outputs[4], CALLS[name](CAMERA))


def test_the_description_and_the_fit_do_not_depend_on_it():
    usual, strong = (nlm.Denoise(strength=s) for s in (1, 2))
    (one,), (other,) = (module.analyze(CAMERA).noise for module in (usual, strong))
    assert (one.gain, one.offset, one.scales) == (other.gain, other.offset, other.scales)
    states = [module.fit(CAMERA).state_dict() for module in (usual, strong)]
    torch.testing.assert_close(*states, rtol=0, atol=0)


@pytest.mark.parametrize("strength", [-1, float("nan"), "more", None])
def test_a_bad_one_is_named(strength):
    with pytest.raises((TypeError, ValueError), match="strength must be"):
        nlm.denoise(CLEAN, strength=strength)


def test_the_command_takes_it_and_resumes_only_under_the_same(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", pixels := grainy((48, 48), dtype="f4"))
    for strength in (1, 0.7):
        assert command("a.npy", "-o", "out", "--strength", strength) == 0
        assert "1 denoised" in capsys.readouterr().out
    assert np.array_equal(np.load("out/a.npy"), nlm.denoise(pixels, quality="fast", strength=0.7))
    main(["fit", "a.npy", "-o", "fit.pt"])
    assert main(["denoise", "a.npy", "-o", "b.npy", "--fitted", "fit.pt", "--strength", "0"]) == 0
    assert np.array_equal(np.load("b.npy"), pixels)
