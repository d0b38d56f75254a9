"""`denoise` on real captures, the cost of choosing the noise model, and MRI beside DIPY."""

import statistics

import numpy as np
import skimage.restoration
import torch
from common import (
    QUALITIES,
    best_hand_set,
    image_set,
    noisy,
    phantom,
    psnr,
    race,
    ratio,
    real_captures,
    run_parts,
    table,
)

import torch_nlm as nlm

# A capture should gain this many dB, or this share of what the best sigma set by hand gains.
ENOUGH, ENOUGH_SHARE = 1.0, 0.7


def falls_short(x, reference, gain):
    if gain >= ENOUGH:
        return False
    by_hand = best_hand_set(x, lambda output: psnr(output, reference), start=10.0)
    return gain < ENOUGH_SHARE * (by_hand - psnr(x, reference))


def captures(arguments):
    sets = real_captures(arguments.data)
    phone = (image_set(arguments.data / "phone", f"*_{part}.*") for part in ("real", "mean"))
    sets["phone"] = list(zip(*phone, strict=True))

    def row(name):
        pairs = sets[name]
        before, gains = np.array([psnr(*pair) for pair in pairs]), {}
        for q in QUALITIES:
            gains[q] = [psnr(nlm.denoise(x.byte(), quality=q), r) for x, r in pairs] - before
        cells = [f"{(before + each).mean():.2f} ({each.min():+.1f})" for each in gains.values()]
        short = sum(falls_short(*p, gain) for p, gain in zip(pairs, gains["balanced"], strict=True))
        return [name, len(pairs), float(before.mean()), *cells, short]

    table(["Mean PSNR (least gain)", "Captures", "Input", *QUALITIES, "Short"], map(row, sets))


def auto_on_white_noise(arguments):
    def row(name, sigma):
        images = image_set(arguments.data / name)
        scores = []
        for i, clean in enumerate(images):
            x = noisy(clean, sigma, i)
            outputs = nlm.denoise(x), nlm.denoise(x, noise="gaussian"), nlm.denoise(x, sigma)
            scores.append([psnr(output, clean) for output in outputs])
        auto, gaussian, told = map(statistics.mean, zip(*scores, strict=True))
        return [f"{name}, sigma {sigma}", f"{gaussian - auto:.3f}", f"{told - auto:.3f}"]

    cases = [("set12", 15), ("set12", 25), ("set12", 50), ("mcmaster", 25)]
    table(['dB lost by "auto"', 'To "gaussian"', "To the true sigma"], (row(*c) for c in cases))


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
