"""Volumes whose slices lie far apart."""

import pytest
import scipy.ndimage
import torch
from support import assert_close, noisy, psnr, randn

import torch_nlm as nlm
from torch_nlm.core import tiling


def blobs(spacing, side=40):
    field = scipy.ndimage.gaussian_filter(randn(10 * spacing, side, side), 2.5)
    return 0.3 + 0.3 * torch.tensor(field[::spacing] > 0)


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
@pytest.mark.parametrize(("spacing", "axis"), [(2, 0), (5, 0), (5, 1), (5, 2)])
def test_they_do_as_well_as_slice_by_slice(quality, spacing, axis):
    clean = blobs(spacing)
    x = noisy(clean, 0.08)
    by_slice = nlm.denoise(x[:, None], quality=quality)[:, 0]
    output = nlm.denoise(x.movedim(0, axis), quality=quality, spatial_dims=3).movedim(axis, 0)
    assert psnr(output, clean) > psnr(by_slice, clean) - 0.1


def test_each_volume_of_a_batch_is_judged_alone_and_can_be_tiled(monkeypatch):
    volumes = [blobs(spacing, 10).repeat(1, 1, 14) for spacing in (1, 2, 5)]
    volumes.append(blobs(5, 10).transpose(0, 1).repeat(1, 1, 14))
    x = noisy(torch.stack(volumes)[:, None], 0.08).double()
    module = nlm.Denoise("fast", spatial_dims=3)
    alone = torch.stack([module(volume, 0.08) for volume in x])
    assert_close(module(x, 0.08), alone, 1e-9)
    monkeypatch.setattr(tiling, "TILE_VALUES", {"other": 8000})
    assert_close(module(x, 0.08), alone, 1e-9)
