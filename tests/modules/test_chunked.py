"""Arrays in chunks give what the fitted filter gives on the whole."""

import os
import signal
import sys

import dask.array as da
import h5py
import numpy as np
import pytest
import torch
import zarr
from files.helpers import grainy, rms

import torch_nlm as nlm


def waves(*shape, dtype="f4", steps=None):
    steps = np.reshape(steps or [0.2] * len(shape), (-1,) + (1,) * len(shape))
    return grainy(shape, 500 + 100 * np.sin(np.indices(shape) * steps).sum(0), 40, dtype)


def whole(x, quality="fast", dims=2, sigma=None, mask=None):
    """x is laid out as a tensor."""
    layer = nlm.Denoise(quality, spatial_dims=dims).fit(x, sigma, mask=mask)
    return layer(torch.tensor(x), mask=None if mask is None else torch.tensor(mask)).numpy()


def assert_same(lazy, expected, tolerance=1e-2):
    assert isinstance(lazy, da.Array) and lazy.dtype == expected.dtype
    np.testing.assert_allclose(lazy.compute(), expected, atol=tolerance, rtol=0)


PICTURE = waves(230, 310)


@pytest.mark.parametrize(
    "chunks", [-1, 7, (100, 33), ((1, 228, 1), (97, 113, 100)), (1, -1)], ids=str
)
def test_any_chunks(chunks):
    x = da.from_array(PICTURE, chunks)
    output = nlm.denoise(x, quality="fast")
    assert output.chunks == x.chunks
    assert_same(output, whole(PICTURE))


@pytest.mark.parametrize(
    ("quality", "shape", "chunks"),
    [
        ("balanced", (40, 5200), (9, 333)),
        ("fast", (530, 16, 24), 31),
        ("balanced", (760, 16, 18), 37),
        pytest.param("best", (16, 14, 1000), 51, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_each_level(quality, shape, chunks):
    x = waves(*shape, dtype="f8")  # in which no rounding changes a match
    output = nlm.denoise(da.from_array(x, chunks), quality=quality, spatial_dims=len(shape))
    assert any("_OnChunk" in name and len(layer) > 1 for name, layer in output.dask.layers.items())
    assert_same(output, whole(x, quality, len(shape)), 1e-6)


def test_many_channels_in_chunks_of_their_own():
    maps = np.stack([waves(8, 10, 700, dtype="f8", steps=[k / 9] * 3) for k in (1, 2)])
    x = grainy(
        (12, *maps.shape[1:]),
        np.tensordot(np.random.default_rng(1).random((12, 2)), maps, 1),
        40,
        "f8",
    )
    output = nlm.denoise(da.from_array(x, (5, 8, 10, 90)), spatial_dims=3, channel_axis=0)
    layer = nlm.Denoise(spatial_dims=3).fit(x)
    assert layer.analyze(torch.tensor(x[..., :20])).components.item() < 6
    assert_same(layer(da.from_array(x, (12, 8, 10, 90))), layer(torch.tensor(x)).numpy(), 1e-6)
    assert_same(output, layer(torch.tensor(x)).numpy(), 1e-6)


def test_thick_slices_need_no_halo_between_them():
    x = waves(40, 40, 40, dtype="f8", steps=[2, 0.2, 0.2])
    layer = nlm.Denoise(spatial_dims=3).fit(x)
    depth, *others = layer._halos()
    assert depth.reach < 50 and others[0].reach > 300
    assert_same(layer(da.from_array(x, 7)), layer(torch.tensor(x)).numpy(), 1e-6)


@pytest.mark.parametrize("dtype", ["u2", ">i4", "f2"])
def test_a_batch_with_channels_last(dtype):
    x = waves(2, 3, 40, 220, dtype=dtype)
    lazy = da.from_array(np.moveaxis(x, 1, -1), (1, 16, 50, 1))
    output = nlm.denoise(lazy, 40, quality="fast", channel_axis=-1)
    expected = whole(x.astype(x.dtype.newbyteorder("=")), sigma=40).astype(dtype)
    assert_same(da.moveaxis(output, -1, 1), expected, 1)


@pytest.mark.parametrize("nothing", [{"sigma": 0}, {"strength": 0}], ids=str)
def test_no_noise_or_no_strength_returns_the_input(nothing):
    assert_same(nlm.denoise(da.from_array(PICTURE, 100), quality="fast", **nothing), PICTURE)


def test_a_narrow_picture():
    x = waves(900, 3)
    assert_same(nlm.denoise(da.from_array(x, 100), quality="fast"), whole(x.T.copy()).T)


@pytest.mark.parametrize("how", ["array", "dask", "masked"])
def test_masks_and_nan(how):
    x, mask = PICTURE.copy(), np.zeros(PICTURE.shape, bool)
    x[90:120, 100:140], mask[50:, 95:105] = np.nan, True
    lazy = da.from_array(np.ma.masked_array(x, mask) if how == "masked" else x, 100, asarray=False)
    given = {"array": mask, "dask": da.from_array(mask, 64), "masked": None}[how]
    output = nlm.denoise(lazy, quality="fast", mask=given).compute()
    np.testing.assert_allclose(np.asarray(output), whole(x, mask=mask), atol=1e-2)
    assert how != "masked" or np.array_equal(output.mask, mask)


def test_only_a_sample_is_read_until_a_chunk_is_asked_for():
    read = []

    class Source:
        shape, dtype, ndim = (2**17, 2**17), np.dtype("f4"), 2

        def __getitem__(self, index):
            read.append(np.broadcast_to(0, self.shape)[index].shape)
            return grainy(read[-1], dtype="f4", seed=len(read))

    output = nlm.denoise(Source(), quality="fast", chunks=1024)
    assert sum(map(np.prod, read)) < 2**22
    assert rms(output.blocks[50, 70].compute(), 120) < 3
    assert sum(map(np.prod, read)) < 2**24


@pytest.mark.parametrize("kind", ["zarr", "h5py", "memmap"])
def test_arrays_on_disk(tmp_path, kind):
    options = {}
    if kind == "zarr":
        x = zarr.create_array(tmp_path / "a.zarr", data=PICTURE, chunks=(64, 64))
    elif kind == "h5py":
        x = h5py.File(tmp_path / "a.h5", "w").create_dataset("a", data=PICTURE)
    else:
        np.save(tmp_path / "a.npy", PICTURE)
        x, options = np.load(tmp_path / "a.npy", mmap_mode="r"), {"chunks": 100}
        assert isinstance(nlm.denoise(x, quality="fast"), np.ndarray)
    assert_same(nlm.denoise(x, quality="fast", **options), whole(PICTURE))


def test_a_module_fits_on_one_and_takes_one():
    x = da.from_array(PICTURE[None], 100)
    assert_same(nlm.Denoise("fast").fit(x)(x), whole(PICTURE[None]))
    layer = nlm.Denoise("fast")
    assert_same(layer(x), whole(PICTURE[None]))
    assert layer.reach is None
    classic = nlm.WithNoise(nlm.NLM(3, 7)).fit(x)
    assert_same(classic(x), classic(torch.tensor(PICTURE[None])).numpy())


def test_complex_data_turns_with_its_phase():
    x = (PICTURE + 1j * PICTURE[::-1]).astype("c8")
    x[5, 5] = np.nan
    first, turned = (
        nlm.denoise(da.from_array(x * turn, chunks), quality="fast")
        for turn, chunks in ((np.complex64(1), -1), (np.complex64(0.6 + 0.8j), 100))
    )
    assert_same(turned, first.compute() * np.complex64(0.6 + 0.8j), 0.5)
    clean = 500 + 100 * np.sin(np.indices(x.shape) * 0.2).sum(0)
    assert rms(first.real[6:], clean[6:]) < 15


@pytest.mark.parametrize(
    "x", [np.full((300, 300), 3.0), waves(20, 20), np.zeros((0, 8, 8))], ids=len
)
def test_too_little_to_fit_on(x):
    output = nlm.denoise(
        da.from_array(x, 9 if len(x) < 99 else 100), quality="fast", channel_axis=None
    )
    assert_same(output, nlm.denoise(x, quality="fast", channel_axis=None))


def test_wrong_calls_name_their_cause():
    x = da.from_array(PICTURE, 100)
    calls = {
        "ambiguous": lambda: nlm.denoise(x[None]),
        "sigma must be a number": lambda: nlm.denoise(x, x),
        "mask must broadcast": lambda: nlm.denoise(x, mask=np.zeros((3, 3), bool)),
        "mask must be bool": lambda: nlm.denoise(x, mask=x),
        "of numbers": lambda: nlm.denoise(x > 0),
        "known shape": lambda: nlm.denoise(x[x[:, 0] > 0]),
        "got a tensor": lambda: nlm.denoise(torch.tensor(PICTURE), chunks=100),
        "give it to fit": lambda: nlm.Denoise("fast").fit(x)(x, 3.0),
        "no reach": lambda: nlm.WithNoise(nlm.SVDNLM())(x),
    }
    for cause, call in calls.items():
        with pytest.raises((TypeError, ValueError), match=cause):
            call()


def test_without_dask_its_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask", None)
    monkeypatch.delitem(sys.modules, "torch_nlm.modules.chunked", raising=False)
    monkeypatch.delattr(nlm.modules, "chunked", raising=False)
    with pytest.raises(ImportError, match=r"torch-nlm\[dask\]"):
        nlm.denoise(zarr.array(PICTURE))


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster, as_completed, futures_of

    x = waves(60, 300, 300)
    zarr.create_array(tmp_path / "a.zarr", data=x, chunks=(30, 50, 50))
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        lazy = nlm.denoise(da.from_zarr(tmp_path / "a.zarr"), quality="fast", spatial_dims=3)
        victim = next(iter(client.run(os.getpid).values()))
        output = client.persist(lazy)
        next(as_completed(futures_of(output)))
        assert not all(future.done() for future in futures_of(output))
        os.kill(victim, signal.SIGKILL)
        assert_same(output, whole(x, dims=3))
