"""Inputs that change during a job, jobs of many parts, and messages that are safe to print."""

import os
import signal
import subprocess
import sys
import tracemalloc

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from files import videos
from files.helpers import bare_tiff, command, contents, grainy, run_one, through
from files.stores import samples
from PIL import Image

import torch_nlm as nlm
from torch_nlm.cli import main
from torch_nlm.files import catalogue, denoise_files, paging

VOLUME = grainy((6, 32, 32), 500, 20, "i2")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and signals")


class Meanwhile(torch.nn.Module):
    """A denoiser that calls the function of its class, as another program might act meanwhile."""

    action = None

    def forward(self, x):
        type(self).action()
        return torch.nn.functional.avg_pool2d(x, 3, 1, 1, count_include_pad=False)


def run_while(action, monkeypatch, *paths, **options):
    monkeypatch.setattr(Meanwhile, "action", action)
    return denoise_files(*paths, denoiser=Meanwhile(), sigma=20, **options)


WRITERS = {
    "a.png": lambda path: Image.fromarray(VOLUME[0].astype("u2")).save(path),
    "a.tif": lambda path: tifffile.imwrite(path, VOLUME),
    "a.npy": lambda path: np.save(path, VOLUME),
    "a.mrc": lambda path: samples.save_mrc(path, VOLUME),
    "a.h5": lambda path: samples.save_hdf5(path, VOLUME, chunks=None, compression=None),
    "a.zarr": lambda path: samples.save_zarr(path, VOLUME),
    "a.mkv": lambda path: videos.save(path, "ffv1"),
}


@pytest.mark.parametrize("large", [paging.LARGE, 1000], ids=["in memory", "paged"])
@pytest.mark.parametrize("name", WRITERS)
def test_an_input_that_is_cut_short_fails_alone_and_is_not_replaced(
    tmp_path, monkeypatch, name, large
):
    monkeypatch.setattr(paging, "LARGE", large)
    WRITERS[name](source := tmp_path / name)
    samples.save_mrc(tmp_path / "b.mrc", VOLUME)
    victim = source / "c/0/0/0" if source.is_dir() else source
    options = {"datasets": "scan/raw", "video": name == "a.mkv", "batch_size": 1}
    results = run_while(
        lambda: os.truncate(victim, 10), monkeypatch, tmp_path, tmp_path, overwrite=True, **options
    )
    assert [result.error for result in results] == [paging.CHANGED, None]
    assert victim.stat().st_size == 10


def test_a_slice_that_is_replaced_fails_alone(tmp_path, monkeypatch):
    def replace_once():
        if not replaced:
            replaced.append(samples.dicom_slice(VOLUME[0], 0, PatientID="another"))
            replaced[0].save_as(tmp_path / "in/IM0", enforce_file_format=True)

    replaced = []
    samples.save_dicom(tmp_path / "in", VOLUME)
    results = run_while(replace_once, monkeypatch, tmp_path / "in", tmp_path / "out")
    assert [result.error for result in results] == [paging.CHANGED] + [None] * 5
    assert {each.PatientID for each in samples.series_in(tmp_path / "out")} == {"phantom"}


@on_linux
def test_open_files_do_not_grow_with_the_number_of_volumes(tmp_path, monkeypatch):
    def most_open(count):
        folder, counts = tmp_path / str(count), []
        at_one_place = [samples.dicom_slice(VOLUME[0], 0, InstanceNumber=n) for n in range(count)]
        samples.save_series(folder, at_one_place)
        note = lambda: counts.append(len(os.listdir("/proc/self/fd")))  # noqa: E731
        assert run_while(note, monkeypatch, folder, tmp_path / f"out{count}")[0].status == "done"
        return max(counts)

    monkeypatch.setattr(paging, "LARGE", 1000)
    assert most_open(5) >= most_open(40)


def test_memory_does_not_grow_with_the_number_of_datasets(tmp_path, monkeypatch):
    def peak(count):
        with h5py.File(tmp_path / f"{count}.h5", "w") as file:
            file.update({str(number): picture for number in range(count)})
        tracemalloc.start()
        try:
            through(
                tmp_path / f"{count}.h5", datasets="*", denoiser=nlm.NLM(1, 3, h=9), batch_size=1
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    picture = grainy((256, 256), dtype="f4")
    monkeypatch.setattr(paging, "LARGE", 2 * picture.nbytes)
    assert peak(30) - peak(5) < 5 * picture.nbytes


@on_linux
@pytest.mark.slow
def test_a_rerun_clears_the_draft_of_a_named_store(tmp_path):
    samples.save_zarr(tmp_path / "a.zarr", VOLUME)
    code = """
import os, torch_nlm.files
torch_nlm.files.outputs.sync = lambda _: os.kill(os.getpid(), 9)
torch_nlm.files.denoise_files("a.zarr", "out/a.zarr", quality="fast")
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == -signal.SIGKILL
    assert contents(tmp_path / "out")
    through(tmp_path / "a.zarr")
    assert os.listdir(tmp_path / "out") == ["a.zarr"]


def test_a_fit_leaves_out_only_a_bad_slice(tmp_path, capsys):
    samples.save_dicom(tmp_path / "in", VOLUME)
    os.truncate(tmp_path / "in/IM3", 1500)
    assert (
        main(["fit", str(tmp_path / "in"), "-o", str(tmp_path / "f.pt"), "--quality", "fast"]) == 1
    )
    printed = capsys.readouterr()
    assert "IM3: the DICOM data is truncated" in printed.err and "on 5 files" in printed.out


@pytest.mark.parametrize("name", ["a.mrc", "a.mkv"])
def test_a_format_that_does_not_apply_is_named(tmp_path, name):
    WRITERS[name](tmp_path / name)
    (result,) = denoise_files(tmp_path / name, f"{tmp_path}/out/", format="png", quality="fast")
    assert "is not converted to png" in result.warnings[0]


@on_linux
@pytest.mark.parametrize("flags", [[], ["-q"]])
def test_names_send_no_control_codes_to_the_terminal(tmp_path, capsys, flags):
    odd = "\x1b]0;title\x07\x9b31m\u202e"
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file[odd] = VOLUME
    for name in (f"{odd}.png", f"b.{odd}"):
        (tmp_path / name).write_bytes(b"nothing")
    command(tmp_path, "-o", tmp_path / "out", *flags)
    command(tmp_path / f"{odd}.png", "-o", tmp_path / f"a.{odd}")
    main(["fit", str(tmp_path), "-o", str(tmp_path / "fit.pt"), *flags])
    printed = "".join(capsys.readouterr())
    assert "\\x1b]0;title\\x07" in printed
    assert not set(printed) & set("\x07\x9b\u202e") and "\x1b]" not in printed


@pytest.mark.parametrize("name", ["b.png", "b.jpg", "b.tif", "b.webp", "b.bmp", "b.pgm", "b.npy"])
def test_a_picture_whose_draft_has_other_values_fails(tmp_path, monkeypatch, name):
    def careless(picture, file):
        (stack,) = picture.stacks
        stack.result, result = 255 - stack.result, stack.result
        write(picture, file)
        stack.result = result

    module = catalogue.module_of(catalogue.named_as(tmp_path / name))
    write = module.write
    Image.fromarray(grainy((32, 32), 60)).save(tmp_path / "a.png")
    monkeypatch.setattr(module, "write", careless)
    assert "would not hold the values" in run_one(tmp_path / "a.png", name).error
    assert not (tmp_path / "out").exists()


def without_jfif(content):
    """As libtiff writes a segment."""
    return content[:2] + content[20:] if content[6:10] == b"JFIF" else content


@pytest.mark.parametrize(("photometric", "is_planar"), [(2, True), (6, True), (1, False)])
def test_the_bands_of_a_jpeg_tiff_are_read_as_they_are_stored(tmp_path, photometric, is_planar):
    bands = np.stack([grainy((16, 16), level, 3) for level in (60, 120, 180)])
    same = {"colorspace": "YCbCr", "outcolorspace": "YCbCr", "subsampling": "444"}
    if is_planar:
        segments = [without_jfif(imagecodecs.jpeg8_encode(band, 90)) for band in bands]
    else:
        segments = [without_jfif(imagecodecs.jpeg8_encode(np.dstack(bands), 90, **same))]
    starts = np.cumsum([768] + [-(-len(each) // 256) * 256 for each in segments])[:-1]
    lists = [np.array(each, "<u4") for each in (starts, list(map(len, segments)))]
    places = [256, 512] if is_planar else [each[0] for each in lists]
    tags = {256: 16, 257: 16, 258: 8, 259: 7, 262: photometric, 277: 3, 278: 16, 284: 1 + is_planar}
    entries = [(code, 3, 1, value) for code, value in tags.items()] + [(530, 3, 2, 0x10001)]
    entries += [(code, 4, len(segments), at) for code, at in zip((273, 279), places, strict=True)]
    content = bare_tiff(entries, *(each.tobytes() for each in lists), *segments)
    (tmp_path / "a.tif").write_bytes(content)
    with tifffile.TiffFile(through(tmp_path / "a.tif")) as output:
        assert output.pages[0].photometric == photometric
        means = output.asarray().mean((1, 2) if is_planar else (0, 1))
    assert means == pytest.approx([60, 120, 180], abs=1)
