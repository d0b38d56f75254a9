"""PSNR, SSIM and time of the quality levels beside bm3dcpu, OpenCV and scikit-image.

The peers are told the true sigma, and OpenCV and scikit-image get their best of a few h for each
set. `denoise` is told nothing.
"""

import functools
import statistics
from pathlib import Path

import numpy as np
import peers
import scipy.ndimage
import skimage.data
import torch
from common import (
    QUALITIES,
    SET12,
    image_set,
    noisy,
    phantom,
    psnr,
    race,
    ratio,
    run_parts,
    ssim,
    table,
)

import torch_nlm as nlm

CASES = [("set12", 15), ("set12", 25), ("set12", 50), ("mcmaster", 25)]
OURS = {q: [lambda x, sigma, q=q: nlm.denoise(x, quality=q)] for q in QUALITIES}
PEERS = {
    "OpenCV": [lambda x, sigma, k=k: peers.opencv(x, k * sigma) for k in (0.6, 0.75, 0.9, 1.05)],
    "scikit-image": [
        lambda x, sigma, k=k: peers.scikit_image(x, k * sigma, sigma) for k in (0.4, 0.5, 0.6)
    ],
}


def scores(variants, images, sigma):
    """The best variant's mean PSNR and SSIM, and that variant."""
    results = []
    for call in variants:
        outputs = [(call(noisy(clean, sigma, i), sigma), clean) for i, clean in enumerate(images)]
        means = [statistics.mean(score(*pair) for pair in outputs) for score in (psnr, ssim)]
        results.append((*means, call))
    return max(results, key=lambda result: result[0])


def on_white_noise(arguments):
    def row(name):
        found = (scores(OURS[name], image_set(arguments.data / s), sigma) for s, sigma in CASES)
        return [name, *(f"{each[0]:.2f} / {each[1]:.3f}" for each in found)]

    table(["PSNR / SSIM", *(f"{s}, sigma {sigma}" for s, sigma in CASES)], map(row, OURS))


def against_peers(arguments):
    """Mean PSNR on Set12 at sigma 25, and one thread's time for a 512x512 picture of it."""
    peers.set_threads(1)
    images, worker = image_set(arguments.data / "set12"), peers.VapourSynth(arguments.vapoursynth)
    methods = OURS | {"NLM(7, 21)": [nlm.NLM(7, 21)]} | PEERS
    methods |= {name: [functools.partial(worker.bm3dcpu, setting=name)] for name in peers.BM3DCPU}
    found = {name: scores(variants, images, 25) for name, variants in methods.items()}
    x = noisy(images[SET12["boat"]], 25)
    times = race({name: functools.partial(each[2], x, 25) for name, each in found.items()})
    rows = [[name, ratio(times, name, peers.UNIT), *found[name][:2]] for name in found]
    table(["Set12, sigma 25", "Time", "PSNR", "SSIM"], rows)
    plot_against_time(rows, arguments.figures / "quality-time.png")


def plot_against_time(rows, path):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")
    for names, colour in ((OURS, "tab:blue"), (peers.BM3DCPU, "tab:gray")):
        axes.plot(*zip(*(row[1:3] for row in rows if row[0] in names), strict=True), color=colour)
    for name, *point, _ in rows:
        is_ours = name not in PEERS | peers.BM3DCPU
        axes.scatter(*point, color="tab:blue" if is_ours else "tab:gray")
        place = {"xytext": (-4, 6), "ha": "right"} if name in OURS else {"xytext": (6, -10)}
        axes.annotate(name, point, textcoords="offset points", **place)
    axes.set(
        xscale="log",
        xlabel=f"time on one thread, relative to {peers.UNIT}",
        ylabel="mean PSNR (dB)",
        title="Set12 at sigma 25; torch_nlm in blue",
    )
    axes.margins(0.15)
    figure.savefig(path, dpi=110)


def unlike_photographs(arguments):
    field = np.random.default_rng(0).normal(size=(64, 64, 64))
    pictures = {
        "phantom": 255 * skimage.data.shepp_logan_phantom(),
        "brick": skimage.data.brick()[:256, :256],
        "page": skimage.data.page(),
        "text": skimage.data.text(),
        "cell": skimage.data.cell()[200:456, 150:406],
        "volume of ellipsoids": phantom().numpy(),
        "volume of foam": np.where(scipy.ndimage.gaussian_filter(field, 3) > 0, 150, 80),
    }

    def row(name):
        clean = torch.tensor(pictures[name]).float()
        cells = []
        for quality in QUALITIES:
            module = nlm.Denoise(quality, spatial_dims=clean.ndim)
            cells.append(
                " / ".join(f"{psnr(module(noisy(clean, s)), clean):.2f}" for s in (10, 25))
            )
        return [name, *cells]

    table(["PSNR at sigma 10 / 25", *QUALITIES], map(row, pictures))


def range_of_sigma(arguments):
    images = image_set(arguments.data / "set12") + image_set(arguments.data / "classic")

    def least_gain(quality, sigma):
        pairs = [(noisy(clean, sigma, i), clean) for i, clean in enumerate(images)]
        return min(
            psnr(nlm.denoise(x, quality=quality), clean) - psnr(x, clean) for x, clean in pairs
        )

    sigmas = (2, 5, 10, 100)
    rows = (
        [
            q,
            *(least_gain(q, s) for s in sigmas),
            min(psnr(nlm.denoise(x, quality=q), x) for x in images),
        ]
        for q in QUALITIES
    )
    table(
        [
            "Worst image",
            *(f"gain at sigma {s}" for s in sigmas),
            "PSNR of a clean one against itself",
        ],
        rows,
    )


def before_and_after(arguments):
    """The README's picture, from a public-domain sample of scikit-image's."""
    clean = torch.tensor(skimage.data.astronaut()).permute(2, 0, 1).float()
    x = noisy(clean, 25)
    shown = {
        "noisy": x,
        "OpenCV": peers.opencv(x, 19),
        "denoise(x)": nlm.denoise(x),
        'quality="best"': nlm.denoise(x, quality="best"),
    }
    panels = {
        f"{name}: {psnr(y, clean):.1f} dB": y[:, 20:260, 110:350] for name, y in shown.items()
    }
    nlm.plot.compare(panels, data_range=255).savefig(
        arguments.figures / "before-after.jpg", dpi=80, pil_kwargs={"quality": 92}
    )


def configure(parser):
    default = Path(__file__).resolve().parent.parent / "docs/images"
    parser.add_argument("--figures", type=Path, default=default)
    peers.add_option(parser)


if __name__ == "__main__":
    parts = {
        "ours": on_white_noise,
        "peers": against_peers,
        "unlike": unlike_photographs,
        "range": range_of_sigma,
        "picture": before_and_after,
    }
    run_parts(__doc__, parts, configure=configure)
