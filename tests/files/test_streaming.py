"""Stacks that stay on disk, and volumes in tiles, agree with those in memory."""

import functools
import re

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from files.helpers import contents, error_of, grainy, rms, run_one, through
from support import phantom

import torch_nlm as nlm
from torch_nlm.core import tiling
from torch_nlm.files import batches, formats, paging
from torch_nlm.files.picture import MAX_PIXELS, BadFile, ReadOptions
from torch_nlm.modules import tiles

CLEAN = 300 + 1000 * phantom(40).numpy()[4:, 2:]
VOLUME = grainy(CLEAN.shape, CLEAN, 80, "u2")


def save_nifti(path, volume):
    nibabel.save(nibabel.Nifti1Image(volume.T, np.eye(4)), path)


def load(path):
    if ".nii" in path.name:
        return np.asarray(nibabel.load(path).dataobj).T
    return np.load(path) if path.suffix == ".npy" else tifffile.imread(path)


SAVERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, volume: np.save(path, np.asfortranarray(volume)),
    "a.nii": save_nifti,
    "a.nii.gz": save_nifti,
    "a.tif": tifffile.imwrite,
    "packed.tif": lambda path, volume: tifffile.imwrite(path, volume, compression="zlib"),
    "one directory.tif": lambda path, volume: tifffile.imwrite(path, volume, truncate=True),
}


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(paging, "LARGE", 10_000)
    monkeypatch.setattr(tiles, "MOST_VALUES", 30_000)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.usefixtures("little_memory")
def test_a_fixed_filter_gives_the_same_values(tmp_path, name, dims):
    SAVERS[name](tmp_path / name, VOLUME)
    module = nlm.NLM(3, 5, h=90, spatial_dims=dims)
    expected = module(torch.tensor(VOLUME[:, None] if dims == 2 else VOLUME)).squeeze().numpy()
    assert np.abs(load(through(tmp_path / name, denoiser=module)) - expected.astype(int)).max() <= 1
    assert set(contents(tmp_path / "out")) == {name}


def test_the_automatic_call_does_as_well_in_tiles(tmp_path, monkeypatch):
    clean = np.concatenate([CLEAN, CLEAN[::-1], CLEAN])
    volume = grainy(clean.shape, clean, 80, "u2")
    np.save(tmp_path / "a.npy", volume)
    monkeypatch.setattr(tiles, "MOST_VALUES", volume.size * 2 // 3)
    result = run_one(tmp_path / "a.npy", spatial_dims=3, report=tmp_path / "r.jsonl")
    whole = nlm.denoise(torch.tensor(volume), quality="fast", spatial_dims=3).numpy()
    assert 0 < rms(np.load(result.output), whole) < 0.05 * 80
    assert rms(np.load(result.output), clean) < 1.02 * rms(whole, clean)
    assert [noise["sigma"][0] for noise in result.noise] == [pytest.approx(80, rel=0.1)]


@pytest.mark.parametrize("shape", [(1, 1000, 512, 512), (3, 30, 4000, 4000), (1, 90_000, 20, 20)])
def test_tiles_are_bounded_and_cover_the_volume_once(shape):
    def count(index):
        return np.prod([len(range(n)[part]) for n, part in zip(shape, index, strict=True)])

    x = np.broadcast_to(np.float32(0), shape)
    parts = list(nlm.plan_tiles(x, nlm.NLM(5, 13, h=1, spatial_dims=3), channel_axis=0))
    assert max(count(part.outer) for part in parts) <= tiles.MOST_VALUES
    assert sum(count(part.target) for part in parts) == np.prod(shape)
    assert sum(count(part.outer) for part in parts) < 1.3 * np.prod(shape)


def sparse_npy(path, shape):
    np.lib.format.open_memmap(path, "w+", np.uint8, shape)
    return path.open("rb")


def test_the_limit_is_on_a_stacks_planes(tmp_path):
    options = ReadOptions(MAX_PIXELS, None)
    with sparse_npy(tmp_path / "stack.npy", (1000, 512, 512)) as file:
        assert formats.decode(tmp_path / "stack.npy", file, options).stacks[0].plane_count() == 1000
        with pytest.raises(BadFile, match="262,144,000 pixels"):
            formats.decode(tmp_path / "stack.npy", file, options._replace(max_pixels=10**8))


def test_a_file_over_the_limit_is_not_read(tmp_path):
    sparse_npy(tmp_path / "a.npy", (10**6, 10**6 // 8)).close()
    assert "over the limit" in error_of(tmp_path / "a.npy")


@pytest.mark.parametrize(("quality", "sigma"), [("fast", None), ("fast", 60), ("balanced", None)])
def test_a_volume_in_tiles_is_fitted_once(tmp_path, monkeypatch, quality, sigma):
    clean = 800 + 200 * np.sin(np.indices((640, 14, 14)) / 4).sum(0)
    volume = grainy(clean.shape, clean, 80, "f4")
    np.save(tmp_path / "a.npy", volume)
    monkeypatch.setattr(tiles, "MOST_VALUES", volume.size * 2 // 3)
    options = {"quality": quality, "sigma": sigma, "spatial_dims": 3}
    nlm.files.denoise_files(tmp_path / "a.npy", tmp_path / "b.npy", **options)
    whole = nlm.Denoise(quality, spatial_dims=3).fit(volume, sigma)(torch.tensor(volume)).numpy()
    assert rms(np.load(tmp_path / "b.npy"), whole) < 1e-3 * 80


def test_one_large_picture_shows_its_passes(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(tiling.TILE_VALUES, "cpu", 2**14)
    monkeypatch.setattr(batches, "tqdm", functools.partial(batches.tqdm, mininterval=0))
    monkeypatch.setattr(batches, "_SECONDS_UNSHOWN", 0)
    np.save(tmp_path / "a.npy", grainy((200, 300)))
    run_one(tmp_path / "a.npy", progress=True)
    assert re.search(r"pass 1: +\d+%", capsys.readouterr().err)
