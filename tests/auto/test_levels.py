"""The quality levels."""

from unittest import mock

import pytest
from support import noisy, phantom, photo, psnr

import torch_nlm as nlm
from torch_nlm import ops
from torch_nlm.methods import rotation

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
@pytest.mark.parametrize("name", ["camera", "chelsea", "text"])
def test_no_level_is_worse_than_its_input(quality, name):
    clean = photo(name, 128, 40, 170)
    for sigma in (2, 10, 100):
        x = noisy(clean, sigma / 255)
        assert psnr(nlm.denoise(x, quality=quality), clean) > psnr(x, clean)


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


def test_many_channels_gain_from_their_likeness():
    clean = photo("astronaut", 64).repeat(3, 1, 1)[:7]
    x = noisy(clean, 0.1)
    separately = psnr(nlm.denoise(x[:, None])[:, 0], clean)
    assert min(psnr(nlm.denoise(x, quality=q), clean) for q in QUALITIES) > separately + 2


@pytest.mark.parametrize("quality", ["balanced", "best"])
def test_analyzing_adds_only_the_probes_run(quality):
    x, module = noisy(photo("astronaut", 32), 0.1), nlm.Denoise(quality)

    def calls(run):
        with (
            mock.patch.object(ops, "window_sums", wraps=ops.window_sums) as sums,
            mock.patch.object(rotation, "covariance", wraps=rotation.covariance) as rotations,
        ):
            run(x, 0.1)
        return sums.call_count, rotations.call_count

    passes = 4
    assert calls(module) == (2 * passes, 1)
    assert calls(module.analyze) == (3 * passes, 1)
