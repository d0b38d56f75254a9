"""PSNR, SSIM and time of the quality levels beside OpenCV, scikit-image and bm3d.

The peers are told the true sigma, and OpenCV and scikit-image get their best of a few h for each
set. `denoise` is told nothing.
"""

import statistics
from pathlib import Path

import peers
import skimage.data
import torch
from common import image_set, noisy, psnr, race, ratio, run_parts, ssim, table

import torch_nlm as nlm

CASES = [("set12", 15), ("set12", 25), ("set12", 50), ("mcmaster", 25)]
QUALITIES = ("fast", "balanced", "best")
OURS = {q: [lambda x, sigma, q=q: nlm.denoise(x, quality=q)] for q in QUALITIES}
PEERS = {
    "OpenCV": [lambda x, sigma, k=k: peers.opencv(x, k * sigma) for k in (0.6, 0.75, 0.9, 1.05)],
    "scikit-image": [
        lambda x, sigma, k=k: peers.scikit_image(x, k * sigma, sigma) for k in (0.4, 0.5, 0.6)
    ],
    "bm3d": [peers.bm3d],
}


def scores(variants, images, sigma):
    """The best variant's mean PSNR and SSIM."""
    results = []
    for call in variants:
        outputs = [(call(noisy(clean, sigma, i), sigma), clean) for i, clean in enumerate(images)]
        results.append(
            [statistics.mean(score(*pair) for pair in outputs) for score in (psnr, ssim)]
        )
    return max(results)


def score_table(methods, data):
    def row(name):
        return [
            name,
            *(
                "{:.2f} / {:.3f}".format(*scores(methods[name], image_set(data / s), sigma))
                for s, sigma in CASES
            ),
        ]

    table(["PSNR / SSIM", *(f"{s}, sigma {sigma}" for s, sigma in CASES)], map(row, methods))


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


def figures(arguments):
    """The README's pictures, from scikit-image's public-domain samples."""
    from matplotlib import pyplot

    clean = torch.tensor(skimage.data.camera())[None].float()
    x, methods = noisy(clean, 25), OURS | {"NLM": [nlm.NLM(7, 21)]} | PEERS
    best = {
        name: max(calls, key=lambda call: psnr(call(x, 25), clean)) if len(calls) > 1 else calls[0]
        for name, calls in methods.items()
    }
    times = race({name: lambda call=call: call(x, 25) for name, call in best.items()}, 3)
    figure, axes = pyplot.subplots(figsize=(6.4, 3.4), layout="constrained")
    for name, call in best.items():
        point = ratio(times, name, "OpenCV"), psnr(call(x, 25), clean)
        axes.scatter(*point, color="tab:gray" if name in PEERS else "tab:blue")
        axes.annotate(name, point, xytext=(6, -3), textcoords="offset points")
    axes.set(
        xscale="log",
        xlabel="time, relative to OpenCV's NLM",
        ylabel="PSNR (dB)",
        title="512x512 photograph, sigma 25; torch_nlm in blue",
    )
    axes.margins(0.15)
    figure.savefig(arguments.figures / "quality-time.png", dpi=110)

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


if __name__ == "__main__":
    parts = {
        "ours": lambda arguments: score_table(OURS, arguments.data),
        "peers": lambda arguments: score_table(PEERS, arguments.data),
        "range": range_of_sigma,
        "figures": figures,
    }
    default = Path(__file__).resolve().parent.parent / "docs/images"
    run_parts(
        __doc__,
        parts,
        configure=lambda parser: parser.add_argument("--figures", type=Path, default=default),
    )
