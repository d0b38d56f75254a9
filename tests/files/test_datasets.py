"""Masks, tables and other files in a dataset are neither denoised nor silently left behind."""

import json

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import tifffile
from files.helpers import command, contents, grainy, run_one, visible
from PIL import Image

from torch_nlm.files import denoise_files

RANDOM = np.random.default_rng(0)
FIELD = scipy.ndimage.gaussian_filter(RANDOM.normal(size=(96, 96)), 5)
CLASSES = np.digitize(FIELD, np.quantile(FIELD, [0.3, 0.5, 0.8])).astype(np.uint8)
SCENE = skimage.data.camera()[100:196, 200:296]
NOISY = grainy(SCENE.shape, SCENE)

NOT_PICTURES = {
    "classes": CLASSES,
    "instances": scipy.ndimage.label(abs(FIELD) > 0.03)[0],
    "colour-coded": RANDOM.integers(0, 256, (4, 3), np.uint8)[CLASSES],
    "as floats": CLASSES.astype(np.float32),
    "a stack": np.stack([0 * CLASSES, *[CLASSES] * 5]),
    "thin lines": 255 * (abs(FIELD) < 0.003).astype(np.uint8),
    "points": (RANDOM.random((96, 96)) < 0.01).astype(np.uint8),
    "booleans": FIELD > 0,
    "boxes": RANDOM.integers(0, 500, (200, 5)),
    "embeddings": RANDOM.normal(size=(500, 64)),
    "measurements": RANDOM.normal(size=(60, 30)) * np.exp(RANDOM.normal(0, 2, 30)),
    "class numbers": RANDOM.integers(0, 10, 100),
    "names": np.array([["cat", "dog"]] * 9),
}
PICTURES = {
    "a photograph": NOISY,
    "only noise": grainy((64, 64)),
    "a spectrum": grainy((96, 30), 120 + 60 * np.sin(np.arange(30) / 2)),
    "faint noise": grainy((64, 64), sigma=0.6),
    "sparse counts": RANDOM.poisson(0.1, (96, 96)).astype(np.float32),
    "a small object": np.pad(NOISY[:16, :16], 40),
    "bars and a blown sky": np.pad(np.pad(NOISY[:24], ((24, 0), (0, 0)), constant_values=255), 30),
    "enlarged": NOISY[:32, :32].repeat(3, 0).repeat(3, 1),
    "a line scan": grainy((400, 40), np.resize(skimage.data.camera()[:, :40], (400, 40))),
    "a stack that begins blank": np.stack([0 * NOISY] * 5 + [NOISY]),
}


@pytest.mark.parametrize("name", NOT_PICTURES)
def test_what_is_clearly_no_picture_is_copied_and_named(tmp_path, name):
    np.save(tmp_path / "a.npy", NOT_PICTURES[name])
    (result,) = denoise_files(tmp_path / "a.npy", tmp_path / "out", format="jpeg")
    assert result.status == "copied"
    assert "not denoised" in result.warnings[0]
    assert (tmp_path / "out/a.npy").read_bytes() == (tmp_path / "a.npy").read_bytes()


@pytest.mark.parametrize("name", PICTURES)
def test_pictures_are_not_taken_for_labels(tmp_path, name):
    np.save(tmp_path / "a.npy", PICTURES[name])
    assert run_one(tmp_path / "a.npy").status == "done"


def test_a_palette_mask_keeps_its_indices_unless_told(tmp_path):
    (tmp_path / "in").mkdir()
    mask = Image.fromarray(CLASSES)
    mask.putpalette([37 * i % 256 for i in range(768)])
    mask.save(tmp_path / "in/mask.png")

    def status(**options):
        return denoise_files(tmp_path / "in", tmp_path / "out", quality="fast", **options)[0].status

    assert [status(), status()] == ["copied", "resumed"]
    assert np.array_equal(Image.open(tmp_path / "out/mask.png"), CLASSES)
    assert [status(labels="denoise"), status()] == ["done", "copied"]


def test_a_page_of_labels_beside_a_picture(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(NOISY)
        writer.write(CLASSES.astype(np.uint16))
    result = run_one(tmp_path / "a.tif", sigma=12)
    assert "some pages are left unchanged" in result.warnings[0]
    assert not np.array_equal(tifffile.imread(result.output, key=0), NOISY)
    assert np.array_equal(tifffile.imread(result.output, key=1), CLASSES)


@pytest.fixture
def dataset(tmp_path):
    for name in (
        "a.png",
        "a_gt.png",
        "depth/a.png",
        "x/depth/b.png",
        "b.gif",
        "c.GIF",
        ".old/a.png",
    ):
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(NOISY[:24, :24]).save(tmp_path / "in" / name)
    (tmp_path / "in/LICENSE").write_text("public domain")
    return tmp_path / "in"


def test_skipped_files_are_counted_by_suffix(dataset, tmp_path, capsys):
    assert command(dataset, "-o", tmp_path / "out", "--report", tmp_path / "r.jsonl") == 0
    assert "skipped 2 .gif, 1 no suffix" in capsys.readouterr().out
    first = json.loads((tmp_path / "r.jsonl").read_text().splitlines()[0])
    assert first["skipped"] == {".gif": 2, "no suffix": 1}


@pytest.mark.parametrize(
    ("patterns", "left_out"),
    [
        (["*_gt.png"], {"a_gt.png"}),
        (["depth"], {"depth/a.png", "x/depth/b.png"}),
        (["./x/depth/", "a_*"], {"x/depth/b.png", "a_gt.png"}),
    ],
)
def test_exclude(dataset, tmp_path, patterns, left_out):
    assert command(dataset, "-o", tmp_path / "out", *(f"--exclude={p}" for p in patterns)) == 0
    every = {"a.png", "a_gt.png", "depth/a.png", "x/depth/b.png"}
    assert visible(tmp_path / "out") == every - left_out


def test_copy_rest_gives_a_whole_dataset(dataset, tmp_path):
    (dataset / "broken.png").write_text("no picture")
    options = {"quality": "fast", "exclude": ["depth", "*_gt.*"], "copy_rest": True, "sigma": 12}
    denoise_files(dataset, tmp_path / "out", **options)
    before, after = contents(dataset), contents(tmp_path / "out")
    assert [name for name in before if after[name] != before[name]] == ["a.png"]
    again = denoise_files(dataset, tmp_path / "out", **options)
    assert [r.input for r in again if r.status != "resumed"] == [str(dataset / "broken.png")]


@pytest.mark.parametrize(("defect", "status"), [(0, "copied"), (200, "done")])
def test_a_lossy_file_is_coded_again_only_if_it_had_noise(tmp_path, defect, status):
    pixels = scipy.ndimage.gaussian_filter(SCENE // 5, 1.5)
    pixels[10::25, 10::25] += defect
    Image.fromarray(pixels).save(tmp_path / "a.jpg", quality=98)
    (result,) = denoise_files(tmp_path / "a.jpg", tmp_path / "b.jpg", quality="fast")
    assert (result.status, result.warnings) == (status, ())
    is_copy = (tmp_path / "a.jpg").read_bytes() == (tmp_path / "b.jpg").read_bytes()
    assert is_copy == (status == "copied")


def test_a_picture_that_is_copied_unread_is_named(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    for name in ("a.png", "b.gif"):
        Image.fromarray(NOISY).save(tmp_path / "in" / name)
    (tmp_path / "in/notes.txt").write_text("no picture")
    assert command(tmp_path / "in", "-o", tmp_path / "out", "--copy-rest") == 0
    told = capsys.readouterr()
    assert "b.gif: warning: not denoised" in told.err
    assert "2 copied unchanged; 1 with warnings" in told.out
