"""`--dtype` writes floats and keeps the rest of a file. Without it, counts keep their light."""

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

import torch_nlm as nlm
from torch_nlm.cli import main
from torch_nlm.files import denoise_files

COUNTS = np.random.default_rng(0).poisson(0.3, (2, 3, 40, 48)).astype("u2")
EXPECTED = nlm.denoise(
    COUNTS.reshape(6, 40, 48), channel_axis=None, quality="fast", dtype="float32"
)


def through(source, **options):
    options = {"quality": "fast", "dtype": "float32", "spatial_dims": 2} | options
    (result,) = denoise_files(source, f"{source.parent}/out/", **options)
    assert result.error is None and not result.warnings
    return result.output


def assert_is_the_float_result(values):
    assert values.dtype.name == "float32"
    np.testing.assert_allclose(values.reshape(EXPECTED.shape), EXPECTED, atol=1e-3)


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("kind", [{}, {"imagej": True}, {"ome": True}, {"bigtiff": True}], ids=str)
def test_a_tiff_keeps_its_axes_and_tags(tmp_path, kind, byteorder):
    tags = [(33550, "d", 3, (0.5, 0.25, 0.0), True), (271, "s", 0, "a maker", True)]
    options = {"metadata": {"axes": "TZYX"}, "resolution": (4, 5), "extratags": tags, **kind}
    tifffile.imwrite(
        tmp_path / "a.tif", COUNTS, byteorder=byteorder, photometric="minisblack", **options
    )
    with tifffile.TiffFile(through(tmp_path / "a.tif")) as tiff:
        assert tiff.series[0].axes == "TZYX" and tiff.pages[0].resolution == (4, 5)
        assert [tiff.pages[0].tags.valueof(tag[0]) for tag in tags] == [tag[3] for tag in tags]
        assert "ome" not in kind or 'Type="float"' in tiff.ome_metadata
        assert_is_the_float_result(tiff.asarray())


@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, order):
    np.save(tmp_path / "a.npy", np.asarray(COUNTS.reshape(6, 40, 48).astype(">u2"), order=order))
    assert_is_the_float_result(np.load(through(tmp_path / "a.npy")))


@pytest.mark.parametrize(("endianness", "dtype"), [("<", "u2"), (">", "u2"), (">", "u1")])
def test_nifti_keeps_its_affine(tmp_path, endianness, dtype):
    affine, header = np.diag([2.0, 3, 4, 1]), nibabel.Nifti1Header(endianness=endianness)
    nibabel.Nifti1Image(COUNTS.T, affine, header, dtype=dtype).to_filename(tmp_path / "a.nii.gz")
    image = nibabel.load(through(tmp_path / "a.nii.gz"))
    assert np.array_equal(image.affine, affine)
    assert_is_the_float_result(np.asarray(image.dataobj).T)


def test_mrc_keeps_its_voxel_size(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", COUNTS.reshape(6, 40, 48), voxel_size=1.5)
    with mrcfile.open(through(tmp_path / "a.mrc")) as file:
        assert file.voxel_size.x == 1.5
        assert_is_the_float_result(file.data)


def test_a_format_without_floats_is_refused_with_advice(tmp_path):
    Image.fromarray(COUNTS[0, 0]).save(tmp_path / "a.png")
    (result,) = denoise_files(tmp_path / "a.png", tmp_path / "b.png", dtype="float32")
    assert "add --format tiff" in result.error and not (tmp_path / "b.png").exists()
    output = tifffile.imread(through(tmp_path / "a.png", format="tiff"))
    np.testing.assert_allclose(output, EXPECTED[0], atol=1e-3)


def test_a_rerun_with_another_type_redoes_the_file(tmp_path):
    np.save(tmp_path / "a.npy", COUNTS[0, 0])
    assert np.load(through(tmp_path / "a.npy", dtype=None)).dtype == np.uint16
    assert np.load(through(tmp_path / "a.npy", dtype="float64")).dtype == np.float64


def test_scaled_counts_keep_their_light_without_it(tmp_path):
    image = nibabel.Nifti1Image(COUNTS.T.astype("i2"), np.eye(4))
    image.header.set_slope_inter(2.5, 10)
    image.to_filename(tmp_path / "a.nii")
    stored = nibabel.load(through(tmp_path / "a.nii", dtype=None)).dataobj.get_unscaled()
    assert stored.dtype == np.int16 and stored.mean() == pytest.approx(COUNTS.mean(), rel=0.03)


@pytest.mark.parametrize(("flags", "is_kept"), [([], False), (["--outliers", "keep"], True)])
def test_the_command_removes_hot_pixels_unless_told(tmp_path, flags, is_kept):
    x = np.random.default_rng(0).normal(100, 5, (48, 48)).astype("u2")
    x[20, 30] = 4000
    np.save(tmp_path / "a.npy", x)
    words = ["denoise", tmp_path / "a.npy", "-o", tmp_path / "b.npy", "-q", "--dtype", "float32"]
    assert main([*map(str, words), *flags]) == 0
    assert np.load(tmp_path / "b.npy")[20, 30] == pytest.approx(4000 if is_kept else 100, abs=3)
