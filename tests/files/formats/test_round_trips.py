"""Each format keeps its depth, transparency, orientation and geometry, and is denoised."""

import struct
import zlib

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from files.helpers import error_of, through
from PIL import Image, ImageCms
from support import noisy, phantom, photo

CLEAN = (0.2 + 0.6 * photo("astronaut", 48, 60, 180)).permute(1, 2, 0)[:40]
NOISY = noisy(CLEAN, 0.06).clamp(0, 1).numpy()
ALPHA = np.linspace(0, 1, 48)[None, :, None].repeat(40, 0) * (np.arange(48) > 3)[:, None]
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def pixels(dtype="uint8", channels=3, alpha=False):
    values = np.concatenate([NOISY[..., :channels], *[ALPHA] * alpha], -1).squeeze()
    return (values * (1 if np.dtype(dtype).kind == "f" else np.iinfo(dtype).max)).astype(
        dtype, order="C"
    )


def assert_denoised(before, after, channels=3):
    assert (after.shape, after.dtype) == (before.shape, before.dtype)
    peak = 1 if before.dtype.kind == "f" else np.iinfo(before.dtype).max
    clean = CLEAN.numpy()[:, 4:, :channels]
    errors = [
        np.mean((np.atleast_3d(x)[:, 4:, :channels] / peak - clean) ** 2) for x in (before, after)
    ]
    assert errors[1] < 0.6 * errors[0]


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("alpha", [False, True])
def test_png(tmp_path, dtype, channels, alpha):
    before = pixels(dtype, channels, alpha)
    imagecodecs.imwrite(tmp_path / "a.png", before)
    after = imagecodecs.imread(through(tmp_path / "a.png"))
    assert_denoised(before, after, channels)
    if alpha:
        assert np.array_equal(after[..., -1], before[..., -1])
        assert np.array_equal(after[:, :4], before[:, :4])


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        ("P", {}),
        ("P", {"bits": 2}),
        ("P", {"transparency": 1}),
        ("1", {}),
        ("L", {"transparency": 9}),
    ],
)
@pytest.mark.parametrize("size", [(1, 1), (48, 40), (3, 40)], ids=str)
def test_indexed_and_keyed_png_is_read_right(tmp_path, mode, options, size):
    image = Image.fromarray(pixels()).resize(size)
    (image.quantize(4) if mode == "P" else image.convert(mode)).save(tmp_path / "a.png", **options)
    after = Image.open(through(tmp_path / "a.png", sigma=0, labels="denoise"))
    assert (
        after.convert("RGBA").tobytes() == Image.open(tmp_path / "a.png").convert("RGBA").tobytes()
    )


@pytest.mark.parametrize("source", ["png", "jpg", "webp", "tif"])
@pytest.mark.parametrize("target", ["png", "jpg", "webp", "tif"])
def test_orientation_profile_and_resolution_survive(tmp_path, source, target):
    exif = Image.Exif()
    exif[274] = 6
    if source == "tif":
        tags = {"resolution": (300, 150), "resolutionunit": 2, "extratags": [(274, 3, 1, 6)]}
        tifffile.imwrite(tmp_path / "a.tif", pixels(), iccprofile=ICC, **tags)
    else:
        Image.fromarray(pixels()).save(
            tmp_path / f"a.{source}", exif=exif, icc_profile=ICC, dpi=(300, 150)
        )
    path = through(tmp_path / f"a.{source}", f"a.{target}", sigma=15)
    with Image.open(path) as after:
        assert after.getexif()[274] == 6
        assert after.info["icc_profile"] == ICC
        if "webp" not in (source, target):
            assert tuple(map(float, after.info["dpi"])) == pytest.approx((300, 150), abs=0.02)
    assert imagecodecs.imread(path).shape == (40, 48, 3)


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_progressive_jpeg_keeps_its_mode(tmp_path, mode):
    Image.fromarray(pixels()).convert(mode).save(
        tmp_path / "a.jpg", progressive=True, quality=100, subsampling=0
    )
    before, after = Image.open(tmp_path / "a.jpg"), Image.open(through(tmp_path / "a.jpg"))
    assert after.mode == mode
    assert 2 < np.abs(np.array(after) - np.array(before).astype(int)).mean() < 15


def test_webp_keeps_its_alpha(tmp_path):
    before = pixels(alpha=True)
    Image.fromarray(before).save(tmp_path / "a.webp", lossless=True, exact=True)
    after = np.array(Image.open(through(tmp_path / "a.webp")))
    assert_denoised(before, after)
    assert np.array_equal(after[..., 3], before[..., 3])


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("uint16", {"byteorder": ">"}),
        ("int16", {"compression": "lzw"}),
        ("float32", {"tile": (16, 16), "bigtiff": True}),
        ("uint8", {"planarconfig": "separate"}),
        ("uint32", {"compression": "zlib", "description": "é".encode()}),
    ],
)
def test_tiff(tmp_path, dtype, options):
    before, planar = pixels(dtype), "planarconfig" in options
    tags = [(33550, 12, 3, (0.5, 0.25, 0.0))]
    tifffile.imwrite(
        tmp_path / "a.tif",
        np.moveaxis(before, -1, 0) if planar else before,
        photometric="rgb",
        metadata=None,
        extratags=tags,
        **options,
    )
    with (
        tifffile.TiffFile(tmp_path / "a.tif") as old,
        tifffile.TiffFile(through(tmp_path / "a.tif")) as new,
    ):
        assert_denoised(before, np.moveaxis(new.asarray(), 0, -1) if planar else new.asarray())
        assert new.byteorder == old.byteorder
        assert new.pages[0].tags[33550].value == (0.5, 0.25, 0.0)
        for name in ("compression", "planarconfig", "is_tiled", "description"):
            assert getattr(new.pages[0], name) == getattr(old.pages[0], name)


@pytest.mark.parametrize(
    ("mode", "options"),
    [("P", {}), ("1", {}), ("RGBA", {}), ("CMYK", {}), ("RGB", {"compression": "jpeg"})],
)
def test_other_tiff_kinds_display_as_they_did(tmp_path, mode, options):
    Image.fromarray(pixels(alpha=True)).convert("RGBA" if mode == "RGBA" else "RGB").convert(
        mode
    ).save(tmp_path / "a.tif", **options)
    before, after = (
        np.array(Image.open(p).convert("RGBA"), int)
        for p in (tmp_path / "a.tif", through(tmp_path / "a.tif", sigma=0))
    )
    assert np.abs(after - before).max() <= 1


def test_every_page_of_unequal_pages(tmp_path):
    pages = [pixels("uint16", 1), pixels()[:33], pixels("uint16", 1)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for page in pages:
            writer.write(page, metadata=None)
    with tifffile.TiffFile(through(tmp_path / "a.tif")) as new:
        assert [page.shape for page in new.pages] == [page.shape for page in pages]
        assert_denoised(pages[2], new.pages[2].asarray(), 1)


@pytest.mark.parametrize("dims", [None, 3])
def test_an_imagej_stack_keeps_its_spacing(tmp_path, dims):
    stack = noisy(phantom(16), 0.1).numpy()
    tifffile.imwrite(
        tmp_path / "a.tif",
        stack,
        imagej=True,
        resolution=(4, 4),
        metadata={"axes": "ZYX", "spacing": 2.5},
    )
    with tifffile.TiffFile(through(tmp_path / "a.tif", spatial_dims=dims, sigma=0.1)) as new:
        assert new.imagej_metadata["spacing"] == 2.5
        assert new.series[0].axes == "ZYX"
        assert (new.asarray() - phantom(16).numpy()).std() < 0.07


@pytest.mark.parametrize("layout", ["HW", "HWC", "CHW", "NHW", "NHWC", "NCHW"])
def test_npy_layouts(tmp_path, layout):
    image = pixels(">f4", 3 if "C" in layout else 1)
    stored = np.moveaxis(image, -1, 0) if "CH" in layout else image
    stored = np.stack([stored] * 5, dtype=image.dtype) if "N" in layout else stored
    np.save(tmp_path / "a.npy", stored)
    after = np.load(through(tmp_path / "a.npy"))
    assert after.shape == stored.shape
    after = after[4] if "N" in layout else after
    assert_denoised(
        image, np.moveaxis(after, 0, -1) if "CH" in layout else after, 3 if "C" in layout else 1
    )


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize(
    ("kind", "series", "scaled"),
    [(nibabel.Nifti1Image, False, False), (nibabel.Nifti2Image, True, True)],
)
def test_nifti(tmp_path, name, kind, series, scaled):
    clean = 1000 * phantom(20)[:, 1:, 3:]
    clean = clean[..., None] * clean.new_tensor([1, 2]) if series else clean
    values = noisy(clean, 100).numpy()
    affine = np.array([[0, -2, 0, 9], [1.5, 0, 0, -4], [0, 0, 3, 7], [0, 0, 0, 1]])
    nibabel.save(
        kind(values if scaled else values.astype("int16"), affine, dtype="int16"), tmp_path / name
    )
    before, after = nibabel.load(tmp_path / name), nibabel.load(through(tmp_path / name, sigma=100))
    assert after.header == before.header
    assert (after.dataobj.slope, after.dataobj.inter) == (
        before.dataobj.slope,
        before.dataobj.inter,
    )
    assert np.array_equal(after.affine, affine)
    assert (after.get_fdata() - clean.numpy()).std() < 50


def save(path):
    if path.suffix == ".npy":
        np.save(path, pixels())
    elif ".nii" in path.name:
        nibabel.save(nibabel.Nifti1Image(pixels()[..., :1], np.eye(4)), path)
    elif path.suffix == ".tif":
        Image.fromarray(pixels()).save(
            path, save_all=True, append_images=[Image.fromarray(pixels())]
        )
    else:
        Image.fromarray(pixels()).save(path)
    return path


NAMES = ["a.png", "a.jpg", "a.webp", "a.tif", "a.bmp", "a.ppm", "a.npy", "a.nii", "a.nii.gz"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("share", [0.5, 0.9])
def test_a_truncated_file_is_named_as_such(tmp_path, name, share):
    content = save(tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    assert "truncated" in error_of(tmp_path / name)


@pytest.mark.parametrize("name", NAMES)
def test_the_limit_on_pixels(tmp_path, name):
    assert "over the limit of 1,000" in error_of(save(tmp_path / name), max_pixels=1000)


def test_a_huge_declared_size_is_refused_before_decoding(tmp_path):
    content = bytearray(save(tmp_path / "a.png").read_bytes())
    content[16:24] = struct.pack(">II", 10**6, 10**6)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    assert "declares 1,000,000,000,000 pixels" in error_of(tmp_path / "a.png")


def test_what_would_be_lost_is_refused(tmp_path):
    imagecodecs.imwrite(tmp_path / "deep.png", pixels("uint16"))
    imagecodecs.imwrite(tmp_path / "clear.png", pixels(alpha=True))
    np.save(tmp_path / "objects.npy", np.array([[None]]))
    for name in ("moving.png", "moving.webp"):
        Image.fromarray(pixels()).save(
            tmp_path / name, save_all=True, append_images=[Image.fromarray(255 - pixels())]
        )
        assert "animated" in error_of(tmp_path / name)
    assert "JPEG can't hold uint16" in error_of(tmp_path / "deep.png", "a.jpg")
    assert "JPEG can't hold transparency" in error_of(tmp_path / "clear.png", "a.jpg")
    assert "several pages" in error_of(save(tmp_path / "a.tif"), "a.png")
    assert "expected numbers" in error_of(tmp_path / "objects.npy")


def test_a_misnamed_file_is_read_by_its_content(tmp_path):
    path = save(tmp_path / "a.png").rename(tmp_path / "a.jpg")
    assert Image.open(through(path)).format == "PNG"
