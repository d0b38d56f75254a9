"""Time-lapses of volumes."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from support import noisy, psnr

import torch_nlm as nlm

_FIELD = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((10, 42, 58)), 2.5)
_BLOBS = torch.tensor(0.25 + 0.5 * (_FIELD > 0)).float()
CLEAN = torch.stack([_BLOBS[..., t : t + 50] for t in range(8)])
X = noisy(CLEAN, 0.1)


def as_time_lapse(x, *arguments, quality="fast", **options):
    return nlm.denoise_video(x, *arguments, quality=quality, spatial_dims=3, **options)


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_depth_and_time_together_beat_each_alone(quality):
    alone = [psnr(nlm.denoise(X, axes=axes, quality=quality), CLEAN) for axes in ("NZYX", "TNYX")]
    assert psnr(as_time_lapse(X, quality=quality), CLEAN) > max(alone) + 0.5


def test_each_slice_may_move_its_own_way():
    sheared = [[_BLOBS[z, :, t * (z > 4) :][:, :50] for z in range(10)] for t in range(8)]
    clean = torch.stack([torch.stack(slices) for slices in sheared])
    x = noisy(clean, 0.1)
    assert (
        psnr(as_time_lapse(x), clean) > psnr(nlm.denoise(x, axes="NZYX", quality="fast"), clean) + 2
    )


def test_unrelated_volumes_lose_nothing():
    clean = torch.stack([CLEAN[0], CLEAN[0].flip(0, 1), CLEAN[0].flip(2), CLEAN[0].flip(1, 2)])
    x = noisy(clean, 0.1)
    alone = psnr(nlm.denoise(x, axes="NZYX", quality="fast"), clean)
    assert psnr(as_time_lapse(x), clean) > alone - 0.05


def test_a_flash_in_one_volume_keeps_its_height():
    flash = torch.zeros_like(CLEAN)
    flash[4, 4:7, 20:24, 20:24] = 0.5
    added = as_time_lapse(X + flash) - as_time_lapse(X)
    assert float(added[flash > 0].mean()) == pytest.approx(0.5, rel=0.1)
    assert abs(float(added[3][flash[4] > 0].mean())) < 0.02


def test_masked_voxels_stay_and_spoil_nothing():
    mask = torch.zeros(CLEAN.shape[1:], dtype=torch.bool)
    mask[2:5, 10:20] = True
    output = as_time_lapse(X.masked_fill(mask, 1e6), mask=mask)
    assert (output[:, mask] == 1e6).all()
    assert psnr(output[:, ~mask], CLEAN[:, ~mask]) > psnr(as_time_lapse(X), CLEAN) - 1


def test_a_stream_and_a_fit_take_volumes():
    module = nlm.DenoiseVideo("fast", spatial_dims=3)
    assert torch.equal(torch.stack(list(module.stream(X))), blind := module(X))
    assert psnr(module.fit(X)(X), CLEAN) > psnr(blind, CLEAN) - 0.5


def test_every_backend_gives_the_same(device):
    x = torch.stack([X, 1 - X], 1)[:4, :, :6]
    output = as_time_lapse(x.to(device), 0.1)
    with nlm.backend("torch"):
        assert psnr(output.cpu(), as_time_lapse(x, 0.1)) > 60
