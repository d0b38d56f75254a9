"""An axis of a file's images as channels."""

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from files.helpers import command, error_of, rms, run_one, through
from pipeline.test_many_channels import CLEAN, SIGMA, X, unrelated
from support import noisy

import torch_nlm as nlm
from torch_nlm.cli import main
from torch_nlm.modules import tiles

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
    apart = tifffile.imread(through(path, spatial_dims=2))
    assert np.allclose(apart, fast(CUBE, channel_axis=None), atol=1e-5)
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


def test_a_cube_streams_with_one_fit(tmp_path):
    x = noisy(CLEAN[::4].repeat(1, 1, 12), SIGMA).numpy()
    np.save(tmp_path / "a.npy", np.moveaxis(x, 0, -1))
    assert x[0].size > 2 * tiles.most_pixels(len(x), torch.float32, 50)
    output = np.load(through(tmp_path / "a.npy", channel_axis=-1, working_memory=50))
    whole = nlm.Denoise("fast").fit(x)(torch.tensor(x)).numpy()
    assert np.abs(np.moveaxis(output, -1, 0) - whole).max() < 1e-4


def test_a_fit_takes_the_axis(tmp_path):
    np.save(tmp_path / "a.npy", X.numpy())
    source, fit = str(tmp_path / "a.npy"), str(tmp_path / "fit.pt")
    assert main(["fit", source, "-o", fit, "--channel-axis", "0", "--quality", "fast"]) == 0
    assert command(source, "-o", tmp_path / "b.npy", "--channel-axis", 0, "--fitted", fit) == 0
    assert np.array_equal(np.load(tmp_path / "b.npy"), nlm.Denoise("fast").fit(X)(X))


BANDS = X[:, :40, :40].numpy()
SAVERS = {
    "a.npy": (lambda path: np.save(path, BANDS), 0),
    "fortran.npy": (lambda path: np.save(path, np.asfortranarray(BANDS)), 0),
    "a.tif": (lambda path: tifffile.imwrite(path, BANDS[None], photometric="minisblack"), 0),
    "a.nii": (
        lambda path: nibabel.save(nibabel.Nifti1Image(np.stack([BANDS] * 3, 1).T, np.eye(4)), path),
        3,
    ),
}


@pytest.mark.parametrize("name", SAVERS)
def test_images_of_one_scene_go_together_by_default(tmp_path, name):
    save, axis = SAVERS[name]
    save(tmp_path / name)
    results = [run_one(tmp_path / name, **each) for each in ({}, {"channel_axis": axis})]
    assert [result.axes for result in results] == ["XYZC" if name == "a.nii" else "CYX"] * 2
    assert "C" not in run_one(tmp_path / name, spatial_dims=2).axes


@pytest.mark.parametrize("fill", [None, 0, np.nan])
def test_pictures_that_share_nothing_stay_apart(tmp_path, fill):
    x = noisy(unrelated(), SIGMA).numpy()
    if fill is not None:
        x[:, 8:72, 8:72] = fill
    np.save(tmp_path / "a.npy", x)
    result = run_one(tmp_path / "a.npy")
    assert (result.status, result.axes) == ("done", "NYX")


@pytest.mark.parametrize("kind", ["copies", "huge", "tiny", "infinite", "bytes"])
def test_looking_for_one_scene_fails_no_file(tmp_path, kind):
    x = BANDS[:12, :24, :24].astype(float)
    x = {
        "copies": x[[0] * 12],
        "huge": x * 1e300,
        "tiny": x * 1e-300,
        "infinite": np.where(x > 0.8, np.inf, x),
        "bytes": (3 * x).astype("u1"),
    }[kind]
    np.save(tmp_path / "a.npy", x)
    assert run_one(tmp_path / "a.npy", labels="denoise").error is None


def test_a_series_in_tiles_shares_one_subspace(tmp_path, monkeypatch):
    monkeypatch.setattr(tiles, "MOST_VALUES", 2**16)
    clean = np.stack([CLEAN[::4, :16].roll(at, 2).repeat(1, 1, 2) for at in range(12)], 1)
    x = noisy(torch.tensor(clean), SIGMA).numpy()
    np.save(tmp_path / "a.npy", x)
    output = np.load(through(tmp_path / "a.npy", channel_axis=0, spatial_dims=3))
    assert x[0].size > tiles.most_pixels(len(x), torch.float32, None)
    assert rms(output, clean) < 1.05 * rms(fast(x, channel_axis=0, spatial_dims=3), clean)
