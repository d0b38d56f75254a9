"""Files that loop, overstate, lack data or are coded oddly are right, or refused with the cause."""

import io
import struct

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from files.helpers import bare_tiff, error_of, grainy, rms, run_one, through
from PIL import Image

from torch_nlm.files.formats import png
from torch_nlm.files.formats.tiff import editing

PIXELS = grainy((64, 64))
PLAIN = {"metadata": None, "photometric": "minisblack"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def set_tags(path, page=0, **values):
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for name, value in values.items():
            tiff.pages[page].tags[name].overwrite(value)


def with_nodata(text):
    return {"extratags": [(42113, 2, 0, text, True)], **PLAIN}


@pytest.mark.parametrize(("pages", "back_to"), [(1, 0), (3, 1), (150, 120)])
@pytest.mark.parametrize("bigtiff", [False, True])
def test_a_chain_of_directories_that_loops(path, pages, back_to, bigtiff):
    tifffile.imwrite(path, grainy((pages, 8, 8)), bigtiff=bigtiff, **PLAIN)
    with tifffile.TiffFile(path) as tiff:
        at = tiff.pages.next_page_offset
        link = struct.pack(tiff.tiff.offsetformat, tiff.pages[back_to].offset)
    with path.open("r+b") as file:
        file.seek(at)
        file.write(link)
    assert "form a loop" in error_of(path)


def test_a_page_that_is_its_own_sub_image(path):
    with tifffile.TiffWriter(path) as writer:
        writer.write(PIXELS, subifds=1, **PLAIN)
        writer.write(PIXELS[::2, ::2], subfiletype=1, **PLAIN)
    set_tags(path, SubIFDs=8)
    assert "form a loop" in error_of(path)


def test_directories_that_share_one_long_list(path):
    tags = [(256, 3, 1, 1), (257, 3, 1, 2000), (278, 3, 1, 1), (273, 3, 2000, 8), (279, 3, 2000, 8)]
    entries = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
    starts = [4008 + page * (len(entries) + 4) for page in range(100)]
    chain = b"".join(entries + struct.pack("<I", start) for start in [*starts[1:], 0])
    path.write_bytes(b"II*\0" + struct.pack("<I", starts[0]) + b"\1\0" * 2000 + chain)
    assert "more than the file can hold" in error_of(path)


@pytest.mark.parametrize("tags", [{"TileLength": 2**22}, {"TileWidth": 2**12}], ids=str)
def test_tiles_count_against_the_limit(path, tags):
    tifffile.imwrite(path, PIXELS[:16, :16], tile=(16, 16), compression="zlib", **PLAIN)
    set_tags(path, **tags)
    assert "over the limit" in error_of(path, max_pixels=1000)


def test_ordinary_tiles_do_not(path):
    tifffile.imwrite(path, PIXELS[:50, :50], tile=(48, 48), **PLAIN)
    assert run_one(path, max_pixels=2500).status == "done"


@pytest.mark.parametrize("codec", ["jpeg", "jpeg2000", "png", "lerc", "jpegxl"])
def test_a_segment_that_is_larger_than_its_page(path, codec):
    strip = bytes(
        getattr(imagecodecs, f"{codec.replace('2000', '2k')}_encode")(np.zeros((900, 900), "u1"))
    )
    layout = {"shape": (16, 16), "dtype": "u1", "rowsperstrip": 16, "compression": codec}
    tifffile.imwrite(path, iter([strip]), **layout, **PLAIN)
    assert "a segment declares more" in error_of(path)


@pytest.mark.parametrize(
    "change", [('SizeT="1"', 'SizeT="2000000000"'), ('Count="2"', 'Count="2e9"')]
)
def test_ome_that_declares_billions_of_planes(path, change):
    tifffile.imwrite(path, grainy((2, 16, 16)), ome=True, metadata={"axes": "ZYX"})
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(*change))
    assert "far more planes" in error_of(path)


@pytest.mark.parametrize(
    "options",
    [{"rowsperstrip": 16, "compression": "zlib"}, {"rowsperstrip": 16}, {"tile": (32, 32)}],
    ids=str,
)
def test_too_few_segments(path, options):
    tifffile.imwrite(path, PIXELS, **options, **PLAIN)
    set_tags(path, ImageLength=128)
    assert "that it needs" in error_of(path)


def test_a_strip_that_would_run_into_the_next_page(path):
    tifffile.imwrite(path, np.stack([PIXELS] * 3), **PLAIN)
    set_tags(path, ImageLength=80, RowsPerStrip=80)
    assert "not all there" in error_of(path)


def test_a_byte_count_that_is_only_wrong_is_forgiven(path):
    tifffile.imwrite(path, PIXELS, **PLAIN)
    set_tags(path, StripByteCounts=64)
    assert rms(tifffile.imread(through(path)), 120) < 4


@pytest.mark.parametrize("counts", [(0, 600), (300, 600)], ids=["none", "cut"])
def test_a_jpeg_strip_without_its_bytes(path, counts):
    tifffile.imwrite(path, PIXELS, rowsperstrip=32, compression="jpeg", **PLAIN)
    set_tags(path, StripByteCounts=counts)
    assert "truncated" in error_of(path)


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_jpeg_that_ends_before_its_picture(tmp_path, mode):
    buffer = io.BytesIO()
    Image.fromarray(PIXELS).convert(mode).save(buffer, "JPEG")
    (tmp_path / "a.jpg").write_bytes(buffer.getvalue()[:-300] + b"\xff\xd9")
    assert "ends before the picture" in error_of(tmp_path / "a.jpg")
    Image.fromarray(np.pad(PIXELS, 16, constant_values=128)).convert(mode).save(tmp_path / "a.jpg")
    assert run_one(tmp_path / "a.jpg").status == "done"


@pytest.mark.parametrize(
    ("dtype", "text", "fill"),
    [
        ("f4", "-3.4028234663852886e+38", np.finfo("f4").min),
        ("f4", "-3.40282e+38", np.float32(-3.40282e38)),
        ("f8", "nan", np.nan),
        ("i2", "-9999.0", -9999),
        ("u1", "", 0),
    ],
)
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_unwritten_tiles_stay_so(path, dtype, text, fill, compression):
    pixels = PIXELS.astype(dtype)
    tiles = iter([pixels[:32, :32], pixels[:32, 32:], pixels[32:, :32], None])
    layout = {"shape": (64, 64), "dtype": dtype, "tile": (32, 32), "compression": compression}
    tifffile.imwrite(path, tiles, **layout, **(with_nodata(text) if text else PLAIN))
    result = run_one(path)
    with tifffile.TiffFile(result.output) as tiff:
        assert tiff.pages.first.databytecounts[-1] == tiff.pages.first.dataoffsets[-1] == 0
        assert rms(tiff.asarray()[32:, 28:32], 120) < 4
    assert bool(result.warnings) == (not text)
    converted = np.load(through(path, "a.npy"))
    assert np.array_equal(converted[32:, 32:], np.full((32, 32), fill), equal_nan=True)


@pytest.mark.parametrize(("dtype", "text"), [("f4", "nan"), ("f8", "-1"), ("i2", "-1"), ("i2", "")])
def test_lercs_own_mask(path, dtype, text):
    valid = np.ones((64, 64), bool)
    valid[20:40, 5:] = False
    halves = zip(np.split(PIXELS.astype(dtype), 2), np.split(valid, 2), strict=True)
    strips = (bytes(imagecodecs.lerc_encode(half, masks=mask)) for half, mask in halves)
    layout = {"shape": (64, 64), "dtype": dtype, "rowsperstrip": 32, "compression": "lerc"}
    tifffile.imwrite(path, strips, **layout, **(with_nodata(text) if text else PLAIN))
    if not text:
        assert "LERC mask" in error_of(path)
        return
    after = tifffile.imread(through(path))
    assert np.array_equal(np.isnan(after) | (after == -1), ~valid)
    assert rms(after[valid], 120) < 4


def test_nodata_is_not_lost_with_a_shallow_depth(path):
    tifffile.imwrite(path, PIXELS // 16, bitspersample=4, **with_nodata("15"))
    assert "losing its nodata" in error_of(path)


@pytest.mark.parametrize(("byteorder", "bits"), [(">", 24), ("<", 24), (">", 20)])
def test_depths_that_would_be_misread(path, byteorder, bits):
    tifffile.imwrite(path, grainy((64, 8 * bits)), byteorder=byteorder, **PLAIN)
    set_tags(path, ImageWidth=64, BitsPerSample=bits)
    assert f"{bits}-bit integers in this byte order is not supported" in error_of(path)


def test_signed_colours_in_unsigned_samples(path):
    tifffile.imwrite(path, grainy((32, 32, 3)), photometric="cielab")
    assert "CIELab colours is not supported" in error_of(path)


def test_complex_integers_become_complex_floats(path):
    parts = grainy((32, 32, 2), 500, 20, "<i2")
    sizes = {256: 32, 257: 32, 258: 32, 259: 1, 262: 1, 273: 256, 278: 32, 279: 4096, 339: 5}
    path.write_bytes(bare_tiff([(code, 3, 1, n) for code, n in sizes.items()], parts.tobytes()))
    assert np.abs(tifffile.imread(through(path)) - (500 + 500j)).mean() < 8


def test_an_output_that_cannot_be_read_again_is_not_kept(path, monkeypatch):
    tifffile.imwrite(path, PIXELS, compression="jpeg", **PLAIN)
    monkeypatch.setattr(editing._Editor, "_edit_directory", lambda *_: None)
    assert "too irregular" in error_of(path)
    monkeypatch.setattr(png, "write", lambda _, file: file.write(png.SIGNATURE))
    assert "could not be read again" in error_of(path, "a.png")


@pytest.mark.parametrize("fill", [-9999, np.nan])
@pytest.mark.parametrize("kind", ["two values", "regions"])
def test_a_mask_with_missing_data_is_copied(path, fill, kind):
    pixels = np.kron(PIXELS[:4, :4], np.ones((16, 16))) if kind == "regions" else PIXELS > 125
    pixels = pixels.astype("f4")
    pixels[:9] = fill
    tifffile.imwrite(path, pixels, **with_nodata(str(fill)))
    assert run_one(path).status == "copied"


def test_declared_labels_are_copied_however_fine(tmp_path, path):
    image = nibabel.Nifti1Image(grainy((12, 12, 12), 5, 2, "i2"), np.eye(4))
    image.header.set_intent("label")
    image.to_filename(tmp_path / "a.nii")
    thematic = '<GDALMetadata><Item name="LAYER_TYPE" sample="0">thematic</Item></GDALMetadata>'
    tifffile.imwrite(path, PIXELS, extratags=[(42112, 2, 0, thematic, True)], **PLAIN)
    for source in (tmp_path / "a.nii", path):
        assert "as it declares" in run_one(source).warnings[0]
        assert through(source).read_bytes() == source.read_bytes()
        assert run_one(source, labels="denoise").status == "done"


def test_nodata_is_not_taken_for_a_low_signal(path):
    pixels = grainy((64, 64), 500, 50, "i2")
    pixels[:32] = -9999
    tifffile.imwrite(path, pixels, **with_nodata("-9999"))
    assert run_one(path).warnings == ()


@pytest.mark.parametrize(("name", "is_kept"), [("b.webp", False), ("b.jpg", True)])
def test_a_profile_goes_only_with_its_kind_of_colour(tmp_path, name, is_kept):
    Image.fromarray(PIXELS).save(tmp_path / "a.png", icc_profile=bytes(16) + b"GRAY" + bytes(120))
    result = run_one(tmp_path / "a.png", name)
    assert ("icc_profile" in Image.open(result.output).info) == is_kept
    assert any("ICC profile" in warning for warning in result.warnings) != is_kept


def test_an_unsupported_file_is_not_called_damaged(tmp_path):
    pixels = (PIXELS.astype("<u2") * 16).tobytes()
    header = struct.pack("<IiiHHIIiiII3I", 40, 64, 64, 1, 16, 3, 8192, 0, 0, 0, 0, 0xF00, 0xF0, 0xF)
    (tmp_path / "a.bmp").write_bytes(b"BM" + struct.pack("<3I", 8258, 0, 66) + header + pixels)
    assert error_of(tmp_path / "a.bmp").startswith("this kind of bmp data is not supported")


def test_damaged_metadata_is_dropped_by_name(tmp_path):
    image = Image.fromarray(PIXELS)
    image.save(tmp_path / "a.png", exif=b"Exif\0\0XX\0*\0\0\0\x08\0\0")
    assert "unreadable EXIF" in run_one(tmp_path / "a.png", "a.tif").warnings[0]
    image.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[image])
    content = bytearray((tmp_path / "a.jpg").read_bytes())
    content[content.index(b"MPF\0") + 9] = 0xFF
    (tmp_path / "a.jpg").write_bytes(content)
    assert "index of its images is damaged" in run_one(tmp_path / "a.jpg").warnings[-1]
