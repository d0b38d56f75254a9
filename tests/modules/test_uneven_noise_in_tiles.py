"""Large data keeps a map of its noise, in every container."""

import numpy as np
import pytest
import tifffile
from support import photo

import torch_nlm as nlm
from torch_nlm.files import denoise_files
from torch_nlm.modules import tiles
from torch_nlm.pipeline import mosaic

da = pytest.importorskip("dask.array")

_SCENE = photo("astronaut", 200)[1].numpy()
PICTURE = np.hstack([_SCENE, _SCENE.T, _SCENE[::-1]])[:160].astype("f4")
VOLUME = np.stack([np.roll(PICTURE[:48], z, 1) for z in range(12)])


def with_uneven_noise(clean):
    sigma = np.linspace(0.015, 0.14, clean.shape[-1], dtype="f4")
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape, "f4")


def psnr(x, clean):
    return -10 * np.log10(np.mean((x - clean) ** 2))


@pytest.mark.parametrize("clean", [PICTURE, VOLUME], ids=["picture", "volume"])
@pytest.mark.parametrize("is_sampled", [False, True])
def test_any_chunks_do_as_well_as_the_call_in_memory(monkeypatch, clean, is_sampled):
    monkeypatch.setitem(mosaic._MOST_CROPS, 2, (1, 4, 4 if is_sampled else 16))
    monkeypatch.setitem(mosaic._MOST_CROPS, 3, (2, 8, 8 if is_sampled else 32))
    x, options = with_uneven_noise(clean), {"quality": "fast", "spatial_dims": clean.ndim}
    whole, cut = (nlm.denoise(da.from_array(x, side), **options).compute() for side in (-1, 100))
    assert np.allclose(cut, whole, atol=1e-5)
    assert psnr(cut, clean) > psnr(nlm.denoise(x, **options), clean) - 0.3


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.zarr", "a.h5"])
def test_a_job_in_tiles_follows_the_map(tmp_path, name):
    x, source, output = with_uneven_noise(VOLUME), tmp_path / name, tmp_path / f"clean-{name}"
    zarr, h5py = (pytest.importorskip(library) for library in ("zarr", "h5py"))
    if name == "a.h5":
        with h5py.File(source, "w") as file:
            file["x"] = x
    else:
        {"a.npy": np.save, "a.tif": tifffile.imwrite, "a.zarr": zarr.save}[name](source, x)
    denoise_files(
        source,
        output,
        quality="fast",
        spatial_dims=3,
        working_memory=45,
        datasets="x" if name == "a.h5" else (),
    )
    loaders = {"a.npy": np.load, "a.tif": tifffile.imread, "a.zarr": zarr.load}
    result = loaders.get(name, lambda path: h5py.File(path)["x"][()])(output)
    lazily = nlm.denoise(da.from_array(x), quality="fast", spatial_dims=3).compute()
    assert np.allclose(result, lazily, atol=1e-5)


@pytest.mark.parametrize("most_values", [2**24, 2**15], ids=["whole", "cut"])
def test_each_image_of_a_batch_keeps_its_own_map(monkeypatch, most_values):
    monkeypatch.setattr(tiles, "MOST_VALUES", most_values)
    clean, options = (
        np.stack([PICTURE, PICTURE[:, ::-1]]),
        {"quality": "fast", "channel_axis": None},
    )
    x = with_uneven_noise(PICTURE)
    x = np.stack([x, x[:, ::-1]])
    lazy = nlm.denoise(da.from_array(x, (1, 100, 300)), **options)
    assert lazy.chunks == ((1, 1), (100, 60), (300, 300))
    assert psnr(lazy.compute(), clean) > psnr(nlm.denoise(x, **options), clean) - 0.3


def test_many_unrelated_channels_keep_a_map():
    names = ("astronaut", "camera", "brick", "coffee", "chelsea", "moon", "rocket", "cell")
    clean = np.stack([photo(name, 200, 50, 150)[0, :96].numpy() for name in names]).astype("f4")
    x, options = with_uneven_noise(clean), {"quality": "fast", "channel_axis": 0}
    lazy = nlm.denoise(da.from_array(x), **options).compute()
    assert psnr(lazy, clean) > psnr(nlm.denoise(x, **options), clean) - 0.3
