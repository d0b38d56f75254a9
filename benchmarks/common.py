"""Data, scores, side-by-side timing and tables for the benchmarks."""

import argparse
import functools
import platform
import statistics
import time
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy import ndimage

import torch_nlm as nlm

QUALITIES = ("fast", "balanced", "best")
SET12 = {"cameraman": 0, "house": 1, "peppers": 2, "lena": 7, "barbara": 8, "boat": 9}


def run_parts(doc, parts, *, data=True, configure=None):
    """Parse the command line and run the parts that it names, or all."""
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawTextHelpFormatter)
    if data:
        parser.add_argument(
            "data", type=Path, help="the folder of image sets; see docs/benchmarks.md"
        )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(parts)}")
    if configure:
        configure(parser)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    info = nlm.backend_info()
    print(
        f"{platform.machine()}, {info['instruction_set']}, {info['threads']} threads, "
        f"torch {torch.__version__}"
    )
    for name in arguments.parts or parts:
        print(f"\n## {name}\n")
        parts[name](arguments)


def load(path):
    """(C, H, W), from 0 to 255."""
    return torch.tensor(np.atleast_3d(Image.open(path))).permute(2, 0, 1).float().contiguous()


def image_set(folder, pattern="*"):
    paths = sorted(p for p in Path(folder).glob(pattern) if p.suffix in (".png", ".tif", ".JPG"))
    if not paths:
        raise SystemExit(f"no images match {Path(folder) / pattern}")
    return [load(path) for path in paths]


def real_captures(data):
    """By set: pairs of a capture and its reference."""
    sets = {
        name: (image_set(data / name, "*_real.*"), image_set(data / name, "*_mean.*"))
        for name in ("camera", "camera-more")
    }
    sets["microscopy"] = image_set(data / "microscopy/raw"), image_set(data / "microscopy/gt")
    return {name: list(zip(*both, strict=True)) for name, both in sets.items()}


def noisy(clean, sigma, index=0):
    """Unclipped noise, seeded by the image's place in its set."""
    return clean + torch.tensor(np.random.default_rng(index).normal(0, sigma, clean.shape)).float()


def phantom(side=64):
    """A head of ellipsoids with a gentle shading, from 0 to 255."""
    z, y, x = torch.meshgrid(*[torch.linspace(-1, 1, side)] * 3, indexing="ij")
    parts = [
        (200, 0, 0, 0, 0.9, 0.92, 0.75),
        (-90, 0, 0, 0, 0.82, 0.84, 0.67),
        (-60, 0, 0, 0.25, 0.3, 0.4, 0.13),
    ]
    parts += [
        (-60, 0, 0, -0.25, 0.3, 0.35, 0.16),
        (50, 0.2, 0.4, 0, 0.4, 0.25, 0.2),
        (70, -0.3, -0.5, 0.1, 0.1, 0.1, 0.1),
    ]
    inside = (
        v * (((z - a) / d) ** 2 + ((y - b) / e) ** 2 + ((x - c) / f) ** 2 < 1)
        for v, a, b, c, d, e, f in parts
    )
    return sum(inside) * (1 + 0.15 * y + 0.05 * torch.sin(9 * x) * torch.sin(7 * z))


def psnr(x, clean):
    return float(10 * torch.log10(255**2 / (x.double() - clean).square().mean()))


def best_hand_set(x, score, start, quality="balanced", step=1.35):
    """The highest `score` of `denoise` over sigmas, climbing from `start`. Zero is one of them."""

    @functools.cache
    def at(place):
        sigma = start * step**place
        return score(nlm.denoise(x, sigma, quality=quality, spatial_dims=max(x.ndim - 1, 2)))

    place, direction = 0, 1 if at(1) > at(0) else -1
    while abs(place) < 12 and at(place + direction) > at(place):
        place += direction
    below, here, above = at(place - 1), at(place), at(place + 1)
    top = place + (above - below) / max(2 * (2 * here - above - below), 1e-9)  # of their parabola
    return max(here, at(min(max(top, place - 1), place + 1)), score(x))


def best_blur(x, score):
    """The highest `score` of a Gaussian blur of (C, ...) images, over its widths.

    Integers are rounded as a denoiser's result is.
    """
    values, best = x.float().numpy(), score(x)
    for width in np.geomspace(0.4, 10, 15):
        blurred = torch.from_numpy(ndimage.gaussian_filter(values, (0, *[width] * (x.ndim - 1))))
        found = score(blurred if x.is_floating_point() else blurred.round())
        if found < best - 1:
            break
        best = max(best, found)
    return best


def ssim(x, clean):
    from kornia.metrics import ssim as ssim_map

    return float(ssim_map(x[None].float(), clean[None], 11, max_val=255.0, padding="valid").mean())


def race(contenders, rounds=9, warms_up=True):
    """Seconds for each call in each round. The calls alternate, so they see the same load."""
    times = {name: [] for name in contenders}
    for _ in range(rounds + warms_up):
        for name, call in contenders.items():
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: seconds[warms_up:] for name, seconds in times.items()}


def ratio(times, slow, fast):
    """The median over rounds."""
    return statistics.median(a / b for a, b in zip(times[slow], times[fast], strict=True))


def table(header, rows):
    def line(cells):
        return (
            "| " + " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells) + " |"
        )

    print(line(header), "|---" * len(header) + "|", sep="\n")
    for row in rows:
        print(line(row), flush=True)
    print()
