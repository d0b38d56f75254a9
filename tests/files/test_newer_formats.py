"""AVIF, HEIC and OpenEXR, written and read back by their own libraries."""

import sys

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps
from support import noisy, photo

import torch_nlm as nlm
from torch_nlm.files import denoise_files

CLEAN = photo("astronaut", 64).permute(1, 2, 0).numpy()
X = noisy(photo("astronaut", 64), 0.06).permute(1, 2, 0).clamp(0, 1).numpy()
BYTES, ICC = (
    (255 * X).round().astype("u1"),
    ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(),
)
ALPHA = np.random.default_rng(0).integers(1, 255, (64, 64, 1), "u1")


def job(path, suffix=None, **options):
    output = path.with_name(f"clean{suffix or path.suffix}")
    (result,) = denoise_files(path, output, quality="fast", **options)
    return result, output


def is_denoised(pixels, white):
    return np.std(pixels[..., :3] / white - CLEAN) < 0.7 * np.std(X - CLEAN)


def exif(orientation):
    tags = Image.Exif()
    tags[271], tags[274] = "a maker", orientation
    return tags.tobytes()


@pytest.mark.parametrize("has_alpha", [False, True])
def test_avif_keeps_its_metadata_and_alpha(tmp_path, has_alpha):
    image = Image.fromarray(np.dstack([BYTES, ALPHA]) if has_alpha else BYTES)
    image.save(tmp_path / "a.avif", quality=100, subsampling="4:4:4", exif=exif(6), icc_profile=ICC)
    result, output = job(tmp_path / "a.avif")
    assert (result.error, result.warnings) == (None, ())
    with Image.open(output) as written:
        tags, pixels = written.getexif(), np.asarray(written)
        assert (tags[271], tags[274], written.info["icc_profile"]) == ("a maker", 6, ICC)
    assert is_denoised(pixels, 255)
    assert np.array_equal(pixels[..., 3:], np.asarray(Image.open(tmp_path / "a.avif"))[..., 3:])


def test_avif_that_names_its_brand_only_as_a_compatible_one(tmp_path):
    content = bytes(imagecodecs.avif_encode(BYTES, 100))
    (tmp_path / "a.avif").write_bytes(content.replace(b"ftypavif", b"ftypmif1", 1))
    assert is_denoised(imagecodecs.avif_decode(job(tmp_path / "a.avif")[1].read_bytes()), 255)


@pytest.mark.parametrize("bits", [8, 10, 12])
def test_avif_keeps_its_depth_and_colour_space(tmp_path, bits):
    white = 2**bits - 1
    pixels = (white * X).round().astype("u1" if bits == 8 else "u2")
    content = imagecodecs.avif_encode(pixels, 99, bitspersample=bits, primaries=9, transfer=16)
    (tmp_path / "a.avif").write_bytes(content)
    written = job(tmp_path / "a.avif")[1].read_bytes()
    assert is_denoised(imagecodecs.avif_decode(written), white)
    assert b"nclx\0\x09\0\x10" in written
    result, output = job(tmp_path / "a.avif", ".png")
    assert "colour space" in result.warnings[0]
    assert is_denoised(imagecodecs.png_decode(output.read_bytes()), 255 if bits == 8 else 65535)


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "RGB;16"])
def test_heic_keeps_its_depth_and_metadata(tmp_path, mode):
    heif = pytest.importorskip("pillow_heif")
    pixels = {"RGB": BYTES, "RGBA": np.dstack([BYTES, ALPHA]), "RGB;16": BYTES.astype("u2") * 257}[
        mode
    ]
    image = heif.from_bytes(mode, (64, 64), pixels.tobytes())
    image.info["icc_profile"] = ICC
    image.save(tmp_path / "a.heic", quality=-1, chroma=444, exif=exif(1))
    result, output = job(tmp_path / "a.heic")
    assert (result.error, result.warnings) == (None, ())
    written = heif.open_heif(output, convert_hdr_to_8bit=False)
    assert (written.mode, written.info["icc_profile"]) == (mode, ICC)
    assert b"a maker" in written.info["exif"]
    assert is_denoised(np.asarray(written), np.iinfo(pixels.dtype).max)


@pytest.mark.parametrize("suffix", [".heic", ".png", ".avif"])
def test_a_turned_heic_looks_the_same_afterwards(tmp_path, suffix):
    heif = pytest.importorskip("pillow_heif")
    heif.from_bytes("RGB", (64, 48), BYTES[:48].tobytes()).save(
        tmp_path / "a.heic", quality=-1, exif=exif(6)
    )
    shown = np.asarray(heif.open_heif(tmp_path / "a.heic")).astype(float)
    output = job(tmp_path / "a.heic", suffix)[1]
    if suffix == ".heic":
        pixels = np.asarray(heif.open_heif(output))
    else:
        pixels = np.asarray(ImageOps.exif_transpose(Image.open(output)))
    assert pixels.shape == shown.shape == (64, 48, 3)
    assert np.abs(pixels - shown).mean() < 15


@pytest.mark.parametrize("layer", ["", "View.Combined."])
@pytest.mark.parametrize(("kind", "compression"), [("f2", "PIZ"), ("f4", "DWAA")])
def test_exr_has_only_its_picture_denoised(tmp_path, layer, kind, compression):
    exr = pytest.importorskip("OpenEXR")
    planes = np.moveaxis(np.dstack([X, ALPHA / 255]), 2, 0).astype(kind, order="C")
    channels = {layer + name: plane for name, plane in zip("RGBA", planes, strict=True)}
    channels |= {f"Crypto00.{name}": plane for name, plane in zip("RGB", planes, strict=False)}
    header = {"compression": getattr(exr, f"{compression}_COMPRESSION"), "owner": "somebody"}
    exr.File(header, channels | {"Z": planes[0].astype("f4")}).write(str(tmp_path / "a.exr"))
    result, output = job(tmp_path / "a.exr")
    assert result.warnings == ("4 further channels are not denoised",)
    before, after = (
        exr.File(str(path), separate_channels=True) for path in (tmp_path / "a.exr", output)
    )
    old, new = (
        {name: each.pixels for name, each in file.channels().items()} for file in (before, after)
    )
    colours = [layer + name for name in "RGB"]
    expected = nlm.denoise(
        np.stack([old[name] for name in colours]), quality="fast", channel_axis=0
    )
    assert np.array_equal(np.stack([new[name] for name in colours]), expected)
    assert all(np.array_equal(new[name], old[name]) for name in set(old) - set(colours))
    assert after.header()["owner"] == "somebody"


@pytest.mark.parametrize("suffix", [".avif", ".heic", ".exr"])
def test_a_conversion_and_then_damage(tmp_path, suffix):
    pytest.importorskip({".avif": "PIL", ".heic": "pillow_heif", ".exr": "OpenEXR"}[suffix])
    np.save(tmp_path / "a.npy", X.astype("f4") if suffix == ".exr" else BYTES)
    result, output = job(tmp_path / "a.npy", suffix)
    assert result.error is None
    assert "over the limit" in job(output.rename(tmp_path / f"b{suffix}"), max_pixels=999)[0].error
    content = (tmp_path / f"b{suffix}").read_bytes()
    (tmp_path / f"b{suffix}").write_bytes(content[: len(content) // 2])
    assert "damaged" in job(tmp_path / f"b{suffix}")[0].error
    assert not output.exists()


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "OpenEXR", None)
    (tmp_path / "a.exr").write_bytes(b"v/1\x01" + bytes(99))
    assert 'pip install "torch-nlm[exr]"' in job(tmp_path / "a.exr")[0].error


def test_a_damaged_part_of_an_exr_is_not_dropped(tmp_path):
    exr = pytest.importorskip("OpenEXR")
    parts = [exr.Part({}, {"RGB": np.ascontiguousarray(X, "f4")}, name) for name in ("one", "two")]
    exr.File(parts).write(str(tmp_path / "a.exr"))
    assert job(tmp_path / "a.exr")[0].status == "done"
    (tmp_path / "a.exr").write_bytes((tmp_path / "a.exr").read_bytes()[:-999])
    assert "damaged" in job(tmp_path / "a.exr")[0].error
