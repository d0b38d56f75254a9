"""Statistics, stacks and signs in MRC; order, units, padding and UIDs in DICOM."""

import io
import os
import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pydicom
import pytest
import torch
from files.helpers import error_of, grainy, rms, run_one, through
from files.stores.samples import (
    dicom_slice,
    load_dicom,
    save_dicom,
    save_mrc,
    save_series,
    series_in,
)
from files.stores.test_every_store import EXPECTED, FILTER, VOLUME
from pydicom import uid

import torch_nlm as nlm
from torch_nlm.files import denoise_files
from torch_nlm.files.stores import chunks

PYDICOMS_OWN = Path(pydicom.__file__).parent / "data/test_files"


@pytest.mark.parametrize("dtype", ["i1", "u2", "f2", ">f4", "c8"])
def test_statistics_are_fresh(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(chunks, "_BLOCK_BYTES", 2**16)
    save_mrc(tmp_path / "a.mrc", (VOLUME / 20).astype(dtype))
    result = run_one(tmp_path / "a.mrc")
    with mrcfile.open(result.output) as file:
        assert file.data.dtype == dtype
        assert file.header.rms == pytest.approx(file.data.astype(complex).std(), 1e-5)
    assert dtype in ("f2", "c8") or mrcfile.validate(result.output, io.StringIO())
    assert "dmean" in result.changes[0]


def test_an_image_stack_is_no_volume(tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", VOLUME) as file:
        file.set_image_stack()
    alone = nlm.denoise(VOLUME, quality="fast", channel_axis=None)
    assert np.abs(mrcfile.read(through(tmp_path / "a.mrc")) - alone).max() <= 1
    assert np.abs(mrcfile.read(through(tmp_path / "a.mrc", denoiser=FILTER)) - EXPECTED).max() <= 1


def test_imods_unsigned_bytes(tmp_path):
    mrcfile.write(tmp_path / "a.rec", grainy((6, 32, 32), 128).view("i1"))
    with (tmp_path / "a.rec").open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD")
    assert rms(mrcfile.read(through(tmp_path / "a.rec")).view("u1"), 128) < 4


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("nsymbt", 2**31 - 1, "truncated"),
        ("nsymbt", -8, "damaged"),
        ("nz", 2**30, "truncated"),
        ("nx", -1, "damaged"),
        ("mode", 101, "not supported"),
    ],
)
def test_a_header_that_is_wrong(tmp_path, field, value, cause):
    with mrcfile.new(tmp_path / "a.mrc", VOLUME) as file:
        file.header[field] = value
    assert cause in error_of(tmp_path / "a.mrc")


def job(tmp_path, output="out", denoiser=FILTER):
    return denoise_files(tmp_path / "in", tmp_path / output, denoiser=denoiser)


def test_the_output_is_a_derived_series(tmp_path):
    save_dicom(tmp_path / "in", VOLUME)
    results = job(tmp_path)
    job(tmp_path, "other", nlm.NLM(3, 3, h=50, spatial_dims=3))
    old, new, other = (series_in(tmp_path / name) for name in ("in", "out", "other"))
    assert len({each.SOPInstanceUID for each in old + new + other}) == 3 * len(VOLUME)
    assert len({each.SeriesInstanceUID for each in old + new + other}) == 3
    for source, each in zip(old, new, strict=True):
        assert each.SOPInstanceUID == each.file_meta.MediaStorageSOPInstanceUID
        assert each.SOPInstanceUID.is_valid and each.ImageType == ["DERIVED", "PRIMARY", "AXIAL"]
        assert each.SourceImageSequence[0].ReferencedSOPInstanceUID == source.SOPInstanceUID
    assert "SeriesInstanceUID" in results[0].changes[0]


def test_each_slices_own_rescale(tmp_path):
    scalings = [(0.25 * (1 + number % 3), -100.0 * number) for number in range(len(VOLUME))]
    slices = [
        dicom_slice(((real - b) / m).round().astype("u2"), at, RescaleSlope=m, RescaleIntercept=b)
        for at, (real, (m, b)) in enumerate(zip(VOLUME.clip(0), scalings, strict=True))
    ]
    save_series(tmp_path / "in", slices)
    job(tmp_path)
    after = [
        pydicom.pixels.apply_rescale(each.pixel_array, each) for each in series_in(tmp_path / "out")
    ]
    assert np.abs(after - FILTER(torch.tensor(VOLUME.clip(0)).float()).numpy()).max() < 1.5


@pytest.mark.parametrize("ends", [(-2000,), (795, 805)], ids=["value", "range"])
def test_padding_is_a_mask(tmp_path, ends):
    volume = VOLUME.copy()
    volume[:, :9] = ends[0]
    slices = [dicom_slice(pixels, number) for number, pixels in enumerate(volume)]
    for each in slices:
        for name, end in zip(("PixelPaddingValue", "PixelPaddingRangeLimit"), ends, strict=False):
            each.add_new(name, "SS", end)
    save_series(tmp_path / "in", slices)
    job(tmp_path)
    after = load_dicom(tmp_path / "out")[0]
    is_padding, was = ((x >= ends[0]) & (x <= ends[-1]) for x in (after, volume))
    expected = FILTER(torch.tensor(volume), mask=torch.tensor(was)).numpy()
    is_clear = was | (expected < ends[0] - 1) | (expected > ends[-1] + 1)
    assert np.array_equal(is_padding, was) and np.abs(after - expected)[is_clear].max() <= 1


def test_echoes_and_series_are_volumes_of_their_own(tmp_path):
    slices = [
        dicom_slice(
            pixels + 90 * echo, number, EchoNumbers=echo, SeriesInstanceUID=f"2.25.{echo // 3}"
        )
        for echo in (1, 2, 3)
        for number, pixels in enumerate(VOLUME)
    ]
    save_series(tmp_path / "in", slices)
    job(tmp_path)
    expected = np.concatenate([EXPECTED + 90 * echo for echo in (1, 2, 3)])
    assert np.abs(load_dicom(tmp_path / "out")[0] - expected).max() <= 1


def test_a_bad_slice_fails_alone_and_leaves_a_gap(tmp_path):
    save_dicom(tmp_path / "in", VOLUME)
    bad = series_in(tmp_path / "in")[8].filename
    os.truncate(bad, os.path.getsize(bad) - 100)
    results = job(tmp_path)
    assert [result.input for result in results if result.error] == [bad]
    assert all("gaps" in result.warnings[0] for result in results if not result.error)
    first = FILTER(torch.tensor(VOLUME[:8])).numpy()
    assert np.abs(load_dicom(tmp_path / "out")[0][:8] - first).max() <= 1
    assert {result.status for result in job(tmp_path)} == {"resumed", "failed"}


def test_an_enhanced_file_is_put_in_order(tmp_path):
    def group(name, **tags):
        item, holder = pydicom.Dataset(), pydicom.Dataset()
        item.update(tags)
        holder.update({name: [item]})
        return holder

    order = np.random.default_rng(0).permutation(len(VOLUME))
    dataset = dicom_slice(VOLUME[order], 0, SOPClassUID=uid.EnhancedCTImageStorage)
    dataset.SharedFunctionalGroupsSequence = [
        group("CTImageFrameTypeSequence", FrameType=["ORIGINAL", "PRIMARY"])
    ]
    dataset.PerFrameFunctionalGroupsSequence = [
        group("PlanePositionSequence", ImagePositionPatient=[float(at), 0, 0]) for at in order
    ]
    dataset.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    after = pydicom.dcmread(through(tmp_path / "a.dcm", denoiser=FILTER))
    assert np.abs(after.pixel_array - EXPECTED[order]).max() <= 1
    assert (
        after.SharedFunctionalGroupsSequence[0].CTImageFrameTypeSequence[0].FrameType[0]
        == "DERIVED"
    )


@pytest.mark.parametrize(
    "name",
    [
        *("CT_small", "MR_small_implicit", "MR_small_bigendian", "MR_small_RLE", "image_dfl"),
        *("MR_small_jp2klossless", "SC_rgb_jpeg_dcmtk", "SC_rgb_rle_32bit_2frame", "ExplVR_BigEnd"),
        *("SC_ybr_full_422_uncompressed", "SC_rgb_small_odd_big_endian", "examples_overlay"),
    ],
)
def test_pydicoms_own_files_keep_their_values_under_no_denoising(tmp_path, name):
    source = Path(shutil.copy(PYDICOMS_OWN / f"{name}.dcm", tmp_path))
    result = run_one(source, strength=0, labels="denoise")
    before, after = pydicom.dcmread(source), pydicom.dcmread(result.output)
    assert np.array_equal(after.pixel_array, before.pixel_array)
    changed = [each.keyword for each in before if after.get(each.tag) != each]
    assert [n for n in changed if n != "PixelData" and n not in str(result.changes)] == []


@pytest.mark.parametrize("name", ["rtstruct", "rtdose", "liver_1frame", "reportsi"])
def test_what_is_no_scan_is_copied(tmp_path, name):
    (result,) = denoise_files(PYDICOMS_OWN / f"{name}.dcm", tmp_path)
    assert result.status == "copied" and "not denoised" in result.warnings[0]
    assert Path(result.output).read_bytes() == Path(result.input).read_bytes()
