"""`denoise` on real captures, the cost of choosing the noise model, and MRI beside DIPY."""

import statistics

import numpy as np
import skimage.data
import skimage.restoration
import torch
from common import SET12, image_set, noisy, psnr, race, ratio, run_parts, table

import torch_nlm as nlm

QUALITIES = ("fast", "balanced", "best")


def captures(arguments):
    data, rows = arguments.data, []
    sets = {
        "camera": (image_set(data / "camera", "*_real.*"), image_set(data / "camera", "*_mean.*")),
        "microscopy": (image_set(data / "microscopy/raw"), image_set(data / "microscopy/gt")),
    }
    for name, (raw, references) in sets.items():
        before, cells = list(map(psnr, raw, references)), []
        for quality in QUALITIES:
            after = [
                psnr(nlm.denoise(x.byte(), quality=quality), r)
                for x, r in zip(raw, references, strict=True)
            ]
            cells.append(f"{statistics.mean(after):.2f} ({min(np.subtract(after, before)):+.1f})")
        rows.append([name, statistics.mean(before), *cells])
    table(["Mean PSNR (least gain)", "Input", *QUALITIES], rows)


def auto_on_white_noise(arguments):
    set12 = image_set(arguments.data / "set12")
    images = {
        "barbara": [set12[SET12["barbara"]]],
        "fingerprint": image_set(arguments.data / "classic")[:1],
        "grass": [torch.tensor(skimage.data.grass())[None].float()],
        "worst of set12": set12,
        "worst of mcmaster": image_set(arguments.data / "mcmaster"),
    }

    def loss(clean, sigma):
        x = noisy(clean, sigma)
        if nlm.Denoise("fast").analyze(x).noise[0].kind == "gaussian":
            return 0.0  # then both take the very same path
        return psnr(nlm.denoise(x, noise="gaussian"), clean) - psnr(nlm.denoise(x), clean)

    sigmas = (2, 5, 15, 25, 50)
    rows = (
        [name, *(max(loss(x, s) for x in each) for s in sigmas)] for name, each in images.items()
    )
    table(['dB lost by "auto" to "gaussian"', *(f"sigma {s}" for s in sigmas)], rows)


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


def volumes(arguments):
    from dipy.denoise.nlmeans import nlmeans

    clean, rows = phantom(), []
    for sigma in (10, 25):
        x = torch.hypot(noisy(clean, sigma), noisy(0 * clean, sigma, 1))
        theirs = max(
            psnr(
                torch.tensor(
                    nlmeans(
                        x.numpy(),
                        sigma,
                        patch_radius=1,
                        block_radius=radius,
                        rician=True,
                        method=method,
                    )
                ),
                clean,
            )
            for method in ("classic", "blockwise")
            for radius in (2, 5)
        )
        ours = (
            psnr(nlm.denoise(x, quality=q, noise="rician", spatial_dims=3), clean)
            for q in QUALITIES
        )
        rows.append([sigma, psnr(x, clean), theirs, *ours])
    table(["Rician phantom, sigma", "Input", "DIPY's best, told sigma", *QUALITIES], rows)

    threads, module, array = (
        torch.get_num_threads(),
        nlm.NLM(3, 11, h=25.0, spatial_dims=3),
        x.numpy(),
    )

    def on_one_thread():
        torch.set_num_threads(1)
        module(x)
        torch.set_num_threads(threads)

    calls = {
        f"DIPY, {m}": lambda m=m: nlmeans(
            array, 25, patch_radius=1, block_radius=5, num_threads=threads, method=m
        )
        for m in ("classic", "blockwise")
    }
    times = race(
        calls
        | {
            "ours": lambda: module(x),
            "one": on_one_thread,
            "scikit-image": lambda: skimage.restoration.denoise_nl_means(array, 3, 5, 25),
        },
        3,
    )
    rows = [[name, ratio(times, name, "ours")] for name in calls] + [
        ["scikit-image, 1 thread", ratio(times, "scikit-image", "one")]
    ]
    table(["NLM(3, 11) on 64x64x64, against", "Times as fast"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {"captures": captures, "auto": auto_on_white_noise, "volumes": volumes})
