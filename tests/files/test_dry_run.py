"""A dry run says what the job then does, and the job records the noise without a report."""

import numpy as np
import pytest
import tifffile
from files.helpers import command, contents, grainy
from files.stores.samples import save_dicom
from files.test_video import write as write_video
from PIL import Image

from torch_nlm.files import denoise_files

pytestmark = pytest.mark.filterwarnings("ignore::torch_nlm.files.job.FileWarning")


@pytest.fixture
def mixed(tmp_path):
    (folder := tmp_path / "in").mkdir()
    Image.fromarray(grainy((48, 48, 3))).save(folder / "photo.png")
    Image.fromarray(grainy((48, 48))).save(folder / "left\x1b out.png")
    Image.fromarray(np.eye(3, dtype="u1").repeat(16, 0).repeat(16, 1)).save(folder / "mask.png")
    for name, axes in (("volume", "ZYX"), ("movie", "TYX")):
        stack = grainy((6, 48, 48), dtype="u2")
        tifffile.imwrite(folder / f"{name}.tif", stack, imagej=True, metadata={"axes": axes})
    write_video(folder / "clip.mkv", "ffv1")
    save_dicom(folder / "series", grainy((4, 24, 24), dtype="i2"))
    np.save(folder / "names.npy", np.array(["a", "b"]))
    (folder / "broken.png").write_bytes(b"\x89PNG")
    (folder / "notes.txt").write_text("text")
    return folder


@pytest.mark.parametrize("options", [{}, {"copy_rest": True}, {"format": "tiff"}])
def test_a_dry_run_writes_nothing_and_foretells_the_job(mixed, tmp_path, options):
    def run(**more):
        results = denoise_files(
            mixed, tmp_path / "out", quality="fast", exclude="left*", **options, **more
        )
        return {r.input: (r.status, r.output) for r in results if r.status != "skipped"}

    before, planned = contents(tmp_path), run(dry_run=True, report=tmp_path / "report.jsonl")
    assert contents(tmp_path) == before and not (tmp_path / "out").exists()
    assert planned == run()
    before, planned = contents(tmp_path), run(dry_run=True)
    assert contents(tmp_path) == before and planned == run()


def test_the_command_says_as_what_and_why(mixed, tmp_path, capsys):
    assert command(mixed, "-o", tmp_path / "out", "--dry-run", "--exclude", "left*") == 1
    *lines, last = capsys.readouterr().out.splitlines()
    expected = {
        "photo.png": ("denoise", "as a picture with channels (YXC)"),
        "volume.tif": ("denoise", "as a volume (ZYX)"),
        "movie.tif": ("denoise", "as a video (TYX)"),
        "clip.mkv": ("denoise", "as a video"),
        "mask.png": ("copy", "label mask"),
        "notes.txt": ("skip", "format"),
        r"left\x1b out.png": ("skip", "excluded"),
        "broken.png": ("fail", "not a PNG"),
    }
    for name, (verb, words) in expected.items():
        (line,) = (each for each in lines if name in each)
        assert line.startswith(verb) and words in line
    assert last == "denoise 8, copy 2, already done 0, skip 2, fail 1; nothing was written"


@pytest.mark.parametrize("options", [{}, {"frames": True}, {"working_memory": 1}])
def test_the_noise_is_recorded_without_a_report(mixed, tmp_path, options):
    for _ in ("done", "resumed"):
        results = denoise_files(mixed, tmp_path / "out", quality="fast", **options)
        found = {r.input.rpartition("/")[2]: r.noise for r in results if r.noise}
        for name in ("photo.png", "volume.tif", "movie.tif"):
            assert found[name][0]["sigma"][0] == pytest.approx(12, rel=0.15)
        assert found["clip.mkv"][0]["sigma"][0] == pytest.approx(9, rel=0.25)
