"""Which axes a job uses with no options, and under `axes`."""

import nibabel
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import data

import torch_nlm as nlm
from torch_nlm.cli import main
from torch_nlm.files import batches, denoise_files, paging

_RANDOM = np.random.default_rng(0)
_BLOBS = 60 + 120 * (ndimage.gaussian_filter(_RANDOM.standard_normal((6, 40, 56)), 2.5) > 0)
CLEAN = np.stack([_BLOBS[..., t : t + 48] for t in range(6)]).astype("f4")
X = CLEAN + 20 * _RANDOM.standard_normal(CLEAN.shape, "f4")


def job(path, **options):
    output = path.with_name(f"clean-{path.name}")
    (result,) = denoise_files(path, output, quality="fast", **options)
    return result, output


def fast(x, axes):
    return nlm.denoise(x, axes=axes, quality="fast")


def save_imagej(path, x, axes):
    tifffile.imwrite(path, x, imagej=True, metadata={"axes": axes})


def save_ome(path, x, axes):
    tifffile.imwrite(path, x, ome=True, metadata={"axes": axes}, photometric="minisblack")


def save_zarr(path, x, axes):
    pytest.importorskip("zarr").create_array(path, data=x, dimension_names=list(axes.lower()))


def load(path):
    if path.suffix == ".zarr":
        return pytest.importorskip("zarr").load(path)
    if path.suffix == ".nii":
        return np.asarray(nibabel.load(path).dataobj)
    return np.load(path) if path.suffix == ".npy" else tifffile.imread(path)


@pytest.mark.parametrize(
    ("name", "save"), [("a.tif", save_imagej), ("a.tif", save_ome), ("a.zarr", save_zarr)]
)
@pytest.mark.parametrize("axes", ["ZYX", "TYX", "TZYX"])
def test_declared_depth_and_time_are_used(tmp_path, name, save, axes):
    x = {"ZYX": X[0], "TYX": X[:, 0], "TZYX": X}[axes]
    save(tmp_path / name, x, axes)
    result, output = job(tmp_path / name)
    assert result.axes == axes
    assert np.allclose(load(output), fast(x, axes), atol=0.01)


@pytest.mark.parametrize(
    ("options", "axes"),
    [
        ({"spatial_dims": 2}, "NNYX"),
        ({"spatial_dims": 3}, "NZYX"),
        ({"spatial_dims": 2, "video": True}, "TNYX"),
        ({"axes": "ZNYX"}, "ZNYX"),
        ({"axes": "tcyx"}, "TCYX"),
        ({"working_memory": 5}, "NZYX"),
    ],
)
def test_options_override_what_is_declared(tmp_path, options, axes):
    save_ome(tmp_path / "a.tif", X, "TZYX")
    result, output = job(tmp_path / "a.tif", **options)
    assert result.axes == axes
    assert np.allclose(load(output), fast(X, axes), atol=0.01)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", np.save),
        ("fortran.npy", lambda path, x: np.save(path, np.asfortranarray(x))),
        ("a.nii", lambda path, x: nibabel.save(nibabel.Nifti1Image(x, np.eye(4)), path)),
        ("a.zarr", lambda path, x: save_zarr(path, x, "abcd")),
    ],
)
def test_the_command_takes_named_axes(tmp_path, name, save):
    x, output = X.transpose(3, 2, 1, 0).copy(), tmp_path / f"clean-{name}"
    save(tmp_path / name, x)
    words = ["denoise", tmp_path / name, "-o", output, "--axes", "XYZT", "--quality", "fast"]
    assert main([*map(str, words)]) == 0
    assert np.allclose(load(output), fast(x, "XYZT"), atol=0.01)


@pytest.mark.parametrize(
    ("axes", "message"), [("TYX", "a letter for each axis"), ("YXZT", "must end in YX")]
)
def test_axes_that_do_not_suit_a_file_fail_it(tmp_path, axes, message):
    save_ome(tmp_path / "a.tif", X, "TZYX")
    assert message in job(tmp_path / "a.tif", axes=axes)[0].error


@pytest.mark.parametrize("other", [{"spatial_dims": 3}, {"video": True}, {"channel_axis": 0}])
def test_axes_go_with_no_other_way_to_name_them(tmp_path, other):
    with pytest.raises(ValueError, match="axes"):
        job(tmp_path / "a.tif", axes="TYX", **other)


def test_unrelated_pictures_that_imagej_calls_slices_stay_apart(tmp_path):
    names = ("camera", "coins", "text", "page", "brick", "grass")
    clean = np.stack([getattr(data, name)()[60:124, 120:184] for name in names]).astype("f4")
    sigmas = np.linspace(3, 30, 6, dtype="f4")[:, None, None]
    x = clean + sigmas * np.random.default_rng(1).standard_normal(clean.shape, "f4")
    save_imagej(tmp_path / "a.tif", x, "ZYX")
    assert job(tmp_path / "a.tif")[0].axes == "NYX"


def test_a_volume_far_under_its_noise_stays_a_volume(tmp_path):
    save_imagej(tmp_path / "a.tif", X[0] - 0.98 * CLEAN[0], "ZYX")
    assert job(tmp_path / "a.tif")[0].axes == "ZYX"


def test_the_volumes_of_fmri_stay_apart(tmp_path):
    """Together, they would lose much more of a faint activation."""
    design, is_active = np.arange(48) // 6 % 2 - 0.5, np.zeros(_BLOBS.shape[::-1], bool)
    is_active[20:23, 20:23, 2:5] = True
    brain = (
        400
        + 3 * _BLOBS.T[..., None]
        + 15 * np.random.default_rng(2).standard_normal((56, 40, 6, 48))
    )
    x = (brain + 12 * is_active[..., None] * design).astype("f4")
    nibabel.save(nibabel.Nifti1Image(x, np.eye(4)), tmp_path / "a.nii")
    result, output = job(tmp_path / "a.nii")
    assert result.axes == "XYZN"
    apart, together = ((y[is_active] @ design).mean() for y in (load(output), fast(x, "XYZC")))
    assert apart > 2 * together


def test_a_stack_of_tilts_is_no_video_and_no_cube(tmp_path):
    with pytest.importorskip("mrcfile").new(tmp_path / "a.st") as file:
        file.set_data(np.concatenate([X[:, 0], X[:, 0] + 1]))
    assert job(tmp_path / "a.st")[0].axes == "NYX"


def test_a_long_clip_resumes_between_its_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_FRAMES_IN_PART", 2)
    monkeypatch.setattr(paging, "LARGE", 2**12)
    for name in ("whole.tif", "a.tif"):
        save_imagej(tmp_path / name, X[:, 0], "TYX")
    expected, run_frames, parts = (
        load(job(tmp_path / "whole.tif")[1]),
        batches.Batcher._run_frames,
        [],
    )

    def failing_once(self, before, own, after):
        parts.append(own[0].place)
        if len(parts) == 3:
            raise MemoryError
        run_frames(self, before, own, after)

    monkeypatch.setattr(batches.Batcher, "_run_frames", failing_once)
    assert job(tmp_path / "a.tif")[0].error == "out of memory"
    assert np.array_equal(load(job(tmp_path / "a.tif")[1]), expected)
    assert parts == [(0,), (2,), (4,), (4,)]
    assert np.allclose(expected, fast(X[:, 0], "TYX"), atol=0.01)


def test_floats_are_written_whichever_axes_are_used(tmp_path):
    save_imagej(tmp_path / "a.tif", X[:2].clip(0, 255).astype("u1").swapaxes(0, 1), "ZCYX")
    for options in ({}, {"spatial_dims": 2}, {"axes": "NTYX"}):
        assert job(tmp_path / "a.tif", dtype="float32", **options)[0].error is None
