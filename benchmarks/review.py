"""Whether `torch-nlm review` puts spoilt results first, and how long it takes.

python benchmarks/review.py DATA [PART ...]
"""

import html
import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from common import run_parts, table
from PIL import Image
from scipy import ndimage

from torch_nlm.cli import main

sys.path.append(str(Path(__file__).resolve().parent.parent / "tools"))
import simulator

FILES, SPOILT, FIRST, SEEDS = 200, 10, 15, (31, 32, 33)
# Each spoiler takes the input, the output and a mask of bright spots that the input has been given.
SPOILERS = {
    "blurred": lambda x, y, _: ndimage.gaussian_filter(y, (1.5, 1.5, 0)),
    "darkened": lambda x, y, _: 0.88 * y,
    "left noisy": lambda x, y, _: x,
    "spots erased": lambda x, y, spots: np.where(spots, ndimage.median_filter(y, (15, 15, 1)), y),
}


def save(path, pixels):
    Image.fromarray(pixels.round().clip(0, 255).astype("u1").squeeze()).save(path)


def load(path):
    return np.atleast_3d(Image.open(path)).astype(float)


def write_pictures(folder, data, seed, count, sides):
    """Write pictures of every common scene and noise. Return those that are worth spoiling."""
    photographs, noisy = simulator.Photographs(data, "report"), []
    folder.mkdir()
    for at in range(count):
        side = sides[at % len(sides)]
        case = simulator.simulate((seed, at), side, photographs, among=simulator.COMMON_KINDS)
        x, clean = (each / case.grey_level for each in (case.noisy, case.clean))
        x = x if len(x) == 3 else x[:1]
        save(folder / f"{at}.png", x.permute(1, 2, 0).numpy())
        has_detail = clean.diff().abs().mean() > 2 and 20 < clean.mean() < 180
        if has_detail and 3 < (x - clean[: len(x)])[:, case.scored].std() < 30:
            noisy.append(f"{at}.png")
    return noisy


def add_spots(path, rng):
    x = load(path)
    places = rng.integers(12, len(x) - 12, (4, 2, 1, 1))
    squares = ((np.indices(x.shape[:2]) - places) ** 2).sum(1).min(0)[..., None]
    save(path, x + 120 * np.exp(-squares / (2 * 1.8**2)))
    return squares < 36


def seconds(*words):
    start = time.perf_counter()
    assert main([*map(str, words), "--quiet"]) == 0
    return time.perf_counter() - start


def ranks(data, seed, folder):
    inputs, outputs, rng = folder / "in", folder / "out", np.random.default_rng(seed)
    names = rng.choice(write_pictures(inputs, data, seed, FILES, (128, 192, 256)), SPOILT, False)
    ways = {name: list(SPOILERS)[at % len(SPOILERS)] for at, name in enumerate(names)}
    spots = {name: add_spots(inputs / name, rng) for name in names if ways[name] == "spots erased"}
    seconds("denoise", inputs, "-o", outputs)
    for name, way in ways.items():
        x, y = load(inputs / name), load(outputs / name)
        save(outputs / name, SPOILERS[way](x, y, spots.get(name)))
    seconds("review", inputs, outputs, "-o", folder / "review.html")
    titles = re.findall(r"<h2>\d+\. (.*?)</h2>", (folder / "review.html").read_text())
    order = [Path(html.unescape(title)).name for title in titles]
    return {way: [order.index(n) + 1 for n in names if ways[n] == way] for way in SPOILERS}


def ranking(arguments):
    rows = []
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as folder:
            found = ranks(arguments.data, seed, Path(folder))
        first = sum(rank <= FIRST for each in found.values() for rank in each)
        rows.append([seed, first, *(", ".join(map(str, sorted(each))) for each in found.values())])
    table(["Seed", f"Of {SPOILT}, among the first {FIRST}", *SPOILERS], rows)


def cost(arguments):
    with tempfile.TemporaryDirectory() as name:
        inputs, outputs, page = (Path(name, each) for each in ("in", "out", "review.html"))
        write_pictures(inputs, arguments.data, 0, 1000, (96, 128))
        job = seconds("denoise", inputs, "-o", outputs)
        review = seconds("review", inputs, outputs, "-o", page)
        row = [torch.get_num_threads(), review / job, page.stat().st_size / 1e6]
        table(["Threads", "The review's time over the job's", "Megabytes"], [row])
        if arguments.page:
            arguments.page.write_bytes(page.read_bytes())


if __name__ == "__main__":
    run_parts(
        __doc__,
        {"ranking": ranking, "cost": cost},
        configure=lambda parser: parser.add_argument("--page", type=Path, help="keep cost's page"),
    )
