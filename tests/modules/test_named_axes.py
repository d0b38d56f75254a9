"""`denoise` with `axes`, on xarrays and on PIL images, against calls in the modules' own layout."""

import numpy as np
import PIL.Image
import pytest
import torch
from support import noisy, photo

import torch_nlm as nlm

# The axes are N, T, C, Z, Y and X. Each picture shows another part of the photograph.
_SCENE = photo("astronaut", 96)
CLEAN = torch.stack(
    [
        _SCENE[:, 40 * n + z : 40 * n + z + 24, t : t + 28]
        for n in range(2)
        for t in range(3)
        for z in range(6)
    ]
)
X = noisy(CLEAN, 0.08).float().unflatten(0, (2, 3, 6)).transpose(2, 3).numpy()


def fast(x, *arguments, **options):
    return nlm.denoise(x, *arguments, quality="fast", **options)


def in_order(letters, array=X):
    """Keep these axes of the array, in this order, and the first place along the others."""
    kept = array[tuple(slice(None) if letter in letters else 0 for letter in "NTCZYX")]
    order = [letter for letter in "NTCZYX" if letter in letters]
    return kept.transpose([order.index(letter) for letter in letters])


def expected_for(letters, sigma=None, mask=None):
    index = tuple(slice(None if letter in letters else 1) for letter in "NTCZYX")
    parts = [each if np.ndim(each) == 0 else torch.tensor(each[index]) for each in (X, sigma, mask)]
    dropped = [axis for axis, letter in ((3, "Z"), (1, "T")) if letter not in letters]
    x, sigma, mask = (p.squeeze(dropped) if torch.is_tensor(p) else p for p in parts)
    call = nlm.denoise_video if "T" in letters else nlm.denoise
    output = call(x, sigma, mask=mask, quality="fast", spatial_dims=2 + ("Z" in letters))
    return in_order(letters, output.numpy().reshape(X[index].shape))


@pytest.mark.parametrize(
    "letters", ["YX", "XY", "YXC", "CNYX", "XYZ", "YXT", "TYXC", "TZCYX", "XYCZTN"]
)
@pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
def test_any_order_of_axes(letters, convert):
    x = convert(in_order(letters))
    output = fast(x, axes=letters)
    assert (type(output), output.dtype) == (type(x), x.dtype)
    assert np.array_equal(output, expected_for(letters))


def test_several_axes_may_count_independent_images():
    x = X[:, :, 0, :2]
    assert np.allclose(fast(x, axes="nnnyx")[1, 2, 0], fast(x[1, 2, 0]), rtol=0, atol=1e-6)


def test_an_axis_of_length_one_is_no_depth_and_no_time():
    x = X[0, :1, :, :1]
    assert np.array_equal(fast(x, axes="TCZYX")[0, :, 0], fast(x[0, :, 0], channel_axis=0))


@pytest.mark.parametrize("letters", ["YXNC", "XZYT"])
def test_a_mask_and_a_sigma_follow_the_axes(letters):
    mask = np.broadcast_to(np.arange(28) < 5, (1, 1, 1, 1, 24, 28))
    sigma = np.linspace(0.04, 0.12, 24, dtype="f4").reshape(1, 1, 1, 1, 24, 1)
    output = fast(
        in_order(letters), in_order(letters, sigma), mask=in_order(letters, mask), axes=letters
    )
    assert np.array_equal(output, expected_for(letters, sigma, mask))


def test_a_masked_array_stays_one():
    x = np.ma.masked_greater(in_order("XYT"), 0.9)
    output = fast(x, axes="XYT")
    assert np.array_equal(output.mask, x.mask)
    assert np.array_equal(output.data[x.mask], x.data[x.mask])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": "YX"}, "a letter for each axis"),
        ({"axes": "TYY"}, "must have Y and X"),
        ({"axes": "QYX"}, "must have Y and X"),
        ({"axes": "ZYX", "spatial_dims": 3}, "got both"),
        ({"axes": "TYX", "fixed_weights": True}, "time can't be used"),
        ({"axes": "TYX", "chunks": 16}, "time can't be used"),
        ({"axes": "TYX", "mask": np.zeros((24, 28), bool)}, "mask must have each axis"),
    ],
)
def test_bad_axes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fast(in_order("TYX"), **options)


def test_an_array_in_chunks_stays_lazy():
    da = pytest.importorskip("dask.array")
    x = in_order("YXNC")
    output = fast(da.from_array(x, 16), 0.08, axes="YXNC")
    expected = fast(da.from_array(in_order("NCYX"), 16), 0.08, channel_axis=1)
    assert isinstance(output, da.Array)
    assert np.allclose(output.compute(), expected.compute().transpose(2, 3, 0, 1), atol=1e-5)


@pytest.fixture
def xarray():
    return pytest.importorskip("xarray")


def test_an_xarray_is_taken_by_its_dimensions(xarray):
    dims, coords = ("lon", "lat", "band", "time", "member"), {"lat": np.arange(24.0)}
    x = xarray.DataArray(in_order("XYCTN"), coords, dims, "light", {"units": "W"})
    is_masked = x.lat < 3
    output = fast(x, mask=is_masked)
    mask = (np.arange(24) < 3).reshape(1, 1, 1, 1, 24, 1)
    xarray.testing.assert_identical(output, x.copy(data=expected_for("XYCTN", mask=mask)))
    with pytest.raises(ValueError, match="align"):
        fast(x, mask=is_masked.assign_coords(lat=x.lat[::-1].data))


def test_an_xarray_with_other_names_needs_its_axes(xarray):
    x = xarray.DataArray(in_order("ZYX"))
    with pytest.raises(ValueError, match="don't say which are the rows"):
        fast(x)
    for options in ({"axes": "ZYX"}, {"spatial_dims": 3}):
        assert np.array_equal(fast(x, **options).data, expected_for("ZYX"))


def test_an_xarray_of_two_unknown_dimensions_is_a_picture(xarray):
    x = xarray.DataArray(in_order("YX"), dims=("northing", "easting"))
    assert np.array_equal(fast(x).data, expected_for("YX"))


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "I;16"])
def test_a_pil_image_gives_one_with_its_alpha_and_metadata(mode):
    top, kind = (65535, "u2") if mode == "I;16" else (255, "u1")
    colours = (top * in_order("YXC" if "RGB" in mode else "YX").clip(0, 1)).astype(kind)
    alpha = np.random.default_rng(0).integers(1, 255, (24, 28, 1), "u1")
    image = PIL.Image.fromarray(np.dstack([colours, alpha]) if mode == "RGBA" else colours)
    image.info["dpi"] = (72, 72)
    output, expected = fast(image), fast(colours, channel_axis=-1 if "RGB" in mode else None)
    assert (output.mode, output.info) == (mode, image.info)
    assert np.array_equal(output, np.dstack([expected, alpha]) if mode == "RGBA" else expected)


def test_a_pil_image_has_its_own_type():
    with pytest.raises(ValueError, match="its own axes and type"):
        fast(PIL.Image.new("L", (8, 8)), dtype=np.float32)
