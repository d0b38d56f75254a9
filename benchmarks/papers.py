"""The tables of Van De Ville and Kocher, Tasdizen, and Wu et al., beside ours.

Each cell is ours, then the paper's in brackets. As in the papers, only PND estimates sigma.
"""

import math
import statistics

import torch
from common import SET12, image_set, noisy, psnr, run_parts, ssim, table

import torch_nlm as nlm
from torch_nlm.methods import pnd

LET, SEARCH = nlm.SureLET, nlm.SureSearch

# Table II, for cameraman, house, peppers and lena at sigma 20, then at sigma 50.
VAN_DE_VILLE = {
    "Best single NLM": (SEARCH.grid(None), "29.65 32.02 30.37 31.54 24.59 26.37 25.41 26.94"),
    "Best single, 6 components": (
        SEARCH.grid(6),
        "29.82 32.81 30.71 32.14 25.09 28.41 26.51 28.33",
    ),
    "Table I, 3": (LET.heuristic(3, None), "29.69 32.20 30.09 31.39 24.88 26.69 25.20 27.02"),
    "Table I, 6": (LET.heuristic(6, None), "29.76 32.20 30.09 31.41 24.99 26.78 25.27 27.08"),
    "Table I, 12": (LET.heuristic(12, None), "29.97 32.33 30.85 31.98 25.09 27.05 26.05 27.57"),
    "Table I, 3, 6 components": (
        LET.heuristic(3),
        "29.81 32.36 30.42 31.94 25.47 27.86 26.17 28.06",
    ),
    "Table I, 6, 6 components": (
        LET.heuristic(6),
        "29.91 32.73 30.64 32.14 25.53 28.27 26.38 28.28",
    ),
    "Table I, 12, 6 components": (
        LET.heuristic(12),
        "30.04 32.60 31.01 32.34 25.60 27.52 26.53 28.39",
    ),
    "Monte-Carlo, 12": (
        LET.monte_carlo(components=None),
        "29.66 32.23 30.73 31.77 25.20 27.72 26.45 27.14",
    ),
    "Monte-Carlo, 12, 6 components": (
        LET.monte_carlo(),
        "30.09 32.67 31.05 32.40 25.59 27.37 26.52 28.60",
    ),
    "Monte-Carlo, 12, random components": (
        LET.monte_carlo(components="random"),
        "30.09 32.98 31.06 32.53 25.79 28.20 26.70 28.59",
    ),
}

# Tables III and IV at sigma 10, 25 and 50: the dimension and PSNR for 5x5, 7x7 and 9x9 patches.
TASDIZEN = {
    "barbara": (
        "9 33.15 13 32.41 18 31.73",
        "9 28.83 13 28.67 18 28.50",
        "10 25.16 17 25.68 19 25.72",
    ),
    "boat": ("6 32.43 9 32.38 13 32.03", "7 28.95 9 28.90 13 28.66", "9 25.74 9 26.16 13 26.14"),
    "fingerprint": (
        "5 30.48 7 30.06 9 29.85",
        "5 26.95 7 26.45 9 25.98",
        "5 23.68 7 23.82 9 23.74",
    ),
    "flinstones": (
        "6 31.36 9 31.01 13 30.79",
        "6 27.74 9 26.96 13 26.42",
        "6 24.29 9 24.08 14 23.66",
    ),
    "house": ("5 35.26 7 34.81 9 34.56", "6 31.59 7 31.59 9 31.48", "7 27.83 7 28.40 11 28.63"),
    "lena": ("5 34.77 6 34.43 10 34.50", "5 31.11 6 31.14 10 31.31", "18 26.71 7 28.27 10 28.42"),
}

WU = {
    "zero": ("zero", 25.73, 0.77),
    "one": ("one", 27.32, 0.80),
    "max": ("max", 26.12, 0.78),
    "stein": ("stein", 26.85, 0.79),
    "LJS": (nlm.LJSCenterWeight(), 28.68, 0.84),
}


def pictures(data):
    """By name: the picture, and its place in its set."""
    set12, classic = image_set(data / "set12"), image_set(data / "classic")
    named = {name: (set12[i], i) for name, i in SET12.items()}
    return named | {"fingerprint": (classic[0], 0), "flinstones": (classic[1], 1)}


def van_de_ville(arguments):
    named, names = pictures(arguments.data), ("cameraman", "house", "peppers", "lena")
    for half, sigma in enumerate((20, 50)):

        def cell(module, name, paper, sigma=sigma):
            clean, index = named[name]
            return f"{psnr(module(noisy(clean, sigma, index), sigma), clean):.2f} ({paper})"

        rows = (
            [
                label,
                *(
                    cell(module, *pair)
                    for pair in zip(names, figures.split()[4 * half :], strict=False)
                ),
            ]
            for label, (module, figures) in VAN_DE_VILLE.items()
        )
        table([f"sigma {sigma}", *names], rows)


def accuracy_of_sure(arguments):
    bank, rows = LET.heuristic(), []
    for sigma in (20, 50):
        losses, errors = [], []
        for index, clean in enumerate(image_set(arguments.data / "set12")):
            x = noisy(clean, sigma, index)
            result = bank.analyze(x, sigma)
            outputs = (
                torch.stack([member(x, sigma) for member in bank.members] + [x], -1)
                .view(-1, 13)
                .double()
            )
            ideal = outputs @ torch.linalg.lstsq(outputs, clean.view(-1, 1).double()).solution
            losses.append(psnr(ideal.view_as(clean), clean) - psnr(result.output, clean))
            errors.append(float(result.psnr(255)) - psnr(result.output, clean))
        rows.append(
            [
                sigma,
                statistics.mean(losses),
                statistics.mean(errors),
                statistics.mean(map(abs, errors)),
            ]
        )
    table(
        [
            "set12, sigma",
            "Loss to weights fitted on the clean image",
            "SURE's PSNR less the true one",
            "Its mean size",
        ],
        rows,
    )


def tasdizen(arguments):
    named = pictures(arguments.data)

    def row(name, sigma, figures):
        (clean, index), cells, words = named[name], [], figures.split()
        for patch, dimension, paper in zip((5, 7, 9), words[::2], words[1::2], strict=True):
            result = nlm.PCANLM.pnd(patch, data_range=255).analyze(noisy(clean, sigma, index))
            cells += [
                f"{int(result.components)} ({dimension})",
                f"{psnr(result.output, clean):.2f} ({paper})",
            ]
        return [name, sigma, *cells]

    rows = (
        row(name, *pair)
        for name, each in TASDIZEN.items()
        for pair in zip((10, 25, 50), each, strict=True)
    )
    table(["", "sigma", *(f"{p}x{p} {what}" for p in (5, 7, 9) for what in ("d", "PSNR"))], rows)


def tasdizens_rule(arguments):
    images, rows = [picture for picture, _ in pictures(arguments.data).values()][1:], []
    for d, slope, intercept in pnd.TABLE_I:
        rule = nlm.fit_h_rule(
            nlm.NLM(7, 21) if d == 49 else nlm.PCANLM(7, 21, d), images, (10, 25, 50)
        )
        ours, his = rule(25) * math.sqrt(d), slope * 25 + intercept
        fitted = (
            f"{value * math.sqrt(d):.2f} ({paper})"
            for value, paper in ((rule.slope, slope), (rule.intercept, intercept))
        )
        rows.append([d, *fitted, f"{ours:.1f} ({his:.1f})", f"{ours / his - 1:+.0%}"])
    table(["d", "Slope", "Intercept", "His h at sigma 25", "Difference"], rows)


def wu(arguments):
    clean, index = pictures(arguments.data)["cameraman"]
    x = noisy(clean, 20, index)

    def row(name, center, paper_psnr, paper_ssim):
        # His h runs from 1% to 200% of sigma^2 times the patch's size; Figure 2 is at 100%.
        outputs = (
            nlm.NLM(7, 31, strength=math.sqrt(2 * percent / 100), center=center)(x, 20)
            for percent in range(1, 201)
        )
        psnrs, ssims = zip(*((psnr(y, clean), ssim(y, clean)) for y in outputs), strict=True)
        sweep = (f"{statistics.mean(s):.2f} ± {statistics.stdev(s):.2f}" for s in (psnrs, ssims))
        return [
            name,
            f"{psnrs[99]:.2f} ({paper_psnr})",
            f"{ssims[99]:.2f} ({paper_ssim:.2f})",
            *sweep,
        ]

    table(
        ["Centre", "Figure 2 PSNR", "SSIM", "Sweep PSNR", "Sweep SSIM"],
        (row(name, *rest) for name, rest in WU.items()),
    )


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "van-de-ville": van_de_ville,
            "sure": accuracy_of_sure,
            "tasdizen": tasdizen,
            "rule": tasdizens_rule,
            "wu": wu,
        },
    )
