"""``torch-nlm review`` on finished jobs, and its page in a browser."""

import base64
import html
import io
import re
import shutil

import numpy as np
import pytest
import tifffile
from files.helpers import command, contents, grainy
from files.stores.samples import SAMPLES
from files.test_video import write as write_video
from PIL import Image, ImageFilter
from support import noisy, photo

from torch_nlm.cli import main
from torch_nlm.files import denoise_files
from torch_nlm.review import entries

MARKUP = "<img src=x onerror=\"document.title='run'\"><b>'&amp;\x1b.png"


def pixels(seed, size=96):
    x = 255 * noisy(photo("astronaut", size, 30 + 9 * seed, 150), 0.05, seed)
    return x.clamp(0, 255).byte().permute(1, 2, 0).numpy()


@pytest.fixture
def folders(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in", tmp_path / "out"


def reviewed(source, output, *words):
    page = source.parent / "review.html"
    assert main(["review", *map(str, (source, output, "-o", page, "-q", *words))]) == 0
    return page.read_text(encoding="utf-8")


def articles(text):
    return re.findall(r"<article.*?</article>", text)


def names(text):
    return [html.unescape(name).rpartition("/")[2] for name in re.findall(r"<h2>(.*?)</h2>", text)]


def crop(article, name):
    content = re.search(rf'alt="{name}"[^>]*base64,([^"]+)', article)[1]
    return np.array(Image.open(io.BytesIO(base64.b64decode(content))))


def small_job(folders, *words, count=5):
    for seed in range(count):
        Image.fromarray(pixels(seed)).save(folders[0] / f"{seed}.png")
    assert command(folders[0], "-o", folders[1], "-q", *words) == 0


def blur(path):
    Image.open(path).filter(ImageFilter.GaussianBlur(2)).save(path)


@pytest.mark.parametrize("format", ["png", "tiff", "webp", "npy"])
def test_a_spoilt_result_comes_first_in_any_format(folders, format):
    small_job(folders, "--format", format)
    (spoilt,) = folders[1].glob("3.*")
    np.save(spoilt, np.load(spoilt) // 2) if format == "npy" else blur(spoilt)
    before = [contents(each) for each in folders]
    text = reviewed(*folders)
    assert names(text)[0] == spoilt.name and len(names(text)) == 5
    assert ("darker" if format == "npy" else "Detail was removed") in articles(text)[0]
    assert "No sign of harm" in articles(text)[-1]
    assert [contents(each) for each in folders] == before


def test_the_crops_are_the_files_own_pixels_around_the_harm(folders):
    x = pixels(0, 300)
    x[250:256, 270:276] = 255
    Image.fromarray(x).save(folders[0] / "a.png")
    command(folders[0], "-o", folders[1], "-q")
    y = np.array(Image.open(folders[1] / "a.png"))
    y[248:258, 268:278] = np.median(y[240:266, 260:286], (0, 1))
    Image.fromarray(y).save(folders[1] / "a.png")
    (article,) = articles(reviewed(*folders))
    assert "rows 76 to 299, columns 76 to 299" in article and "spot" in article
    assert (crop(article, "before") == x[76:, 76:]).all()
    assert (crop(article, "after") == y[76:, 76:]).all()
    assert (
        np.corrcoef(crop(article, "removed").ravel(), (x - 1.0 * y)[76:, 76:].ravel())[0, 1] > 0.8
    )


def test_a_stack_shows_its_worst_plane_and_two_others_and_16_bits_are_visible(folders):
    stack = np.stack([1000 + 4 * pixels(seed)[..., 1].astype("u2") for seed in range(9)])
    tifffile.imwrite(folders[0] / "a.tif", stack)
    command(folders[0], "-o", folders[1], "-q", "--spatial-dims", 2)
    result = tifffile.imread(folders[1] / "a.tif")
    result[6] = stack[6]
    tifffile.imwrite(folders[1] / "a.tif", result)
    (article,) = articles(reviewed(*folders))
    shown = re.findall(r"plane (\d) of 9", article)
    assert shown[0] == "7" and len(set(shown)) == 3 and "Noise is left" in article
    assert np.ptp(crop(article, "before")) == 255


@pytest.mark.parametrize("kind", SAMPLES)
def test_every_store_is_reviewed(folders, kind):
    sample = SAMPLES[kind]
    sample.save(folders[0] / sample.name, grainy((8, 32, 32), 500, dtype="i2"))
    denoise_files(*folders, quality="fast", **sample.options)
    words = ["--dataset", sample.options["datasets"]] if "datasets" in sample.options else []
    (article,) = articles(reviewed(*folders, *words))
    assert article.count(" of 8, rows") == 3
    assert crop(article, "after").std() < crop(article, "before").std() / 2


def test_a_video_and_a_named_output_are_reviewed(folders):
    source, output = folders[0] / "a.mkv", folders[0] / "clean.mkv"
    write_video(source, "ffv1")
    command(source, "-o", output, "-q")
    (article,) = articles(reviewed(source, output))
    assert (
        len(set(re.findall(r"frame (\d), rows", article))) == 3 and "Noise is left" not in article
    )


def test_what_is_missing_damaged_or_copied_is_named(folders):
    np.save(folders[0] / "table.npy", np.array(["a", "b"]))
    small_job(folders)
    (folders[1] / "0.png").unlink()
    (folders[1] / "1.png").write_bytes(b"damaged")
    Image.fromarray(pixels(2, 50)).save(folders[1] / "2.png")
    text = reviewed(*folders)
    assert set(names(text)[:2]) == {"1.png", "2.png"} and "has the size (96, 96)" in text
    assert "1 without an output" in text and "0.png</li>" in text
    assert "It is unchanged" in articles(text)[names(text).index("table.npy")]


def test_only_the_most_suspect_keep_large_crops(folders, monkeypatch):
    monkeypatch.setattr(entries, "IN_FULL", 2)
    monkeypatch.setattr(entries, "WITH_PICTURES", 4)
    small_job(folders)
    found = articles(reviewed(*folders))
    assert [len(crop(each, "before")) for each in found[:4]] == [96, 96, 80, 80]
    assert "<img" not in found[4]


def test_the_summary_names_a_command_that_shows_the_doubt(folders, capsys, monkeypatch):
    monkeypatch.chdir(folders[0].parent)
    Image.fromarray(grainy((12, 12))).save(folders[0] / "tiny one.png")
    Image.fromarray(grainy((96, 96))).save(folders[0] / "plain.png")
    command("in", "-o", "out")
    advice = capsys.readouterr().out.splitlines()[-1]
    assert advice.startswith("1 deserves a look")
    assert main(advice.partition(": torch-nlm ")[2].split()) == 0
    assert "2 compared, 1 deserves a look" in capsys.readouterr().out
    text = (folders[0].parent / "review.html").read_text(encoding="utf-8")
    assert "hard to measure" in articles(text)[names(text).index("tiny one.png")]


def test_nothing_is_overwritten_and_wrong_use_is_explained(folders, capsys):
    small_job(folders, count=1)
    page = folders[0].parent / "review.html"
    page.write_text("mine")
    assert reviewed(*folders) == reviewed(*folders)
    assert list(contents(page.parent / ".torch-nlm-backup").values()) == [b"mine"]
    cases = {
        "ends in .html": (*folders, "-o", folders[0] / "0.png"),
        "replaced in place": (folders[0], folders[0], "-o", page),
        "does not exist": (folders[0], page.parent / "other", "-o", page),
    }
    for cause, words in cases.items():
        assert main(["review", *map(str, words)]) == 2 and cause in capsys.readouterr().err


def test_a_name_with_markup_adds_no_tag(folders):
    small_job(folders, count=1)
    tags = re.findall(r"<\w+", reviewed(*folders))
    for folder in folders:
        (folder / "0.png").rename(folder / MARKUP)
    text = reviewed(*folders)
    assert re.findall(r"<\w+", text) == tags and "\x1b" not in text


@pytest.mark.slow
def test_the_page_works_in_a_browser_without_a_network(folders):
    from playwright.sync_api import sync_playwright

    Image.fromarray(pixels(7)).save(folders[0] / MARKUP)
    small_job(folders, count=2)
    blur(folders[1] / MARKUP)
    reviewed(*folders)
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        requests, messages = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: messages.append(message.text))
        page.goto(address := (folders[0].parent / "review.html").as_uri())
        assert page.title().startswith("Review of") and not page.locator("b").count()
        assert page.locator("h2").first.inner_text().endswith(MARKUP.replace("\x1b", r"\x1b"))
        for position, folder in (("100", folders[0]), ("0", folders[1])):
            page.locator("input").first.fill(position)
            shown = np.array(Image.open(io.BytesIO(page.locator(".stack").first.screenshot())))
            expected = np.array(Image.open(folder / MARKUP))
            assert (shown[2:384:4, 2:384:4, :3] == expected).all()
    assert [url for url in requests if not url.startswith("data:")] == [address] and not messages
