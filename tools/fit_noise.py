"""Train the networks in torch_nlm/noise/networks.py on simulated noise, and write their weights.

    python tools/fit_noise.py DATA

Every step is seeded and starts from nothing that is stored, so on one kind of processor it writes
the same weights each time. It takes about 40 minutes on two cores.
"""

import argparse
import functools
import multiprocessing
from pathlib import Path
from typing import NamedTuple

import noise_training.map
import noise_training.nlf
import noise_training.spectrum
import numpy as np
import torch
from noise_training import pictures, training

from torch_nlm.noise import networks

# The pictures' sides, and how often each is drawn.
SIDES = {16: 2, 24: 3, 32: 10, 48: 10, 64: 20, 96: 24, 128: 17, 176: 8, 250: 6}
PIXELS_IN_SHARD, MOST_IN_SHARD = 2**20, 128


class Recipe(NamedTuple):
    """`cases` says how many come from each of `pictures.Shard`'s sources."""

    cases: dict[str, int]
    steps: int
    units_in_batch: int
    smallest_side: int = 0


# Each learns from what those before it read.
RECIPES = {
    "nlf": Recipe({"common": 40_000, "special": 20_000, "hard": 6000}, 14_000, 3000),
    "map": Recipe({"uneven": 5000, "common": 3000, "special": 2000}, 4000, 8000, smallest_side=48),
    "spectrum": Recipe(
        {"common": 88_000, "special": 22_000, "hard": 25_000, "textures": 6000}, 18_000, 4500
    ),
}


def shards(recipe, seed):
    sides = {side: weight for side, weight in SIDES.items() if side >= recipe.smallest_side}
    made = []
    for source, cases in recipe.cases.items():
        for side, weight in sides.items():
            count = min(PIXELS_IN_SHARD // side**2, MOST_IN_SHARD)
            for _ in range(round(cases * weight / sum(sides.values()) / count)):
                made.append(pictures.Shard((*seed, len(made)), source, side, count))
    return made


@torch.no_grad()
def shard_examples(data, name, trained, shard):
    """As arrays, which pass between processes without an open file for each."""
    every = networks.Networks()
    every.load_state_dict(
        {key: torch.tensor(array) for key, array in trained.items()}, strict=False
    )
    make = getattr(noise_training, name).examples
    made = [make(each, every) for each in pictures.simulated(data, shard)]
    return [{key: tensor.numpy() for key, tensor in each.items()} for each in made]


def grouped_examples(data, name, trained, seed):
    """For each size and number of channels, every example."""
    groups, make = {}, functools.partial(shard_examples, data, name, trained)
    with multiprocessing.get_context("spawn").Pool(initializer=training.one_fast_thread) as pool:
        for both in pool.imap(make, shards(RECIPES[name], seed)):
            for examples in both:
                groups.setdefault(examples["usable"].shape[1:], []).append(examples)

    def joined(parts, key):
        is_shared = key in training.SHARED
        return parts[0][key] if is_shared else np.concatenate([part.pop(key) for part in parts])

    return [
        {key: torch.from_numpy(joined(parts, key)) for key in list(parts[0])}
        for parts in groups.values()
    ]


def fitted(name, groups, seed):
    """One network's weights, as they are stored."""
    torch.manual_seed(int(np.random.default_rng(seed).integers(2**31)))
    network, recipe = getattr(networks.Networks(), name), RECIPES[name]
    loss = getattr(noise_training, name).loss
    training.train(network, loss, groups, recipe.steps, recipe.units_in_batch, seed)
    return {f"{name}.{key}": value.half().numpy() for key, value in network.state_dict().items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of image sets; see docs/benchmarks.md")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=networks.WEIGHTS)
    arguments = parser.parse_args()
    training.one_fast_thread()
    trained = {}
    for number, name in enumerate(RECIPES):
        seed = (100 + arguments.seed, number)  # the benchmarks' cases start with lower numbers
        trained |= fitted(name, grouped_examples(arguments.data, name, trained, seed), seed)
    np.savez_compressed(arguments.output, **trained)


if __name__ == "__main__":
    main()
