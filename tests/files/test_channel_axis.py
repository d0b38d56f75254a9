"""An axis of a file's images as channels."""

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from auto.test_many_channels import CLEAN, SIGMA, X
from files.helpers import command, error_of, rms, through
from support import noisy

import torch_nlm as nlm
from torch_nlm.files import bricks
from torch_nlm.files.stack import Stack

CUBE = X[::4, :32, :40].numpy()
SERIES = np.stack([CUBE[:, :16, at : at + 20] for at in range(16)], 1)


def fast(x, **options):
    return nlm.denoise(x, quality="fast", **options)


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("order", "CF")
def test_an_array(tmp_path, axis, order):
    np.save(tmp_path / "a.npy", np.moveaxis(CUBE, 0, axis).copy(order))
    assert command(tmp_path / "a.npy", "-o", tmp_path / "b.npy", "--channel-axis", axis) == 0
    assert np.array_equal(
        np.moveaxis(np.load(tmp_path / "b.npy"), axis, 0), fast(CUBE, channel_axis=0)
    )


def test_a_stack(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, CUBE, photometric="minisblack")
    assert np.array_equal(
        tifffile.imread(through(path, channel_axis=0)), fast(CUBE, channel_axis=0)
    )
    assert np.allclose(tifffile.imread(through(path)), fast(CUBE, channel_axis=None), atol=1e-5)
    tifffile.imwrite(path, SERIES.swapaxes(0, 1), imagej=True, metadata={"axes": "ZCYX"})
    output = tifffile.imread(through(path, channel_axis=1, spatial_dims=3))
    assert np.array_equal(output.swapaxes(0, 1), fast(SERIES, channel_axis=0, spatial_dims=3))


def test_a_nifti_series(tmp_path):
    nibabel.save(nibabel.Nifti1Image(SERIES.T, np.eye(4)), tmp_path / "a.nii")
    output = nibabel.load(through(tmp_path / "a.nii", channel_axis=-1)).get_fdata().T
    assert np.array_equal(output, fast(SERIES, channel_axis=0, spatial_dims=3))


def test_an_axis_that_cannot_be_channels_is_named(tmp_path):
    np.save(tmp_path / "a.npy", CUBE)
    tifffile.imwrite(tmp_path / "a.tif", CUBE, photometric="minisblack")
    assert "has no axis 3" in error_of(tmp_path / "a.npy", channel_axis=3)
    assert "beside 3 spatial" in error_of(tmp_path / "a.npy", channel_axis=0, spatial_dims=3)
    assert "rows or columns" in error_of(tmp_path / "a.tif", channel_axis=-1)


def test_a_series_in_bricks_shares_one_subspace(tmp_path, monkeypatch):
    monkeypatch.setattr(bricks, "MOST_VALUES", 2**16)
    clean = np.stack([CLEAN[::4, :16].roll(at, 2).repeat(1, 1, 2) for at in range(12)], 1)
    x = noisy(torch.tensor(clean), SIGMA).numpy()
    np.save(tmp_path / "a.npy", x)
    output = np.load(through(tmp_path / "a.npy", channel_axis=0, spatial_dims=3))
    assert x.size > bricks.most_values(Stack(x, "CZYX"), None)
    assert rms(output, clean) < 1.05 * rms(fast(x, channel_axis=0, spatial_dims=3), clean)
