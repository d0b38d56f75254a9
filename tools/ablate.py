"""Turn off each step of `denoise` and each tuned ramp in turn, and print what that costs.

python tools/ablate.py DATA [NAME ...]

A step is left out. A ramp is held at 0, and then at 1; it earns its place only if both cost
something. Each cell is the mean change of PSNR over a set, and the worst on any one picture. Time
is over the whole call's, on a real capture and on its reference with white noise. A name, or a
part of one, selects variants.
"""

import argparse
import functools
import math
import multiprocessing
import sys
from pathlib import Path
from unittest import mock

import ablation_cases
import numpy as np
import torch

import torch_nlm as nlm
from torch_nlm.core.ramps import Ramp
from torch_nlm.methods import pyramid, relatedness, rotation
from torch_nlm.ops import replay
from torch_nlm.pipeline import run

sys.path.append(str(Path(__file__).resolve().parent.parent / "benchmarks"))
from common import noisy, race, ratio, table

# Without these the filter has no sigma, or gets the wrong units.
REQUIRED = ("RicianMagnitude", "WhiteSigma")
# The steps of the filter that aren't transforms: a function of each, and what stands in for it.
BRANCHES = {
    "separation": (relatedness, "separation", lambda _: None),
    "slices": (relatedness, "slice_thickness", lambda batch: torch.zeros(len(batch.image), 3)),
    "pyramid": (pyramid, "shrink", lambda _, denoised, *__: denoised),
    "rotation": (rotation, "axes_of_detail", lambda batch: unturned(batch)),
}


def held(ramp, value):
    """Return a ramp that gives one value."""

    class Held(Ramp):
        def at(self, x):
            return 0 * x + value

    return Held(*ramp)


def watched(ramp, name, acting):
    """Return a ramp that notes the variants which would have changed its result."""

    class Watched(Ramp):
        def at(self, x):
            result = ramp.at(x)
            acting.update(f"{name} = {v}" for v in (0, 1) if (result != v).any())
            return result

    return Watched(*ramp)


def ramps():
    """By name: the module and the attribute."""
    modules = {n: m for n, m in sorted(sys.modules.items()) if n.startswith("torch_nlm.")}
    return {
        f"{name.rpartition('.')[2]}.{attribute}": (module, attribute)
        for name, module in modules.items()
        for attribute, value in vars(module).items()
        if isinstance(value, Ramp)
    }


def unturned(frame):
    batch, channels = frame.image.shape[:2]
    return torch.eye(channels).expand(batch, -1, -1)


def variants():
    """By name: a patch that is in force inside a `with` block."""
    patches = {
        kind.__name__: mock.patch.object(kind, "measure", return_value=None)
        for kind in run.every_transform()
        if kind.__name__ not in REQUIRED
    }
    patches |= {name: mock.patch.object(*patch) for name, patch in BRANCHES.items()}
    for name, place in ramps().items():
        for value in (0, 1):
            patches[f"{name} = {value}"] = mock.patch.object(*place, held(getattr(*place), value))
    return patches


def baseline(case):
    """Its PSNR, and the variants that can change that."""
    acting, patches = set(BRANCHES), []
    for name, place in ramps().items():
        patches.append(mock.patch.object(*place, watched(getattr(*place), name, acting)))
    for kind in run.every_transform():
        patches.append(mock.patch.object(kind, "create", noting(kind, acting)))
    for patch in patches:
        patch.start()
    try:
        return case.score(), acting
    finally:
        mock.patch.stopall()


def noting(kind, acting):
    create = kind.create

    def noted(*arguments):
        if (transform := create(*arguments)) is not None:
            acting.add(kind.__name__)
        return transform

    return noted


# A kernel calls no ramp, and a traced formula or a recording keeps those that it first met.
@mock.patch.object(sys.modules["torch_nlm.ops.pointwise"], "can_fuse", lambda _: False)
@mock.patch.object(replay, "_CALLS_BEFORE", math.inf)
def changes(data, names, job):
    """In dB, for each variant."""
    case, patches = ablation_cases.make(data, *job), variants()
    before, acting = baseline(case)

    def change(name):
        with patches[name]:
            return case.score() - before

    return case.set, [change(name) if name in acting else 0.0 for name in names]


def relative_time(patch, x):
    def patched():
        with patch:
            nlm.denoise(x)

    return ratio(race({"whole": lambda: nlm.denoise(x), "patched": patched}, 3), "patched", "whole")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of image sets; see docs/benchmarks.md")
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--cases", type=int, default=600, help="from the simulator's tuning split")
    parser.add_argument("--processes", type=int)
    arguments = parser.parse_args()
    patches = variants()
    names = [name for name in patches if any(part in name for part in arguments.names or [""])]
    jobs = ablation_cases.jobs(arguments.data, arguments.cases)
    context = multiprocessing.get_context("spawn")
    with context.Pool(arguments.processes, torch.set_num_threads, [1]) as pool:
        results = pool.map(functools.partial(changes, arguments.data, names), jobs, chunksize=1)
    by_set = {}
    for name, each in results:
        by_set.setdefault(name, []).append(each)
    torch.set_num_threads(1)
    capture, reference = ablation_cases.captures(arguments.data)[0]
    timed = capture, noisy(reference, 25)

    def row(place, name):
        columns = [np.array(each)[:, place] for each in by_set.values()]
        cells = [f"{c.mean():+.3f} ({c.min():+.1f})" if c.any() else "" for c in columns]
        return [name, *cells, *(relative_time(patches[name], x) for x in timed)]

    header = ["dB when turned off", *(f"{name}, {len(each)}" for name, each in by_set.items())]
    table([*header, "Time", "On white noise"], (row(*pair) for pair in enumerate(names)))


if __name__ == "__main__":
    main()
