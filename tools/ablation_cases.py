"""The pictures of tools/ablate.py: the simulator's, real captures, and some for the parts of
`denoise` that only a volume, a tiny picture or an argument brings in."""

import functools
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import simulator
import torch

import torch_nlm as nlm

sys.path.append(str(Path(__file__).resolve().parent.parent / "benchmarks"))
from common import phantom, psnr, real_captures
from simulated_noise import PER_SET, draw

# Changes above this are of no use to anyone, and would swamp a mean.
HIGHEST_PSNR = 55.0
SEED = 3


class Case(NamedTuple):
    set: str
    noisy: torch.Tensor
    psnr: object
    options: dict

    def score(self):
        return min(self.psnr(nlm.denoise(self.noisy, **self.options)), HIGHEST_PSNR)


@functools.cache
def captures(data):
    return [pair for pairs in real_captures(data).values() for pair in pairs]


def scene(data, rng, side, channels=1):
    photographs = simulator.Photographs(data, "tune")
    name = rng.choice(["photograph", "close_up", "tissue", "texture", "cells"])
    planes = simulator.scenes.render(name, rng, side, photographs, channels)
    return 255 * torch.tensor(planes.transpose(2, 0, 1).copy())


def normal(rng, like):
    return torch.tensor(rng.normal(size=like.shape)).float()


def magnitude(data, rng):
    """With or without a background, and often small, where a dark texture can pass for one."""
    clean = scene(data, rng, int(rng.choice([24, 32, 48, 96])))
    if rng.random() < 0.5:
        clean = clean * (phantom(clean.shape[-1])[clean.shape[-1] // 2] > 0)
    else:
        clean = 255 * (clean / 255) ** rng.uniform(1, 4)
    sigma = np.exp(rng.uniform(0, 3.2))
    noisy = torch.hypot(clean + sigma * normal(rng, clean), sigma * normal(rng, clean))
    return noisy, clean, {"noise": "rician"}


def volume(data, rng):
    spacing = int(rng.integers(1, 6))
    field = scipy.ndimage.gaussian_filter(rng.normal(size=(16 * spacing, 48, 48)), 2.5)
    clean = 80 + 80 * torch.tensor(field[::spacing] > 0).float()
    return clean + rng.uniform(8, 30) * normal(rng, clean), clean, {"spatial_dims": 3}


def tiny(data, rng):
    clean = scene(data, rng, 64, 3)[:, :12, :14]
    sigma = 10 * np.exp(rng.choice([0, 0.7]) * rng.normal(size=(3, 1, 1)))
    return clean + torch.tensor(sigma).float() * normal(rng, clean), clean, {}


def maps(data, rng):
    """Told a map for each channel, whose shapes may differ."""
    clean = scene(data, rng, 96, 3)
    slopes = rng.normal() + rng.choice([0, 1]) * rng.normal(size=(3, 1, 1))
    sigma = 12 * (torch.tensor(slopes).float() * torch.linspace(-1, 1, 96)).exp()
    return clean + sigma * normal(rng, clean), clean, {"sigma": sigma}


def photon_model(data, rng):
    """Told that the noise is Poisson-Gaussian, rightly or not."""
    kind = rng.choice(["photons", "camera", "speckle"])
    case = simulator.simulate(rng.integers(2**31), 96, simulator.Photographs(data, "tune"), kind)
    return (
        torch.where(case.scored, case.noisy, torch.nan),
        case.clean,
        {"noise": "poisson-gaussian"},
    )


# How many there are of each.
OTHERS = {magnitude: 300, volume: 20, tiny: 100, maps: 30, photon_model: 60}


def jobs(data, simulated):
    """Arguments for `make`, the slowest first."""
    counts = {"capture": len(captures(data)), "simulated": simulated, "special": simulated // 3}
    counts |= {maker.__name__: count for maker, count in OTHERS.items()}
    return [(kind, index) for kind, count in counts.items() for index in range(count)]


def make(data, kind, index):
    if kind == "capture":
        noisy, reference = captures(data)[index]
        return Case("Captures", noisy.byte(), functools.partial(psnr, clean=reference), {})
    if kind == "simulated":
        case, score = draw(data, "tune", index)
        return Case("Clean" if case.kind == "clean" else "Simulated", case.noisy, score, {})
    if kind == "special":
        case, score = draw(data, "tune", PER_SET + index)
        return Case("Special", case.noisy, score, {})
    maker = next(each for each in OTHERS if each.__name__ == kind)
    noisy, clean, options = maker(data, np.random.default_rng((SEED, index)))
    scored = noisy.isfinite()
    return Case(
        kind.replace("_", " ").capitalize(),
        noisy,
        lambda output: psnr(output[scored], clean[scored]),
        options,
    )
