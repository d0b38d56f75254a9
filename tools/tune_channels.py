"""Remake a tuned constant of the stage for many channels, by tools/tune.py's search.

    python tools/tune_channels.py DATA [NAME ...]

The cubes are mixtures of training pictures, with a rare spectrum and a narrow line planted in each.
The score is the PSNR, with a little of that in those two places. It changes no file.
"""

import argparse
import functools
from pathlib import Path

import numpy as np
import torch
from simulator import Photographs
from simulator.fields import log_uniform
from tune import tune_each

import torch_nlm as nlm

# For each module of torch_nlm, its constants.
TUNED = {
    "pipeline.subspace": "_MANY _CORRELATED _SHARED _SPIKY _JOINTLY _ROUNDS _GROUPINGS _RIDGE",
    "methods.outside": "WIDE _SPIKE",
    "noise.between_channels": "_ABOVE_EDGE _DETAIL _SPIKE",
}
SIDE, WEIGHT_OF_RARE = 80, 0.1
NOISES = ("white", "by band", "white", "correlated", "by band", "shared", "spikes")


@functools.cache
def case(data, index):
    """A clean cube, its noisy one, and where the rare things are."""
    rng, kind = np.random.default_rng(index), NOISES[index % len(NOISES)]
    bands, rank = int(log_uniform(rng, 8, 120)), int(log_uniform(rng, 2, 14))
    photographs = Photographs(data, "tune")
    crops = [photographs.crop(rng, SIDE, 1).mean(-1) for _ in range(rank)]
    maps = 255 * torch.tensor(np.stack(crops))
    spectra = torch.tensor(rng.normal(size=(bands, rank)).cumsum(0) / np.sqrt(bands)).float()
    clean = torch.einsum("bk,khw->bhw", spectra * 0.7 ** torch.arange(rank), maps)
    sigma = log_uniform(rng, 5, 50)
    rare = torch.zeros_like(clean)
    side, row, column = rng.integers([1, 0, 0], [9, SIDE // 2, SIDE - 9])
    ripple = torch.tensor(rng.normal(size=(bands, 1, 1))).float()
    rare[:, row : row + side, column : column + side] = 3 * sigma / np.sqrt(side) * ripple
    rare[rng.integers(bands), -20:-10, column : column + 9] = rng.uniform(2, 6) * sigma
    noise = torch.tensor(rng.normal(size=(bands + 1, SIDE + 1, SIDE))).float()
    if kind == "by band":
        noise *= torch.tensor(rng.uniform(0.3, 2, (bands + 1, 1, 1))).float()
    elif kind in ("correlated", "shared"):
        noise += rng.uniform(0, 0.6) * noise.roll(1, int(kind == "correlated"))
    elif kind == "spikes":
        noise[torch.tensor(rng.random(noise.shape) < log_uniform(rng, 1e-5, 1e-2))] = 30
    return clean + rare, clean + rare + sigma * noise[1:, 1:], rare != 0, noise[1:, 1:] != 30


def score(arguments):
    scores = []
    for index in range(arguments.cubes):
        clean, x, is_rare, is_scored = case(arguments.data, index)
        squares = (nlm.denoise(x) - clean).square()
        errors = [squares[is_scored & where].mean().log10() for where in (True, is_rare)]
        scores.append(-10 * (errors[0] + WEIGHT_OF_RARE * errors[1]))
    return float(np.mean(scores))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of image sets; see docs/benchmarks.md")
    parser.add_argument("names", nargs="*", metavar="NAME", help="or a part of one")
    parser.add_argument("--cubes", type=int, default=56)
    arguments = parser.parse_args()
    tune_each(TUNED, arguments.names, functools.partial(score, arguments))


if __name__ == "__main__":
    main()
