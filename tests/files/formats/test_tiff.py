"""Every image in a TIFF is accounted for and read for what it is, and no tag is lost."""

import struct

import numpy as np
import pytest
import tifffile
import torch
from files.helpers import bare_tiff, command, error_of, grainy, rms, run_one, through
from PIL import Image

import torch_nlm as nlm

GREY = {"photometric": "minisblack"}
STACK = grainy((5, 32, 32), 500, 20, "u2")


def layout(bits, height=32, width=32, at=256):
    sizes = {256: width, 257: height, 258: bits, 259: 1, 262: 1, 273: at, 278: height}
    return [
        (code, 3, 1, value) for code, value in (sizes | {279: height * width * bits // 8}).items()
    ]


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize(
    "options",
    [
        {"rowsperstrip": 7},
        {"compression": "lzw", "predictor": True, "rowsperstrip": 7},
        {"compression": "zlib", "predictor": True, "tile": (16, 32), "bigtiff": True},
        {"compression": "packbits", "planarconfig": "separate"},
        {"compression": "zstd", "planarconfig": "separate", "tile": (16, 16)},
    ],
    ids=lambda options: options.get("compression"),
)
def test_each_coding_holds_the_modules_result(tmp_path, dtype, byteorder, options):
    planes, module = grainy((3, 20, 37), dtype=dtype), nlm.NLM(3, 3, h=20)
    arrange = (lambda x: x) if "planarconfig" in options else (lambda x: np.moveaxis(x, 0, -1))
    settings = {"photometric": "rgb", "byteorder": byteorder, **options}
    tifffile.imwrite(tmp_path / "a.tif", arrange(planes), **settings)
    after = tifffile.imread(through(tmp_path / "a.tif", denoiser=module))
    assert np.array_equal(after, arrange(module(torch.tensor(planes)).numpy()))


@pytest.mark.parametrize("compression", [None, "zlib", "jpeg"])
def test_every_tag_is_carried_over(tmp_path, compression):
    tags = [
        (34682, "s", 0, "[Scan]\r\nPixelWidth=7.7e-009\r\n", True),
        (50844, "d", 92, [0.5] * 92, True),
        (33723, "B", 9, b"\x1c\x02\x78\x00\x04cats", True),
        (65001, "H", 2, (1, 2), True),
    ]
    tifffile.imwrite(
        tmp_path / "a.tif", grainy((32, 32, 3)), extratags=tags, compression=compression
    )
    result = run_one(tmp_path / "a.tif")
    with tifffile.TiffFile(result.input) as old, tifffile.TiffFile(result.output) as new:
        for code, *_ in tags:
            assert new.pages[0].tags[code].astuple() == old.pages[0].tags[code].astuple()
        assert rms(new.asarray(), 120) < 0.8 * rms(old.asarray(), 120)
        assert np.array_equal(Image.open(result.output), new.asarray())
    assert result.warnings == ()


def test_directories_that_tags_point_to_are_carried_over(tmp_path):
    exif = {34665: {36867: "2020:01:02 03:04:05"}}
    Image.fromarray(grainy((32, 32))).save(tmp_path / "a.tif", tiffinfo=exif)
    with Image.open(through(tmp_path / "a.tif")) as after:
        assert after.getexif().get_ifd(34665)[36867] == "2020:01:02 03:04:05"


def test_an_overstated_byte_count_erases_no_tag(tmp_path):
    tags = [tag for tag in layout(8) if tag[0] != 279] + [(279, 3, 1, 1100), (65001, 2, 8, 1280)]
    (tmp_path / "a.tif").write_bytes(bare_tiff(tags, grainy((32, 32)).tobytes(), b"private\0"))
    with tifffile.TiffFile(through(tmp_path / "a.tif")) as new:
        assert new.pages[0].tags[65001].value == "private"


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_packed_depths_display_as_they_did(tmp_path, bits):
    white = 2**bits - 1
    values = grainy((32, 32), 0.97 * white, white / 50, "u2").clip(0, white)
    stored = "".join(f"{value:0{bits}b}" for value in values.flat)
    packed = int(stored, 2).to_bytes(len(stored) // 8, "big")
    (tmp_path / "a.tif").write_bytes(bare_tiff(layout(bits), packed))
    with tifffile.TiffFile(through(tmp_path / "a.tif", sigma=white / 50)) as new:
        assert new.pages[0].bitspersample == bits
        assert rms(new.asarray(), 0.97 * white) < white / 100
    assert np.mean(Image.open(through(tmp_path / "a.tif", "a.png"))) == pytest.approx(
        0.97 * 65535, 0.01
    )


def metamorph(path):
    tags = [*layout(16, at=512), (33628, 5, 1, 400), (33629, 5, len(STACK), 256)]
    planes = b"".join(struct.pack("<6I", 1, 1, 2455000, i, 2455000, 0) for i in range(len(STACK)))
    path.write_bytes(bare_tiff(tags, planes, STACK.tobytes()))


ONE_DIRECTORY = {
    "tifffile": lambda path: tifffile.imwrite(path, STACK, truncate=True),
    "imagej": lambda path: tifffile.imwrite(path, STACK, truncate=True, imagej=True, byteorder=">"),
    "metamorph": metamorph,
}


@pytest.mark.parametrize("kind", ONE_DIRECTORY)
def test_a_stack_with_one_directory_keeps_every_plane(tmp_path, kind):
    ONE_DIRECTORY[kind](tmp_path / "a.tif")
    whole = (tmp_path / "a.tif").read_bytes()
    (tmp_path / "cut.tif").write_bytes(whole[:-3000])
    assert "truncated" in error_of(tmp_path / "cut.tif")
    after = tifffile.imread(through(tmp_path / "a.tif", sigma=20))
    assert after.shape == STACK.shape
    assert max(rms(plane, 500) for plane in after) < 8


@pytest.mark.parametrize("tags", [[(50706, 1, 4, b"\1\4\0\0", True)], []], ids=["dng", "nef"])
def test_a_raw_file_is_refused_and_left_alone(tmp_path, capsys, tags):
    with tifffile.TiffWriter(tmp_path / "a.dng") as writer:
        writer.write(grainy((16, 24, 3)), subfiletype=1, subifds=1, extratags=tags)
        writer.write(STACK[0], photometric="cfa")
    before = (tmp_path / "a.dng").read_bytes()
    assert command(tmp_path / "a.dng", "-o", f"{tmp_path}/", "--overwrite") == 1
    assert "raw file" in capsys.readouterr().err
    assert (tmp_path / "a.dng").read_bytes() == before


def test_every_level_of_a_pyramid_is_denoised(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        writer.write(STACK, subifds=1, compression="zlib", metadata={"axes": "ZYX"})
        writer.write(STACK[:, ::2, ::2], subfiletype=1, compression="zlib")
    with tifffile.TiffFile(through(tmp_path / "a.ome.tif", sigma=20)) as new:
        levels = [level.asarray() for level in new.series[0].levels]
    assert [level.shape for level in levels] == [(5, 32, 32), (5, 16, 16)]
    assert max(rms(level, 500) for level in levels) < 8


@pytest.mark.parametrize(
    ("kind", "axes", "depth"),
    [
        ("imagej", "ZCYX", 0),
        ("imagej", "TZYX", 1),
        ("imagej", "TCYX", 0),
        ("ome", "CZYX", 1),
        ("ome", "ZTYX", 0),
    ],
)
def test_declared_axes_say_what_a_volume_is(tmp_path, kind, axes, depth):
    volumes = np.stack([STACK, STACK.transpose(0, 2, 1) + 300])
    stored = np.moveaxis(volumes, 1, depth)
    tifffile.imwrite(tmp_path / "a.tif", stored, metadata={"axes": axes}, **GREY, **{kind: True})
    np.save(tmp_path / "alone.npy", volumes[1])
    both = tifffile.imread(through(tmp_path / "a.tif", spatial_dims=3))
    alone = np.load(through(tmp_path / "alone.npy", spatial_dims=3))
    assert np.abs(np.moveaxis(both, depth, 1)[1] - alone.astype(int)).max() <= 1


def test_channels_are_no_volume(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, metadata={"axes": "CYX"})
    flat = tifffile.imread(through(tmp_path / "a.tif"))
    result = run_one(tmp_path / "a.tif", spatial_dims=3)
    assert np.array_equal(tifffile.imread(result.output), flat)
    assert "no depth" in result.warnings[0]


def test_a_lookup_table_stays_one(tmp_path):
    table = np.zeros((3, 256), "u2")
    table[1] = np.arange(256) * 256
    tifffile.imwrite(tmp_path / "a.tif", grainy((32, 32)), imagej=True, colormap=table)
    with tifffile.TiffFile(through(tmp_path / "a.tif", sigma=12)) as new:
        assert np.array_equal(new.pages[0].colormap, table)
        assert rms(new.asarray(), 120) < 5
    shown = np.array(Image.open(through(tmp_path / "a.tif", "a.png")))
    assert shown.mean((0, 1)) == pytest.approx([0, 120, 0], abs=1)


HOLES = np.random.default_rng(1).random((48, 48)) < 0.02
HOLES[:, :14] = True


@pytest.mark.parametrize(
    ("dtype", "level", "nodata", "written"),
    [
        ("f4", 500, np.finfo("f4").min, "-3.4028234663852886e+38"),
        ("f4", 500, np.finfo("f4").min, "-3,40282e+38"),
        ("f8", 500, np.finfo("f8").min, "-1.79769313486231e+308"),
        ("f4", 500, -9999.9, " -9999.9"),
        ("f4", 500, np.nan, "nan"),
        ("u1", 40, 0, "0"),
        ("i2", 1, 0, "0"),  # amid the valid values
    ],
)
def test_nodata_is_a_mask(tmp_path, dtype, level, nodata, written):
    before = np.where(HOLES, nodata, grainy(HOLES.shape, level, 8, dtype)).astype(dtype)
    holes = HOLES | (before == nodata)
    tifffile.imwrite(tmp_path / "a.tif", before, extratags=[(42113, "s", 0, written, True)])
    after = tifffile.imread(through(tmp_path / "a.tif"))
    assert np.array_equal(after[holes], before[holes], equal_nan=True)
    assert not (after[~holes] == nodata).any()
    assert rms(after[~holes], level) < 3


def test_a_mask_page_is_a_mask(tmp_path):
    before = np.where(HOLES, grainy(HOLES.shape, 128, 90, seed=1), grainy(HOLES.shape, 60, 8))
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(before, metadata=None, compression="zlib")
        writer.write(~HOLES, photometric="mask", subfiletype=4, metadata=None, compression="zlib")
    with tifffile.TiffFile(through(tmp_path / "a.tif")) as new:
        after, mask = (page.asarray() for page in new.pages)
    assert np.array_equal(mask, ~HOLES)
    assert np.array_equal(after[HOLES], before[HOLES])
    assert rms(after[~HOLES], 60) < 3
