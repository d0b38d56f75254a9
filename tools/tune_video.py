"""Remake a tuned constant of `denoise_video`, by tools/tune.py's search on simulated clips.

    python tools/tune_video.py DATA [NAME ...]

The score is the gain over single frames, less any frame's loss against them several times over.
Some clips have a flash, an event, a fixed pattern or a change of gain. It changes no file.
"""

import argparse
import functools
from pathlib import Path

import numpy as np
import torch
from simulator import Photographs, clips
from simulator.fields import log_uniform
from tune import tune_each

import torch_nlm as nlm

# For each module of torch_nlm, its constants.
TUNED = {
    "methods.subspace_filter": "_ABOVE_NOISE",
    "video.designs": "DESIGNS",
    "video.filtering": "_UNMERGED _UNSUPPORTED _WELL_MERGED _SINGLE _MISALIGNED _DETAIL",
    "video.gain": "_CHANGED _ERRORS",
    "video.merging": "_BY_CHANCE _DISTRUST _SHARED _QUIETER _UNLIKE",
    "video.motion": "_MUCH_BETTER",
    "video.refining": "_OVERSHOOT _STIFFNESS _UNLIKE _NOISE_IN_SLOPES _AMPLE "
    "_BLANK_REGION _BLANK_FRAME _BY_CHANCE _MOST_OF_DETAIL",
    "video.pattern": "_MOVING _STILL _INDEPENDENT _ERRORS _BEYOND",
    "video.shots": "_SAME_SCENE _BLANK",
}
HARM = 3
TROUBLES = ("none", "flash", "none", "events", "none", "pattern", "none", "gain")


@functools.cache
def case(data, index):
    """A clean clip and its noisy one."""
    rng, trouble = np.random.default_rng(index), TROUBLES[index % len(TROUBLES)]
    clean = clips.clip(rng, Photographs(data, "tune")).mean(1, keepdim=True)
    sigma = log_uniform(rng, 8, 30)
    noise = torch.tensor(rng.normal(0, sigma, clean.shape)).float()
    if trouble == "flash":
        clean[5] = 1.3 * clean[5] + 20
    elif trouble == "events":
        for time, row, column, side in rng.integers([0, 0, 0, 1], [12, 120, 150, 9], (20, 4)):
            clean[time, :, row : row + side, column : column + side] += 8 * sigma / side
    elif trouble == "pattern":
        noise = noise + 0.5 * noise[0].flip(1, 2)
    elif trouble == "gain":
        noise = noise * torch.linspace(0.8, 1.3, len(clean)).view(-1, 1, 1, 1)
    return clean, clean + noise


def errors(frames, clean):
    """In dB."""
    return 10 * (frames - clean).square().mean((1, 2, 3)).log10()


@functools.cache
def errors_alone(data, index, quality):
    clean, x = case(data, index)
    return errors(nlm.denoise(x, quality=quality), clean)


def score(arguments):
    scores = []
    for index in range(arguments.clips):
        clean, x = case(arguments.data, index)
        output = nlm.denoise_video(x, quality=arguments.quality)
        gains = errors_alone(arguments.data, index, arguments.quality) - errors(output, clean)
        scores.append(gains.mean() + HARM * gains.min().clamp_max(0))
    return float(np.mean(scores))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of image sets; see docs/benchmarks.md")
    parser.add_argument("names", nargs="*", metavar="NAME", help="or a part of one")
    parser.add_argument("--clips", type=int, default=24)
    parser.add_argument("--quality", default="balanced")
    arguments = parser.parse_args()
    tune_each(TUNED, arguments.names, functools.partial(score, arguments))


if __name__ == "__main__":
    main()
