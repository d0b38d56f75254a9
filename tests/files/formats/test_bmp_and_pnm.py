import numpy as np
import pytest
from files.helpers import error_of, grainy, rms, run_one, through
from PIL import Image


@pytest.mark.parametrize("suffix", ["bmp", "pnm"])
@pytest.mark.parametrize("shape", [(30, 33), (30, 33, 3)], ids=["grey", "rgb"])
def test_they_get_what_png_gets(tmp_path, suffix, shape):
    for name in ("a.png", f"a.{suffix}"):
        Image.fromarray(grainy(shape)).save(tmp_path / name)
    expected = Image.open(through(tmp_path / "a.png"))
    assert np.array_equal(Image.open(through(tmp_path / f"a.{suffix}")), expected)
    assert np.array_equal(Image.open(through(tmp_path / "a.png", f"b.{suffix}")), expected)


def test_bmp_keeps_its_resolution_and_its_fourth_byte(tmp_path):
    pixels = grainy((30, 33, 4))
    Image.fromarray(pixels).save(tmp_path / "a.bmp", dpi=(300, 150))
    path = through(tmp_path / "a.bmp", sigma=12)
    assert Image.open(path).info["dpi"] == pytest.approx((300, 150), abs=0.02)
    assert rms(Image.open(path), 120) < 5
    assert path.read_bytes()[57::4] == pixels[::-1, :, 3].tobytes()


def test_pnm_keeps_its_maximum_its_comments_and_every_image(tmp_path):
    header, values = b"P6\n# exposure 3 s\n20 18\n4095\n", grainy((2, 18, 20, 3), 3000, 50, ">u2")
    (tmp_path / "a.ppm").write_bytes(b"".join(header + image.tobytes() for image in values))
    empty, *images = through(tmp_path / "a.ppm", sigma=50).read_bytes().split(header)
    assert (empty, [len(image) for image in images]) == (b"", [values[0].nbytes] * 2)
    assert max(rms(np.frombuffer(image, ">u2"), 3000) for image in images) < 25


@pytest.mark.parametrize(
    "start", ["P2\n3 2\n9\n", "\ufeffP2\r\n# c\r\n3\t2 # d\r\n9\r\n", "P2 3 2 9#c\n"]
)
def test_plain_pgm_however_it_is_spaced(tmp_path, start):
    (tmp_path / "a.pgm").write_bytes(f"{start}0 1  2\r\n3 04\n9".encode())
    words = through(tmp_path / "a.pgm", sigma=0).read_bytes().split()
    assert [int(word) for word in words[-9:]] == [3, 2, 9, 0, 1, 2, 3, 4, 9]


@pytest.mark.parametrize("content", [b"P1\n3 2\n011\n1 0 0\n", b"P4\n3 2\n\x60\x80"])
def test_a_bitmap_is_black_where_it_is_one(tmp_path, content):
    (tmp_path / "a.pbm").write_bytes(content)
    assert run_one(tmp_path / "a.pbm").status == "copied"
    pixels = np.array(Image.open(through(tmp_path / "a.pbm", "a.png")))
    assert pixels.tolist() == [[255, 0, 0], [0, 255, 255]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"P2 2 1 9 1 2.5", "expected whole numbers"),
        (b"P2 2 1 9 1 2 3", "3 values, not 2"),
        (b"P2 2 1 9 1 10", "over its maximum"),
        (b"P5 2 1 255\r\nab", "no header at byte 13"),
        (b"P5 0 1 255\n", "declares 0x1"),
    ],
)
def test_a_malformed_pnm_is_refused(tmp_path, content, message):
    (tmp_path / "a.pgm").write_bytes(content)
    assert message in error_of(tmp_path / "a.pgm")
