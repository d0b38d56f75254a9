"""Denoising one array into another, against the fitted filter on the whole."""

import dask.array as da
import h5py
import numpy as np
import pytest
import torch
import zarr
from files.helpers import run_one
from modules.test_chunked import waves, whole

import torch_nlm as nlm
from torch_nlm.core import tiling
from torch_nlm.core.tiling import Halo
from torch_nlm.modules import into, tiles

FAST, PICTURE = nlm.Denoise("fast"), waves(60, 900)


def arrays(kind, folder, x):
    """Return an array that holds `x`, and an empty one of the same kind."""

    def make(name):
        if kind == "zarr":
            return zarr.create_array(folder / name, shape=x.shape, dtype=x.dtype, chunks=(25, 70))
        if kind == "h5py":
            return h5py.File(folder / name, "w").create_dataset("x", x.shape, x.dtype)
        if kind == "memmap":
            return np.lib.format.open_memmap(folder / name, "w+", x.dtype, x.shape)
        return torch.empty(x.shape)

    source = make("a")
    source[...] = torch.tensor(x) if kind == "tensor" else x
    return source, make("b")


@pytest.mark.parametrize("kind", ["zarr", "h5py", "memmap", "tensor"])
def test_any_container_gives_the_whole_pictures_result(tmp_path, kind):
    x, out = arrays(kind, tmp_path, PICTURE)
    assert len(list(nlm.plan_tiles(x, FAST, working_memory=5))) > 2
    nlm.denoise_into(x, out, FAST, working_memory=5)
    np.testing.assert_allclose(out[...], whole(PICTURE), atol=1e-2, rtol=0)
    assert not FAST.is_fitted
    for same in (x, np.load(tmp_path / "a", "r+") if kind == "memmap" else x):
        with pytest.raises(ValueError, match="out must not be x"):
            nlm.denoise_into(x, same, FAST)


@pytest.mark.parametrize("quality", ["fast", "balanced"])
@pytest.mark.parametrize("axis", [0, 2])
def test_the_shortest_halos_change_only_rounding(quality, axis):
    x = np.moveaxis(waves(330, 14, 16, dtype="f8"), 0, axis)
    x[np.random.default_rng(0).random(x.shape) < 1e-3] += 900
    layer, out = nlm.Denoise(quality, spatial_dims=3).fit(x), np.empty_like(x)
    planned = list(nlm.plan_tiles(x, layer, working_memory=1))
    assert planned[1].inner[axis].start < 40 and all(tile.is_exact for tile in planned)
    nlm.denoise_into(x, out, layer, working_memory=1)
    assert abs(out - layer(torch.tensor(x)).numpy()).max() < 1e-3 * 40


def test_a_batch_with_channels_last_a_mask_and_a_float_result():
    x = np.moveaxis(waves(2, 3, 30, 40, dtype="u2"), 1, -1)
    mask, out = np.zeros((30, 40, 1), bool), np.empty(x.shape, "f4")
    mask[5:9] = True
    nlm.denoise_into(da.from_array(x, 9), out, FAST, mask=mask, channel_axis=-1)
    expected = nlm.denoise(x, quality="fast", mask=mask[..., 0], channel_axis=-1, dtype="float32")
    np.testing.assert_allclose(out, expected, atol=1e-2)
    assert np.array_equal(out[:, 5:9], x[:, 5:9])


def test_halos_are_shortened_only_to_hold_the_memory_and_that_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr(tiles, "_FIT_MEGABYTES", 0)
    x = waves(8, 20, 700)
    planned = list(nlm.plan_tiles(x, FAST, channel_axis=0, working_memory=6))
    assert max(x[tile.outer].size for tile in planned) <= 8 * tiles.most_pixels(8, torch.float32, 6)
    with pytest.warns(RuntimeWarning, match="can't hold whole halos"):
        nlm.denoise_into(x, np.empty_like(x), FAST, channel_axis=0, working_memory=6)
    np.save(tmp_path / "a.npy", x)
    assert run_one(tmp_path / "a.npy", channel_axis=0, working_memory=6).warnings == (into.SEAMS,)


@pytest.mark.parametrize(
    ("cause", "arguments"),
    [
        ("shape of x", {"out": PICTURE[1:].copy()}),
        ("floating type", {"out": PICTURE.astype("u1")}),
        ("mask must broadcast", {"mask": np.zeros(7, bool)}),
        ("inside a WithNoise", {"denoiser": torch.nn.Identity()}),
        ("at least 1 megabyte", {"working_memory": 0.5}),
    ],
)
def test_wrong_calls_name_their_cause(cause, arguments):
    with pytest.raises((ValueError, TypeError), match=cause):
        nlm.denoise_into(PICTURE, **{"out": np.empty_like(PICTURE)} | arguments)


def test_every_plan_covers_an_axis_once_with_whole_halos_that_start_on_their_grid():
    rng = np.random.default_rng(0)
    for _ in range(300):
        lengths = rng.integers(1, 200, rng.integers(1, 30)).tolist()
        halo, length = Halo(int(rng.integers(60)), int(rng.choice([1, 8, 40]))), sum(lengths)
        (by_size,) = tiling.split([length], [halo], rng.integers(1, 900), int(rng.integers(1, 3)))
        for spans in (by_size, tiling.split_at(lengths, halo)):
            pixels = np.arange(length)
            assert np.array_equal(np.concatenate([pixels[o][i] for o, i, _ in spans]), pixels)
            for outer, inner, target in spans:
                assert np.array_equal(pixels[outer][inner], pixels[target])
                assert outer.start % halo.period == 0
                assert outer.start <= max(target.start - halo.reach, 0)
                assert outer.stop >= min(target.stop + halo.reach, length)
