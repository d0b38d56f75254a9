"""Values in Zarr, HDF5 and MRC mean what the file says, and sound files are not refused."""

import base64
import json
import struct
from contextlib import nullcontext

import h5py
import imagecodecs
import mrcfile
import numcodecs
import numpy as np
import pytest
import torch
import zarr
from files.helpers import contents, error_of, grainy, rms, run_one, through

import torch_nlm as nlm

FILTER = nlm.NLM(3, 7, h=40)
GAPS = np.random.default_rng(1).random((48, 48)) < 0.05
VALUES = grainy((48, 48), 500, 20, "i2")


def save(path, values, attributes, **options):
    if path.suffix == ".zarr":
        plain = {key: np.asarray(value).tolist() for key, value in attributes.items()}
        group = zarr.create_group(path, zarr_format=options.pop("zarr_format", 3))
        group.create_array("v", data=values, attributes=plain, **options)
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("v", data=values, **options).attrs.update(attributes)
    return path


def load(path, name="v"):
    if path.suffix == ".zarr":
        return zarr.open(path)[name][:]
    with h5py.File(path) as file:
        return file[name][:]


def denoised(path, **options):
    return load(through(path, **{"datasets": "v", "denoiser": FILTER} | options))


def masked_result(values=VALUES):
    return FILTER(torch.tensor(values), mask=torch.tensor(GAPS)).numpy()


@pytest.fixture(params=["a.h5", "a.zarr"])
def path(request, tmp_path):
    return tmp_path / request.param


@pytest.mark.parametrize(
    "attributes",
    [
        {"_FillValue": -32767, "missing_value": -1},
        {"missing_value": [-2, -1]},
        {"missing_value": "-1"},
        {"_FillValue": base64.b64encode(struct.pack("<d", -1)).decode()},
        {"valid_range": [0, 4000]},
        {"valid_min": 0},
        {"valid_range": [10.0, 5000.0], "scale_factor": 1.0, "add_offset": 10.0},
    ],
    ids=lambda attributes: str(attributes),
)
def test_each_mark_of_missing_data_is_a_mask(path, attributes):
    values = np.where(GAPS, -1, VALUES).astype("i2")
    assert abs(denoised(save(path, values, attributes)) - masked_result(values)).max() <= 1


def test_values_above_the_valid_range_are_masked_and_no_result_leaves_it(path):
    values = np.where(GAPS, 30000, VALUES.clip(None, 500)).astype("i2")
    output = denoised(save(path, values, {"valid_max": 500}), denoiser=None)
    assert np.array_equal(output > 500, GAPS)


def test_an_arrays_own_fill_value_is_a_mask_for_xarray_and_netcdf(path):
    values = np.where(GAPS, -32767, VALUES).astype("i2")
    if path.suffix == ".zarr":
        save(path, values, {"_ARRAY_DIMENSIONS": ["y", "x"]}, zarr_format=2, fill_value=-32767)
    else:
        with h5py.File(save(path, values, {}, fillvalue=-32767), "a") as file:
            file["y"] = np.arange(48)
            file["v"].dims[0].attach_scale(file["y"])
    assert np.array_equal(denoised(path), masked_result(values))


def test_signed_storage_of_unsigned_values(path):
    values = np.where(GAPS, 255, grainy((48, 48), 128, 20).clip(None, 250)).astype("u1")
    output = denoised(save(path, values.view("i1"), {"_Unsigned": "true", "_FillValue": -1}))
    assert np.array_equal(output.view("u1"), masked_result(values))


def test_a_large_offset_costs_no_precision(path):
    save(path, VALUES, {"scale_factor": 1e-4, "add_offset": 1e5})
    expected = FILTER(torch.tensor(VALUES)).numpy()
    assert abs(denoised(path, denoiser=nlm.NLM(3, 7, h=40e-4)) - expected).max() <= 1


def test_a_band_of_missing_data_leaves_the_other_bands_to_be_denoised(path):
    cube = grainy((6, 48, 48), 500, 20, "i2")
    cube[2] = -9999
    save(path, cube, {"_FillValue": -9999})
    output = denoised(path, denoiser=None, channel_axis=0)
    assert (output[2] == -9999).all() and rms(np.delete(output, 2, 0), 500) < 4


def test_a_blank_chunk_masks_every_channel_unless_its_channel_is_all_blank(path):
    cube = grainy((3, 48, 48), 500, 20, "i2")
    cube[0], cube[1, :16] = 0, 0
    output = denoised(save(path, cube, {}, chunks=(1, 16, 16)), channel_axis=0)
    assert np.array_equal(output[:, :16], cube[:, :16]) and not output[0].any()
    assert rms(output[1:, 16:], 500) < 6


def test_places_in_a_palette_are_copied(tmp_path):
    source = save(
        tmp_path / "a.h5", grainy((48, 48)), {"IMAGE_SUBCLASS": np.bytes_("IMAGE_INDEXED")}
    )
    assert run_one(source, datasets="v").status == "copied"


@pytest.mark.parametrize("how", ["z:y:x", "z, y, x", "on the group", "scales"])
def test_axes_as_nexus_and_netcdf_name_them(tmp_path, how):
    volume = grainy((8, 32, 32), dtype="f4")
    with h5py.File(save(tmp_path / "a.h5", volume, {"axes": how} if "x" in how else {}), "a") as f:
        if how == "on the group":
            f.attrs.update(signal="v", axes=["z", "y", "x"])
        for axis, name in enumerate(["z", "lat", "lon"] if how == "scales" else []):
            f["v"].dims[axis].attach_scale(f.create_dataset(name, data=range(volume.shape[axis])))
    expected = nlm.denoise(volume, quality="fast", spatial_dims=3)
    assert abs(denoised(tmp_path / "a.h5", denoiser=None) - expected).max() < 1e-3


def test_links_views_user_blocks_and_latin_1_names_in_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=1024) as file:
        file["detector/v"], file["µm".encode("latin-1")] = VALUES, 1.5
        file["soft"], layout = h5py.SoftLink("/detector"), h5py.VirtualLayout((48, 48), "i2")
        layout[:] = h5py.VirtualSource(".", "detector/v", (48, 48))
        file.create_virtual_dataset("view", layout)
    with open(tmp_path / "a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3")
    assert "name the datasets that it is made of" in error_of(tmp_path / "a.mat", datasets="view")
    for pattern in ("soft/v", "*"):
        result = run_one(tmp_path / "a.mat", datasets=pattern, denoiser=FILTER)
        output = tmp_path / "out/a.mat"
        assert (result.error, result.warnings) == (None, ())
        assert np.array_equal(load(output, "view"), FILTER(torch.tensor(VALUES)))
        assert output.read_bytes().startswith(b"MATLAB 7.3")


@pytest.mark.parametrize("name", ["DataSet/ResolutionLevel {}/T/Data", "t00000/s00/{}/cells"])
def test_stale_levels_in_hdf5_are_named(tmp_path, name):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file[name.format(0)], file[name.format(1)] = VALUES, VALUES[::2, ::2]
    assert "not rebuilt" in run_one(tmp_path / "a.h5", datasets=name.format(0)).warnings[0]


def test_only_the_written_chunks_of_a_huge_array_are_read_and_written(path):
    layout = {"shape": (10**7, 4800, 4800), "chunks": (1, 48, 48), "dtype": "i2"}
    places = [np.s_[5, 48:96, :48], np.s_[9_000_000, 4752:, 960:1008]]
    opened = h5py.File if path.suffix == ".h5" else lambda *_: nullcontext(zarr.open_group(path))
    with opened(path, "w") as group:
        (group.create_dataset if path.suffix == ".h5" else group.create_array)("v", **layout)
    assert run_one(path, f"empty{path.suffix}", datasets="v").status == "copied"
    with opened(path, "a") as group:
        for place in places:
            group["v"][place] = VALUES
    result = run_one(path, datasets="v", denoiser=FILTER)
    assert "99,999,999,998 chunks of v are unwritten" in result.warnings[0]
    output = path.parent / "out" / path.name
    array = zarr.open(output)["v"] if path.suffix == ".zarr" else h5py.File(output)["v"]
    assert all(np.array_equal(array[at], FILTER(torch.tensor(VALUES))) for at in places)
    assert (len(contents(output / "v/c")) if output.is_dir() else array.id.get_num_chunks()) == 2


def multiscale(factors, names="yx"):
    """`factors` has each level's scale, by its path."""
    return {
        "axes": [{"name": name, "type": "space"} for name in names],
        "datasets": [
            {
                "path": path,
                "coordinateTransformations": [{"type": "scale", "scale": [f] * len(names)}],
            }
            for path, f in factors.items()
        ],
    }


def save_group(path, attributes, levels):
    group = zarr.create_group(path, zarr_format=2, attributes=attributes)
    for name, values in levels.items():
        group.create_array(name, data=values)
    return path


def test_each_level_is_rebuilt_from_its_own_pyramid_at_its_declared_scale(tmp_path):
    # Both 12 and 16 lead from 48 pixels to 3 or 4, and 13 leads to 4 too.
    steps = {"0": 1, "a": 2, "b": 4, "c": 13}
    pyramids = [multiscale({key: steps[key] for key in keys}) for keys in ("0ab", "0c")]
    levels = {name: VALUES[::step, ::step] for name, step in steps.items()}
    source = save_group(tmp_path / "a.zarr", {"multiscales": pyramids}, levels)
    output = zarr.open(through(source, denoiser=FILTER))
    assert np.array_equal(output["0"], FILTER(torch.tensor(VALUES)))
    for name, step in steps.items():
        assert np.array_equal(output[name], output["0"][::step, ::step])


def test_three_axes_of_type_space_are_a_volume(tmp_path):
    volume, scales = grainy((8, 32, 32), dtype="f4"), multiscale({"0": 1}, ["deep", "row", "col"])
    source = save_group(tmp_path / "a.zarr", {"multiscales": [scales]}, {"0": volume})
    expected = nlm.denoise(volume, quality="fast", spatial_dims=3)
    assert abs(load(through(source), "0") - expected).max() < 1e-3


@pytest.mark.parametrize(
    "attributes",
    [{"multiscales": {"layout": []}}, {"multiscales": [multiscale({"0": 1})]}, {"labels": ["cat"]}],
)
def test_other_conventions_may_use_omes_words(tmp_path, attributes):
    source = save_group(tmp_path / "a.zarr", attributes, {"0/v": VALUES})
    assert rms(load(through(source, datasets="0/v"), "0/v"), 500) < 5


def save_metadata(folder, **fields):
    usual = {"zarr_format": 2, "compressor": None, "filters": None, "fill_value": 0, "order": "C"}
    folder.mkdir(parents=True)
    (folder / ".zarray").write_text(json.dumps(usual | {"chunks": fields["shape"]} | fields))


def test_an_array_that_zarr_cannot_open_is_copied_or_named(tmp_path):
    source = save_group(tmp_path / "a.zarr", {}, {"v": VALUES})
    save_metadata(source / "other", shape=[48, 48], dtype="<i2", compressor={"id": "unheard_of"})
    error = error_of(source, datasets="other")
    assert "unheard_of" in error and "damaged" not in error
    assert contents(through(source, datasets="v") / "other") == contents(source / "other")


def test_a_codec_of_imagecodecs_and_a_large_shard_are_taken(tmp_path):
    codec = {"id": "imagecodecs_png"}
    save_metadata(tmp_path / "a.zarr", shape=[48, 48], dtype="<u2", compressor=codec)
    (tmp_path / "a.zarr/0.0").write_bytes(imagecodecs.png_encode(VALUES.astype("u2")))
    assert rms(imagecodecs.png_decode((through(tmp_path / "a.zarr") / "0.0").read_bytes()), 500) < 5
    zarr.create_array(tmp_path / "b.zarr", data=VALUES, chunks=(2**9,) * 2, shards=(2**15,) * 2)
    assert rms(zarr.open(through(tmp_path / "b.zarr"))[:], 500) < 5


def test_a_lossy_codec_is_named_and_a_draft_with_other_values_fails(tmp_path, monkeypatch):
    coding = {"zarr_format": 2, "filters": [numcodecs.Quantize(2, "f4")]}
    source = save(tmp_path / "a.zarr", VALUES.astype("f4"), {}, **coding)
    assert "lossy" in run_one(source, "b.zarr", datasets="v", denoiser=FILTER).warnings[0]
    monkeypatch.setattr(h5py.Dataset, "__setitem__", lambda *_: None)
    result = run_one(save(tmp_path / "a.h5", VALUES, {}), datasets="v", denoiser=FILTER)
    assert "can't store the denoised values" in result.error
    assert not (tmp_path / "out/a.h5").exists()


def test_mrc_bytes_are_unsigned_if_the_header_shows_it_and_packed_ones_are_refused(tmp_path):
    values = grainy((1, 48, 48), 128, 20)
    with mrcfile.new(tmp_path / "a.mrc", values.view("i1")) as file:
        file.header.dmin, file.header.dmax = values.min(), values.max()
    output = mrcfile.read(through(tmp_path / "a.mrc", denoiser=FILTER)).view("u1")
    assert np.array_equal(output, FILTER(torch.tensor(values)))
    with open(tmp_path / "a.mrc", "r+b") as file:
        file.seek(152)
        file.write(b"IMOD" + struct.pack("<i", 16))
    assert "4-bit" in run_one(tmp_path / "a.mrc").error
