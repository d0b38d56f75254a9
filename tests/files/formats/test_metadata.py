"""Metadata is carried over, or else named in a warning."""

import json
import struct
import zlib

import numpy as np
import pytest
import tifffile
from files.helpers import command, grainy, rms, run_one, through
from PIL import Image, IptcImagePlugin

PIXELS = grainy((32, 32, 3))
XMP = b"<x:xmpmeta/>"


def with_chunk(path, name, body):
    Image.fromarray(PIXELS).save(path)
    chunk = struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
    content = path.read_bytes()
    path.write_bytes(content[:33] + chunk + content[33:])
    return chunk


@pytest.mark.parametrize(
    ("name", "body"), [(b"iCCP", b"icc\0\0not deflate"), (b"prVt", b"ours"), (b"bKGD", bytes(6))]
)
def test_png_chunks_are_kept_even_if_unreadable(tmp_path, name, body):
    chunk = with_chunk(tmp_path / "a.png", name, body)
    assert chunk in through(tmp_path / "a.png").read_bytes()
    assert "converting to tiff drops" in run_one(tmp_path / "a.png", "a.tif").warnings[0]


def test_a_png_chunk_that_depends_on_the_pixels_is_named(tmp_path):
    with_chunk(tmp_path / "a.png", b"gdAT", b"a gain map")
    assert "gdAT" in run_one(tmp_path / "a.png").warnings[0]


def test_jpeg_keeps_iptc_and_what_follows_it(tmp_path):
    caption = b"\x1c\x02\x78\x00\x05a cat"
    body = b"Photoshop 3.0\x008BIM\x04\x04\0\0" + struct.pack(">I", len(caption)) + caption
    Image.fromarray(PIXELS).save(tmp_path / "a.jpg", progressive=True, comment="hello")
    content, segment = (tmp_path / "a.jpg").read_bytes(), struct.pack(">HH", 0xFFED, len(body) + 2)
    (tmp_path / "a.jpg").write_bytes(content[:20] + segment + body + content[20:] + b"a video")
    path = through(tmp_path / "a.jpg")
    assert IptcImagePlugin.getiptcinfo(Image.open(path)) == {(2, 120): b"a cat"}
    assert Image.open(path).info["comment"] == b"hello"
    assert path.read_bytes().endswith(b"\xff\xd9a video")
    assert "IPTC, comment, what follows" in run_one(tmp_path / "a.jpg", "a.png").warnings[0]


def test_a_jpegs_further_images_are_kept_and_named(tmp_path):
    first, *others = (Image.fromarray(grainy((32, 32, 3), seed=seed)) for seed in range(2))
    first.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=others)
    result = run_one(tmp_path / "a.jpg", sigma=12)
    before, after = Image.open(result.input), Image.open(result.output)
    assert rms(after, 120) < 0.7 * rms(before, 120)
    before.seek(1)
    after.seek(1)
    assert np.array_equal(after, before)
    assert "kept but not denoised" in result.warnings[0]


@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
def test_exif_and_xmp_survive_a_conversion_and_the_way_back(tmp_path, suffix):
    exif = Image.Exif()
    exif.update({306: "2020:01:02 03:04:05", 271: "a maker"})
    Image.fromarray(PIXELS).save(tmp_path / "a.jpg", exif=exif, xmp=XMP, quality=98)
    there = run_one(tmp_path / "a.jpg", f"a.{suffix}", sigma=0)
    back = run_one(tmp_path / "out" / f"a.{suffix}", "a.jpg")
    for result in (there, back):
        with Image.open(result.output) as image:
            assert {code: image.getexif()[code] for code in exif} == dict(exif)
            assert image.info["xmp"] == XMP
        assert result.warnings == ()


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "ppm", "npy"])
def test_what_a_conversion_drops_is_in_a_warning_and_the_report(tmp_path, capsys, suffix):
    tifffile.imwrite(tmp_path / "a.tif", PIXELS, extratags=[(33550, "d", 3, (30, 30, 0), True)])
    words = ("-o", tmp_path / f"a.{suffix}", "--report", tmp_path / "r.jsonl", "-q")
    assert command(tmp_path / "a.tif", *words) == 0
    (warning,) = json.loads((tmp_path / "r.jsonl").read_text())["warnings"]
    assert warning.endswith("drops: ModelPixelScaleTag")
    assert warning in capsys.readouterr().err
