"""What Zarr, HDF5, MRC and DICOM all promise."""

import errno
import os
import sys

import numpy as np
import pytest
import torch
from files.helpers import command, contents, grainy, rms, visible
from files.stores.samples import SAMPLES
from files.test_job import picture

import torch_nlm as nlm
from torch_nlm.cli import main
from torch_nlm.files import batches, catalogue, denoise_files, paging

CLEAN = 800 + 200 * np.sin(np.indices((18, 34, 40)) / 4).sum(0)
VOLUME = grainy(CLEAN.shape, CLEAN, 60, "i2")
FILTER = nlm.NLM(3, 5, h=70, spatial_dims=3)
EXPECTED = FILTER(torch.tensor(VOLUME)).numpy()


@pytest.fixture(params=SAMPLES)
def sample(request, tmp_path):
    sample = SAMPLES[request.param]
    (tmp_path / "in").mkdir()
    sample.save(tmp_path / "in" / sample.name, VOLUME)
    return sample


@pytest.fixture
def job(sample, tmp_path):
    def run(output="out", **options):
        options = sample.options | {"denoiser": FILTER} | options
        return denoise_files(tmp_path / "in", tmp_path / output, **options)

    return run


def statuses(results):
    return {result.status for result in results}


@pytest.mark.parametrize("memory", [None, 3], ids=["whole", "tiles"])
def test_its_library_reads_the_filters_result_and_the_same_metadata(
    sample, job, tmp_path, monkeypatch, memory
):
    monkeypatch.setattr(paging, "LARGE", 10_000 if memory else paging.LARGE)
    before = contents(tmp_path / "in")
    results = job(working_memory=memory)
    assert statuses(results) == {"done"} and not results[0].warnings
    values, metadata = sample.load(tmp_path / "out" / sample.name)
    assert values.dtype == VOLUME.dtype and np.abs(values - EXPECTED).max() <= 1
    assert metadata == sample.load(tmp_path / "in" / sample.name)[1]
    assert contents(tmp_path / "in") == before
    assert {path.name for path in (tmp_path / "out").rglob(".*")} <= {
        *(".torch-nlm-state.jsonl", ".zarray", ".zattrs", ".zgroup")
    }


def test_the_plain_call_and_its_report(sample, job, tmp_path):
    results = job(denoiser=None, quality="fast", report=tmp_path / "r.jsonl")
    assert rms(sample.load(tmp_path / "out" / sample.name)[0], CLEAN) < 25
    assert results[-1].noise[0]["sigma"][0] == pytest.approx(60, rel=0.15)


def test_a_rerun_redoes_it_only_if_something_changed(job, tmp_path):
    job()
    finished = contents(tmp_path / "out")
    assert statuses(job()) == {"resumed"}
    (tmp_path / "out" / max(visible(tmp_path / "out"), key=len)).write_bytes(b"damaged")
    results = job()
    assert statuses(results) == {"done"} and any(result.backup for result in results)
    assert finished.items() <= contents(tmp_path / "out").items()
    results = job(denoiser=nlm.NLM(3, 3, h=50, spatial_dims=3))
    assert statuses(results) == {"done"} and not any(result.backup for result in results)


def test_a_broken_run_resumes_from_its_last_tile(job, tmp_path, monkeypatch):
    calls, run = [], batches.Batcher._run

    def counted(self, batch):
        calls.append(batch[0].key)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return run(self, batch)

    monkeypatch.setattr(batches.Batcher, "_run", counted)
    with pytest.raises(KeyboardInterrupt):
        job(working_memory=3)
    assert all(name.split("/")[-2].endswith(".resume") for name in contents(tmp_path / "out"))
    job(working_memory=3)
    assert calls.count(calls[0]) == 1 and calls.count(calls[1]) == 2
    job("unbroken", working_memory=3)
    assert contents(tmp_path / "out") == contents(tmp_path / "unbroken")


def test_a_full_disk_leaves_no_output(job, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    assert all("No space left" in result.error for result in job())
    assert not contents(tmp_path / "out")


@pytest.mark.parametrize("share", [0.02, 0.6, 0.97])
def test_a_truncated_one_is_refused(job, tmp_path, share):
    files = {name: len(data) for name, data in contents(tmp_path / "in").items()}
    name = max((name for name in sorted(files) if "labels" not in name), key=files.get)
    os.truncate(tmp_path / "in" / name, int(share * files[name]))
    (failure,) = [result for result in job() if result.error] or [None]
    if failure is None:  # so little is left that nothing says what it was
        assert share < 0.1 and name.startswith("series")
        return
    assert "truncated" in failure.error or "damaged" in failure.error
    assert not os.path.exists(failure.output)


def test_an_oversized_one_is_refused(job, tmp_path):
    assert all("over the limit" in result.error for result in job(max_pixels=1000))
    assert not contents(tmp_path / "out")


def test_a_missing_extra_is_named(job, monkeypatch):
    for store in catalogue.names("store"):
        monkeypatch.setitem(sys.modules, catalogue.FORMATS[store].library, None)
    assert all('pip install "torch-nlm[' in result.error for result in job())


def test_beside_pictures_it_is_taken_unless_it_is_excluded(sample, tmp_path):
    picture(tmp_path / "in/a.png")
    words = ("--copy-rest", "--exclude", sample.name)
    assert command(tmp_path / "in", "-o", tmp_path / "copies", *words) == 0
    assert contents(tmp_path / "copies" / sample.name) == contents(tmp_path / "in" / sample.name)
    assert visible(tmp_path / "copies") == visible(tmp_path / "in")
    options = {"denoiser": FILTER, **sample.options}
    assert statuses(denoise_files(tmp_path / "in", tmp_path / "takes", **options)) == {"done"}
    assert np.abs(sample.load(tmp_path / "takes" / sample.name)[0] - EXPECTED).max() <= 1


def test_a_named_output(sample, tmp_path):
    source, output = tmp_path / "in" / sample.name, tmp_path / f"b{sample.name}"
    for _ in range(2):
        results = denoise_files(source, output, denoiser=FILTER, **sample.options)
        assert np.abs(sample.load(output)[0] - EXPECTED).max() <= 1 and not results[0].backup
    assert {path.name for path in tmp_path.iterdir()} == {"in", output.name}
    assert command(source, "-o", tmp_path / "b.tif") == 2


def test_it_is_replaced_only_if_asked_and_only_once(sample, job, tmp_path):
    with pytest.raises(ValueError, match=r"overwrite the input|never replaced"):
        job("in")
    if sample.name == "series":
        with pytest.raises(ValueError, match="never replaced"):
            job("in", overwrite=True)
        return
    assert [statuses(job("in", overwrite=True)) for _ in range(2)] == [{"done"}, {"resumed"}]
    assert np.abs(sample.load(tmp_path / "in" / sample.name)[0] - EXPECTED).max() <= 1
    assert len(list((tmp_path / "in").iterdir())) == 2


def test_a_label_volume_is_copied(sample, tmp_path):
    source = tmp_path / f"labels{sample.name}"
    sample.save(source, (CLEAN > 800).astype("i2") + 1)
    results = denoise_files(source, f"{tmp_path}/out/", **sample.options)
    assert statuses(results) == {"copied"} and "label mask" in results[0].warnings[0]


def test_the_output_is_no_more_open_than_the_input(job, tmp_path):
    for path in (tmp_path / "in").rglob("*"):
        path.chmod(0o700)
    assert all(os.stat(result.output).st_mode & 0o077 == 0 for result in job())


def test_a_fit_reads_it(sample, tmp_path):
    words = ["fit", tmp_path / "in", "-o", tmp_path / "fit.pt", "--quality", "fast", "-q"]
    words += ["--spatial-dims", "3", *(["--dataset", "*/raw"] * ("datasets" in sample.options))]
    assert main(list(map(str, words))) == 0
    layer = nlm.Denoise("fast", spatial_dims=3)
    layer.load_state_dict(torch.load(tmp_path / "fit.pt"))
    assert rms(layer(torch.tensor(VOLUME, dtype=torch.float32)), CLEAN) < 25
