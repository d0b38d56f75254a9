"""Declared axes, pyramids, names, fill values, and what lies elsewhere."""

import json
import os
import shutil

import h5py
import numcodecs
import numpy as np
import pytest
import torch
import zarr
from files.helpers import command, contents, error_of, grainy, rms, run_one, through
from files.stores.samples import halved, load_hdf5, save_hdf5, save_ome, save_zarr
from files.stores.test_every_store import EXPECTED, FILTER, VOLUME

import torch_nlm as nlm

FLAT = nlm.NLM(3, 5, h=70)


def test_each_time_and_channel_of_an_ome_image_is_a_volume(tmp_path):
    both = np.stack([VOLUME, VOLUME[::-1] + 300])
    save_ome(tmp_path / "a.zarr", np.stack([both, both + 7]), "tczyx")
    output = zarr.open(through(tmp_path / "a.zarr", denoiser=FILTER))["0"]
    assert np.abs(output[1, 1] - (EXPECTED[::-1] + 307)).max() <= 1
    planes = zarr.open(through(tmp_path / "a.zarr", "b.zarr", denoiser=FLAT))["0"]
    assert np.abs(planes[0, 0, 5] - FLAT(torch.tensor(VOLUME[5])).numpy()).max() <= 1


@pytest.mark.parametrize(
    ("smaller", "how"),
    [(lambda x: halved(x).round(), "averaging"), (lambda x: x[..., ::2, ::2], "subsampling")],
    ids=["means", "samples"],
)
def test_a_pyramid_is_rebuilt_as_it_was_made(tmp_path, smaller, how):
    save_ome(tmp_path / "a.zarr", VOLUME[:, :33, :39], smaller=smaller)
    result = run_one(tmp_path / "a.zarr", denoiser=FILTER)
    first, second, third = (zarr.open(result.output)[level][:] for level in "012")
    assert np.array_equal(second, smaller(first)) and np.array_equal(third, smaller(second))
    assert result.changes == (f"1, 2: rebuilt by {how}",)
    assert contents(tmp_path / "out/a.zarr/labels") == contents(tmp_path / "a.zarr/labels")


def test_every_image_of_a_plate_and_no_label_image(tmp_path):
    zarr.create_group(tmp_path / "a.zarr", attributes={"ome": {"plate": {}}})
    for well in ("A/1/0", "B/2/0"):
        save_ome(tmp_path / "a.zarr" / well, VOLUME)
    output = through(tmp_path / "a.zarr", denoiser=FILTER)
    for well in ("A/1/0", "B/2/0"):
        assert np.abs(zarr.open(output / well)["0"][:] - EXPECTED).max() <= 1
    (tmp_path / "a.zarr/A/1/0/labels/cells").rename(tmp_path / "cells.zarr")
    assert "as it declares" in run_one(tmp_path / "cells.zarr").warnings[0]


def test_a_missing_level_is_refused(tmp_path):
    save_ome(tmp_path / "a.zarr", VOLUME)
    shutil.rmtree(tmp_path / "a.zarr/1")
    assert "declares the level 1" in error_of(tmp_path / "a.zarr")


def save_group(path, **arrays):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        group = zarr.create_group(path)
        for name, values in arrays.items():
            group.create_array(name, data=values)
        zarr.consolidate_metadata(path)


def opened(path, mode="r"):
    return h5py.File(path, mode) if path.suffix == ".h5" else zarr.open(path, mode=mode)


@pytest.fixture(params=["a.h5", "a.zarr"])
def group(request, tmp_path):
    return tmp_path / request.param


def test_only_the_named_arrays_are_denoised(group):
    save_group(group, raw1=VOLUME, raw2=VOLUME, dark=VOLUME, times=np.arange(5.0))
    assert "--dataset; it has dark (18, 34, 40), raw1" in error_of(group)
    assert "no array of pictures named times" in error_of(group, datasets=["raw1", "times"])
    after = opened(through(group, datasets="/raw*", denoiser=FILTER))
    assert max(np.abs(after[name][:] - EXPECTED).max() for name in ("raw1", "raw2")) <= 1
    assert np.array_equal(after["dark"], VOLUME) and after["times"][4] == 4


def test_other_names_are_another_job(group, tmp_path):
    save_group(group, one=VOLUME[0], other=VOLUME[1])
    for name, status in [("one", "done"), ("one", "resumed"), ("other", "done")]:
        (result,) = nlm.files.denoise_files(group, tmp_path / "out", datasets=name, denoiser=FLAT)
        assert result.status == status


def test_axes_in_any_declared_order(group):
    save_group(group, raw=VOLUME.transpose(2, 0, 1))
    name = "DIMENSION_LABELS" if group.suffix == ".h5" else "_ARRAY_DIMENSIONS"
    opened(group, "r+")["raw"].attrs[name] = ["x", "z", "y"]
    after = opened(through(group, datasets="raw", denoiser=FILTER))["raw"][:]
    assert np.abs(after.transpose(1, 2, 0) - EXPECTED).max() <= 1


def test_a_declared_fill_value_is_a_mask(group):
    holes = np.random.default_rng(0).random((48, 48)) < 0.1
    save_group(group, raw=np.where(holes, -1, grainy(holes.shape, 2, 8, "i2")).astype("i2"))
    opened(group, "r+")["raw"].attrs.update({"_FillValue": -1, "scale_factor": 0.5})
    before = opened(group)["raw"][:]
    after = opened(through(group, datasets="raw", sigma=4))["raw"][:]
    assert np.array_equal(after == -1, before == -1) and rms(after[after != -1], 2) < 2


@pytest.mark.parametrize("fill", [0, np.nan])
def test_unwritten_chunks_are_left_so(group, fill):
    layout = {"shape": (64, 64), "chunks": (16, 16), "dtype": "f4"}
    if group.suffix == ".h5":
        array = h5py.File(group, "w").create_dataset("raw", fillvalue=fill, **layout)
    else:
        array = zarr.create_group(group).create_array("raw", fill_value=fill, **layout)
    array[:48] = grainy((48, 64), 20, 12, "f4")
    del array
    result = run_one(group, datasets="raw", sigma=12)
    after = opened(group.parent / "out" / group.name)["raw"][:]
    assert np.array_equal(after[48:], np.full((16, 64), fill), equal_nan=True)
    assert abs(after[46:48].mean() - 20) < 2
    assert "4 chunks of raw are unwritten" in result.warnings[0]


@pytest.mark.parametrize(
    ("shape", "chunks", "cause"),
    [
        ((10**6, 10**6), (64, 64), "over the limit"),
        ((10**3, 10**3, 10**3), (10**3, 10**3, 500), "over the limit"),
    ],
)
def test_what_declares_too_much_is_refused_at_once(group, shape, chunks, cause):
    layout = {"shape": shape, "chunks": chunks, "dtype": "u1"}
    if group.suffix == ".zarr":
        zarr.create_group(group).create_array("raw", **layout)
    else:
        with h5py.File(group, "w") as file:
            file.create_dataset("raw", **layout).id.write_direct_chunk((0,) * len(shape), b"1")
    assert cause in error_of(group, datasets="raw")


def test_a_large_picture_is_cut_too(tmp_path):
    x = grainy((60, 2000), dtype="f4")
    save_zarr(tmp_path / "a.zarr", x, chunks=(50, 70))
    after = zarr.open(through(tmp_path / "a.zarr", working_memory=12))[:]
    assert np.abs(after - nlm.Denoise("fast").fit(x)(torch.tensor(x)).numpy()).max() < 1e-3


def test_a_store_that_is_in_the_way_is_backed_up(tmp_path):
    for name in ("a.zarr", "b.zarr"):
        save_zarr(tmp_path / name, VOLUME)
    (result,) = nlm.files.denoise_files(tmp_path / "a.zarr", tmp_path / "b.zarr", denoiser=FLAT)
    assert np.array_equal(zarr.open(result.backup)[:], VOLUME)


def test_a_store_and_its_output_do_not_nest(tmp_path):
    save_group(tmp_path / "a.zarr", raw=VOLUME)
    assert command(tmp_path / "a.zarr/raw", "-o", tmp_path / "a.zarr", "--overwrite") == 2
    assert command(tmp_path / "a.zarr", "-o", tmp_path / "a.zarr/b.zarr", "--dataset", "raw") == 2
    assert command(tmp_path / "a.zarr/raw", "-o", tmp_path / "b.zarr") == 0


def test_links_in_a_store_that_loop_or_lead_nowhere(tmp_path):
    save_zarr(tmp_path / "a.zarr", VOLUME)
    (tmp_path / "a.zarr/c/again").symlink_to("..")
    assert "a folder that it has already" in error_of(tmp_path / "a.zarr")
    (tmp_path / "a.zarr/c/again").unlink()
    (tmp_path / "a.zarr/c/0/0/0").unlink()
    (tmp_path / "a.zarr/c/0/0/0").symlink_to("gone")
    assert "c/0/0/0 is missing" in error_of(tmp_path / "a.zarr")


@pytest.mark.parametrize(
    "codec", [numcodecs.Blosc(), numcodecs.Zlib(), numcodecs.Zstd(), None], ids=str
)
def test_a_truncated_chunk_in_each_codec(tmp_path, codec):
    save_zarr(tmp_path / "a.zarr", VOLUME, zarr_format=2, compressors=codec)
    os.truncate(tmp_path / "a.zarr/1.1.1", 1000)
    assert "truncated or damaged" in error_of(tmp_path / "a.zarr")


@pytest.mark.parametrize(
    "coding", [{"filters": [{"id": "pickle"}]}, {"compressor": {"id": "pickle"}}]
)
def test_pickled_chunks_are_not_read(tmp_path, coding):
    save_zarr(tmp_path / "a.zarr", VOLUME, zarr_format=2)
    path = tmp_path / "a.zarr/.zarray"
    path.write_text(json.dumps(json.loads(path.read_text()) | coding))
    assert "pickle" in error_of(tmp_path / "a.zarr")


def test_values_in_other_files_are_not_touched(tmp_path):
    save_hdf5(tmp_path / "other.h5", VOLUME)
    VOLUME.tofile(tmp_path / "raw.bin")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["own"], file["linked"] = VOLUME, h5py.ExternalLink("other.h5", "scan/raw")
        file["soft"], file["loop"] = h5py.SoftLink("/linked"), h5py.SoftLink("/loop")
        file.create_group("group")["root"] = file
        external = [(tmp_path / "raw.bin", 0, VOLUME.nbytes)]
        file.create_dataset("external", VOLUME.shape, VOLUME.dtype, external=external)
        layout = h5py.VirtualLayout(VOLUME.shape, VOLUME.dtype)
        layout[:] = h5py.VirtualSource("other.h5", "scan/raw", VOLUME.shape)
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("empty", VOLUME.shape, VOLUME.dtype)
    for name in ("linked", "soft", "external", "virtual", "ext*"):
        assert "lie in other files" in error_of(tmp_path / "a.h5", datasets=name)
    assert "unwritten" in run_one(tmp_path / "a.h5", "b.h5", datasets="empty").warnings[0]
    assert "refers to other files" in run_one(tmp_path / "a.h5", datasets="own").warnings[0]
    assert np.array_equal(load_hdf5(tmp_path / "other.h5")[0], VOLUME)


def test_a_filter_that_is_not_installed_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"compression": 400, "allow_unknown_filter": True}
        file.create_dataset("raw", (32, 32), "u1", chunks=(32, 32), **options)
    assert "filter 400" in error_of(tmp_path / "a.h5", datasets="raw")


@pytest.mark.parametrize("dtype", [">u2", "f2", "f8", "c8"])
def test_each_type(group, dtype):
    save_group(group, raw=grainy((40, 40), 500, 20, "f8").astype(dtype))
    after = opened(through(group, datasets="raw"))["raw"]
    assert after.dtype == opened(group)["raw"].dtype and np.abs(after[:] - 500.0).mean() < 10
