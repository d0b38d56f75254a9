"""DICOM's bit layouts, units, codings and frame orders, and the consistency of what is derived."""

import functools
import os

import imagecodecs
import numpy as np
import pydicom
import pytest
import torch
from files.helpers import error_of, grainy, run_one, through
from files.stores.samples import dicom_slice, save_series, series_in
from pydicom import uid

import torch_nlm as nlm
from torch_nlm.files import denoise_files
from torch_nlm.files.stores import dicom_derived

FILTER, IN_DEPTH = nlm.NLM(3, 7, h=40), nlm.NLM(3, 5, h=40, spatial_dims=3)
PIXELS, VOLUME = grainy((32, 32), 500, 20, "u2"), grainy((6, 24, 24), 500, 20, "u2")


def filtered(pixels, mask=None, module=FILTER):
    mask = None if mask is None else torch.tensor(mask)
    return module(torch.tensor(pixels.astype("f4")), mask=mask).round().numpy()


def item(**elements):
    dataset = pydicom.Dataset()
    dataset.update(elements)
    return dataset


def saved(folder, dataset):
    dataset.save_as(folder / "a.dcm", enforce_file_format=True)
    return folder / "a.dcm"


def denoised(folder, dataset, denoiser=FILTER):
    return pydicom.dcmread(through(saved(folder, dataset), denoiser=denoiser))


def compressed(dataset, syntax, content):
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.add_new("PixelData", "OB", pydicom.encaps.encapsulate([content]))
    return dataset


@pytest.mark.parametrize("offset", [0, -500])
@pytest.mark.parametrize(("shift", "overlay_bit"), [(4, None), (0, 12), (2, 0), (2, 15)])
def test_values_lie_where_the_high_bit_says_and_overlays_stay(tmp_path, shift, overlay_bit, offset):
    values, overlay = PIXELS.astype(int) + offset, np.eye(32, dtype=int) * (overlay_bit is not None)
    words = (values & 0xFFF) << shift | overlay << (overlay_bit or 0)
    layout = {"BitsStored": 12, "HighBit": 11 + shift, "PixelRepresentation": int(offset < 0)}
    dataset = dicom_slice(words.astype("u2"), 0, **layout)
    if overlay_bit is not None:
        dataset.add_new((0x6002, 0x100), "US", 16)
        dataset.add_new((0x6002, 0x102), "US", overlay_bit)
    output = np.frombuffer(denoised(tmp_path, dataset).PixelData, "<u2").reshape(32, 32)
    assert np.array_equal(output >> shift & 0xFFF, filtered(values).astype(int) & 0xFFF)
    assert overlay_bit is None or np.array_equal(output >> overlay_bit & 1, overlay)


def test_values_that_contradict_the_high_bit_are_refused(tmp_path):
    assert "HighBit" in error_of(saved(tmp_path, dicom_slice(PIXELS, 0, BitsStored=12, HighBit=15)))


def mapping(**elements):
    named = {f"RealWorldValue{key}": value for key, value in elements.items()}
    return {"RealWorldValueMappingSequence": [item(**named)]}


def table(entries):
    lookup = pydicom.Dataset()
    lookup.add_new("LUTDescriptor", "US", [len(entries), 0, 16])
    lookup.add_new("LUTData", "OW", entries.astype("<u2").tobytes())
    return {"ModalityLUTSequence": [lookup]}


@pytest.mark.parametrize(
    "units",
    [
        mapping(Slope=3.0, Intercept=7.0),
        mapping(LUTData=(3.0 * np.arange(1000)).tolist()),
        table(3000 - 3 * np.arange(1000)),
    ],
    ids=["a line", "a table", "a falling modality table"],
)
def test_it_is_denoised_in_its_real_units(tmp_path, units):
    output = denoised(tmp_path, dicom_slice(PIXELS, 0, **units), nlm.NLM(3, 7, h=120))
    assert abs(output.pixel_array - filtered(PIXELS)).max() <= 1


def test_a_table_that_cannot_be_inverted_is_refused(tmp_path):
    dataset = dicom_slice(PIXELS, 0, **table(np.arange(1000) % 300))
    assert "rises and falls" in error_of(saved(tmp_path, dataset))


@pytest.mark.parametrize("how", ["unmapped", "a supplemental palette"])
def test_values_that_are_no_measurements_are_masked(tmp_path, how):
    is_other = np.eye(32, dtype=bool)
    pixels = np.where(is_other, 620 + np.arange(32), PIXELS).astype("u2")
    dataset = dicom_slice(pixels, 0)
    if how == "unmapped":
        dataset.update(mapping(Slope=1.0, Intercept=0.0, FirstValueMapped=0, LastValueMapped=599))
    else:
        dataset.PixelPresentation = "COLOR"
        dataset.add_new("RedPaletteColorLookupTableDescriptor", "US", [100, 600, 16])
    assert np.array_equal(denoised(tmp_path, dataset).pixel_array, filtered(pixels, is_other))


CODINGS = {
    uid.JPEGLosslessSV1: lambda x: imagecodecs.jpeg8_encode(x, lossless=True, bitspersample=12),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda x: imagecodecs.jpeg2k_encode(
        x, codecformat="j2k", reversible=True
    ),
    uid.HTJ2KLossless: lambda x: imagecodecs.htj2k_encode(x, reversible=True),
}


@pytest.mark.parametrize("syntax", CODINGS, ids=lambda syntax: syntax.keyword)
@pytest.mark.parametrize("offset", [0, -500])
def test_lossless_codings_need_no_further_package(tmp_path, syntax, offset):
    values = PIXELS.astype(int) + offset
    layout = {"BitsStored": 12, "HighBit": 11, "PixelRepresentation": int(offset < 0)}
    content = CODINGS[syntax]((values & 0xFFF).astype("u2"))
    output = denoised(tmp_path, compressed(dicom_slice(PIXELS, 0, **layout), syntax, content))
    assert np.array_equal(output.pixel_array, filtered(values))
    assert "LossyImageCompression" not in output
    os.truncate(tmp_path / "a.dcm", os.path.getsize(tmp_path / "a.dcm") - 100)
    assert (
        run_one(tmp_path / "a.dcm").error == "the DICOM data is truncated or damaged: it ends early"
    )


@pytest.mark.parametrize("syntax", [uid.JPEGLSLossless, uid.JPEG2000Lossless, uid.JPEGLosslessSV1])
def test_lossless_colour_needs_no_further_package(tmp_path, syntax):
    colours = grainy((32, 32, 3), 0, 9, "i2") + np.array([60, 120, 180])
    dataset = dicom_slice(PIXELS, 0)
    dataset.set_pixel_data(colours.astype("u1"), "RGB", 8)
    code = CODINGS[syntax]
    if syntax == uid.JPEGLosslessSV1:
        code = functools.partial(imagecodecs.jpeg8_encode, lossless=True)
    output = denoised(tmp_path, compressed(dataset, syntax, code(colours.astype("u1"))))
    assert np.array_equal(
        output.pixel_array.transpose(2, 0, 1), filtered(colours.transpose(2, 0, 1))
    )


def test_lossy_coding_stays_on_record(tmp_path):
    content = imagecodecs.jpeg8_encode(PIXELS, bitspersample=12, level=95)
    dataset = dicom_slice(PIXELS, 0, BitsStored=12, HighBit=11)
    output = denoised(tmp_path, compressed(dataset, uid.JPEGExtended12Bit, content))
    assert (output.LossyImageCompression, output.LossyImageCompressionMethod) == (
        "01",
        "ISO_10918_1",
    )
    assert np.array_equal(output.pixel_array, filtered(imagecodecs.jpeg8_decode(content)))


def test_a_compressed_file_without_explicit_types(tmp_path):
    dataset = dicom_slice(PIXELS, 0, StudyDate="20200101")
    dataset.compress(uid.RLELossless)
    dataset.preamble = bytes(128)
    encoding = {"implicit_vr": True, "little_endian": True, "force_encoding": True}
    pydicom.dcmwrite(tmp_path / "a.dcm", dataset, **encoding)
    assert pydicom.dcmread(through(tmp_path / "a.dcm")).StudyDate == "20200101"


@pytest.mark.parametrize(
    ("characters", "text", "expected"),
    [
        ("ISO_IR 13", "\uff71\uff72", "\uff71\uff72 denoised"),
        ("ISO_IR 192", "é" * 60, "é" * 60),
        ("ISO_IR 100", "T1\\T2", ["T1", "T2 denoised"]),
    ],
)
def test_the_description_is_kept(tmp_path, characters, text, expected):
    dataset = dicom_slice(PIXELS, 0, SpecificCharacterSet=characters, SeriesDescription=text)
    assert denoised(tmp_path, dataset).SeriesDescription == expected


def test_an_enhanced_file_is_sorted_by_its_dimensions_and_names_its_source(tmp_path):
    echoes = np.stack([VOLUME, 2 * VOLUME])
    places = np.random.default_rng(0).permutation(list(np.ndindex(2, 6)))
    names = {"ConcatenationUID": "2.25.7", "SOPInstanceUIDOfConcatenationSource": "2.25.8"}
    dataset = dicom_slice(echoes[tuple(places.T)], 0, **names)
    dataset.SOPClassUID = uid.EnhancedMRImageStorage
    dataset.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[z, 0, 0])],
            FrameContentSequence=[item(DimensionIndexValues=[z + 1, echo + 1])],
        )
        for echo, z in places.tolist()
    ]
    output = denoised(tmp_path, dataset, IN_DEPTH)
    expected = np.stack([filtered(echo, module=IN_DEPTH) for echo in echoes])
    assert np.array_equal(output.pixel_array, expected[tuple(places.T)])
    for number, groups in enumerate(output.PerFrameFunctionalGroupsSequence, 1):
        (source,) = groups.DerivationImageSequence[0].SourceImageSequence
        assert source.ReferencedSOPInstanceUID == dataset.SOPInstanceUID
        assert source.ReferencedFrameNumber == number
    (series,) = output.SourceImageEvidenceSequence[0].ReferencedSeriesSequence
    assert series.SeriesInstanceUID == dataset.SeriesInstanceUID != output.SeriesInstanceUID
    assert all(output.get(name) != old for name, old in names.items())


def test_a_series_stays_one_across_folders_and_rounded_directions(tmp_path):
    directions = [[0, 1, 0, cosine, 0, 1] for cosine in ("0.004999", "0.005001")]
    slices = [
        dicom_slice(pixels, n, ImageOrientationPatient=directions[n % 2])
        for n, pixels in enumerate(VOLUME)
    ]
    save_series(tmp_path / "in/a", slices[:3])
    save_series(tmp_path / "in/b", slices[3:])
    (tmp_path / "in/DICOMDIR").write_bytes(b"an index of the sources")
    results = denoise_files(tmp_path / "in", tmp_path / "out", denoiser=IN_DEPTH, copy_rest=True)
    outputs = series_in(tmp_path / "out/a") + series_in(tmp_path / "out/b")
    assert len({each.SeriesInstanceUID for each in outputs}) == 1
    assert np.array_equal([each.pixel_array for each in outputs], filtered(VOLUME, module=IN_DEPTH))
    assert results[0].skipped == {"DICOMDIR": 1} and not (tmp_path / "out/DICOMDIR").exists()


def test_scans_in_two_folders_are_not_mixed_because_they_share_uids(tmp_path):
    for name, volume, shift in (("a", VOLUME, 0), ("b", VOLUME + 30, 0.5)):
        slices = [dicom_slice(each, n + shift, InstanceNumber=n) for n, each in enumerate(volume)]
        save_series(tmp_path / "in" / name, slices)
    denoise_files(tmp_path / "in", tmp_path / "out", denoiser=IN_DEPTH)
    outputs = [each.pixel_array for each in series_in(tmp_path / "out/a")]
    assert np.array_equal(outputs, filtered(VOLUME, module=IN_DEPTH))


def test_a_draft_that_lost_an_element_fails(tmp_path, monkeypatch):
    derive = dicom_derived.derive

    def forgetful(dataset, result):
        del dataset.PixelSpacing
        return derive(dataset, result)

    monkeypatch.setattr(dicom_derived, "derive", forgetful)
    assert "PixelSpacing" in run_one(saved(tmp_path, dicom_slice(PIXELS, 0))).error
    assert not (tmp_path / "out/a.dcm").exists()
