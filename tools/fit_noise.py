"""Train the networks in torch_nlm/noise on simulated noise, and write their weights.

    python tools/fit_noise.py DATA

Every step is seeded and starts from nothing that is stored, so on one kind of processor it writes
the same weights each time. It takes about 80 minutes on two cores, and 19 GB of memory.
"""

import argparse
import functools
import multiprocessing
import time
from pathlib import Path
from typing import NamedTuple

import noise_training.map
import noise_training.noise
import noise_training.tuning
import numpy as np
import simulator
import torch
from noise_training import pictures, training

from torch_nlm.noise import weights

PIXELS_IN_SHARD, MOST_IN_SHARD = 2**20, 128
_SEED_OF_CASES = 100  # The benchmarks' cases have lower seeds.
SIDES = {16: 2, 24: 5, 32: 12, 48: 14, 64: 22, 96: 22, 128: 13, 176: 6, 250: 4}
# These sources have sides of their own, each with how often it is drawn.
OWN_SIDES = {"volumes": {24: 2, 36: 4, 48: 2, 64: 1}, "thumbnails": {16: 1, 24: 5, 32: 3, 48: 1}}


class Recipe(NamedTuple):
    """`cases` says how many come from each source, and `sides` how often each side is drawn."""

    cases: dict[str, int]
    sides: dict[int, int]
    steps: int
    units_in_batch: int
    rate: float
    decay: float


# Each network learns from what those before it read.
RECIPES = {
    "noise": Recipe(
        {
            "common": 100_000,
            "special": 32_000,
            "wide": 48_000,
            "hard": 36_000,
            "stacked": 3000,
            "volumes": 14_000,
            "cameras": 20_000,
            "phones": 10_000,
            "extremes": 10_000,
            "textures": 8000,
            "ground": 9000,
            "uneven": 9000,
            "grain": 7000,
            "thumbnails": 30_000,
            "marks": 7000,
            "sparse": 5000,
            "white": 9000,
            "registered": 6000,
        },
        SIDES,
        steps=14_500,
        units_in_batch=6000,
        rate=3e-3,
        decay=0.06,
    ),
    "map": Recipe(
        {"uneven": 5000, "common": 3000, "special": 2000},
        {48: 10, 64: 20, 96: 24, 128: 17, 176: 8, 250: 4},
        steps=2500,
        units_in_batch=8000,
        rate=4e-3,
        decay=0.03,
    ),
    "tuning": Recipe(
        {
            "common": 7000,
            "special": 2200,
            "wide": 6000,
            "hard": 2500,
            "cameras": 1000,
            "phones": 600,
            "ground": 400,
            "grain": 500,
            "thumbnails": 2500,
            "extremes": 1200,
            "marks": 300,
            "sparse": 500,
            "registered": 400,
            "stacked": 200,
            "volumes": 1100,
            "alpha": 1300,
        },
        {24: 2, 32: 4, 64: 8, 96: 5, 128: 2, 192: 1},
        steps=4000,
        units_in_batch=400,
        rate=2e-3,
        decay=0.3,
    ),
}


def shards(recipe, seed):
    made = []
    for source, cases in recipe.cases.items():
        sides = OWN_SIDES.get(source, recipe.sides)
        for side, weight in sides.items():
            pixels = side**2 * (16 if source == "volumes" else 1)
            count = min(PIXELS_IN_SHARD // pixels, MOST_IN_SHARD)
            for _ in range(round(cases * weight / sum(sides.values()) / count)):
                made.append(pictures.Shard((*seed, len(made)), source, side, count))
    return made


def with_weights(trained):
    """Return the networks. Those that have not been trained get random weights."""
    every = weights.Networks()
    every.load_state_dict({key: torch.tensor(each) for key, each in trained.items()}, strict=False)
    return every


@torch.no_grad()
def shard_examples(data, name, trained, shard):
    """Return arrays, which pass between processes without an open file for each."""
    every = with_weights(trained)
    make = getattr(noise_training, name).examples
    made = [make(each, every) for each in pictures.simulated(data, shard)]
    return [{key: tensor.contiguous().numpy() for key, tensor in each.items()} for each in made]


def grouped_examples(data, name, trained, shards):
    """Return every example, in a group for each shape."""
    groups, make = {}, functools.partial(shard_examples, data, name, trained)
    with multiprocessing.get_context("spawn").Pool(initializer=training.one_fast_thread) as pool:
        for parts in pool.imap(make, shards):
            for part in parts:
                shared = [part[key].tobytes() for key in training.SHARED if key in part]
                groups.setdefault((part["usable"].shape[1:], *shared), []).append(part)

    def joined(parts, key):
        is_shared = key in training.SHARED
        return parts[0][key] if is_shared else np.concatenate([part.pop(key) for part in parts])

    return [
        {key: torch.from_numpy(joined(parts, key)) for key in list(parts[0])}
        for parts in groups.values()
    ]


def fitted(name, recipe, groups, trained, seed, left_out=()):
    """Return one network's weights, as they are stored."""
    torch.manual_seed(int(np.random.default_rng(seed).integers(2**31)))
    network, loss = getattr(with_weights(trained), name), getattr(noise_training, name).loss
    training.train(network, loss, groups, recipe, seed, pictures.flags(left_out))
    return {f"{name}.{key}": value.half().numpy() for key, value in network.state_dict().items()}


def kept(folder, name, make):
    """Return `make()`. With a folder, it is stored there, and made only if it is missing."""
    if folder is not None and (folder / name).exists():
        return torch.load(folder / name, weights_only=False, mmap=True)
    start, made = time.monotonic(), make()
    print(f"{name}: {time.monotonic() - start:.0f} s", flush=True)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        torch.save(made, folder / name)
    return made


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of image sets; see docs/benchmarks.md")
    parser.add_argument("--seed", type=int, default=0, help="of the first weights and the batches")
    parser.add_argument("--output", type=Path, default=weights.WEIGHTS)
    parser.add_argument(
        "--leave-out", nargs="+", default=[], choices=simulator.KINDS, help="train without these"
    )
    parser.add_argument("--keep", type=Path, help="a folder for each step's result, to resume from")
    arguments = parser.parse_args()
    training.one_fast_thread()
    trained, run = {}, "-".join([str(arguments.seed), *arguments.leave_out])
    for number, (name, recipe) in enumerate(RECIPES.items()):
        drawn = shards(recipe, (_SEED_OF_CASES, number))
        make = functools.partial(grouped_examples, arguments.data, name, trained, drawn)
        # The first network's examples are the same in every run.
        groups = kept(arguments.keep, f"{name}-examples-{run if trained else 'all'}.pt", make)
        settings = trained, (arguments.seed, number), arguments.leave_out
        fit = functools.partial(fitted, name, recipe, groups, *settings)
        trained |= kept(arguments.keep, f"{name}-{run}.pt", fit)
        del groups, fit
    np.savez_compressed(arguments.output, **trained)


if __name__ == "__main__":
    main()
