"""Remake a tuned constant of `denoise`, by a search on the simulator's tuning cases.

    python tools/tune.py DATA [NAME ...]

Each number in a constant is stepped down and up in turn, and goes on while the score rises by
enough. Without names it goes through all of `TUNED`, which takes hours. It prints what it finds,
and changes no file. tools/ablate.py says whether a stage or a ramp is needed at all.
"""

import argparse
import functools
import importlib
import math
import multiprocessing
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torch_nlm as nlm
from torch_nlm.ops import replay
from torch_nlm.ops.pointwise import _plan, _traced

sys.path.append(str(Path(__file__).resolve().parent.parent / "benchmarks"))
from simulated_noise import PER_SET, draw

STEP, MOST_STEPS = 1.3, 6
# In dB. Changes above the first are of no use to anyone; and a step has to earn the second.
HIGHEST_PSNR, LEAST_GAIN = 55.0, 0.005


def quality(case, score, level="balanced"):
    return min(score(nlm.denoise(case.noisy, quality=level)), HIGHEST_PSNR)


def estimate_of_psnr(case, score):
    result = nlm.Denoise().analyze(case.noisy)
    estimated = float(result.psnr(255)) + 10 * math.log10(case.scored.float().mean())
    return -min(abs(estimated - score(result.output)), 5)


# By what is scored: for each module of torch_nlm, its constants.
TUNED = {
    quality: {
        "pipeline.transforms.clipping": "_GAP _STANDS_ALONE",
        "pipeline.transforms.coarse_scale": "_REMOVED _FILTERED _FAINTEST",
        "pipeline.transforms.grain": "_FAINT _UNEQUAL _DOUBTFUL",
        "pipeline.transforms.nodata": "_JUMPING _ALTERNATING",
        "pipeline.transforms.white_sigma": "_UNSURE _FOR_LONG_TAILS _FOR_CURVATURE _FEW_PHOTONS "
        "_DARK_FRACTION",
        "pipeline.sure_weights": "PRIOR PRIOR_PER_PIXEL TOGETHER STEIN_SHRINKAGE MOST_PUT_BACK",
        "methods.pyramid": "_FAINT",
        "methods.relatedness": "_RELATED _BY_CHANCE _CLEAR_DETAIL",
        "noise.estimate": "_CUT_OFF_AT_BLACK _CUT_OFF_AT_WHITE",
        "noise.impulses": "_BY_SKEW",
        "noise.quiet": "_LOUDEST",
        "noise.reading": "_FAINTEST_CHANNEL _APART _CLIPPED_FRACTION",
        "noise.spectrum": "BAND_WEIGHTS _CORRELATED _RAISED _FAINTEST ALLOWANCE _WIDEST_BLUR",
    },
    estimate_of_psnr: {
        "pipeline.report": "_TRIAL_BIAS _TRIAL_BIAS_BY_CORRELATION _TRIAL_BIAS_BY_ERROR _PER_ERROR "
        "_UNTRUSTED _BY_CHANCE",
    },
}


def constants():
    """By dotted name: what is scored."""
    return {
        f"{module}.{name}": objective
        for objective, modules in TUNED.items()
        for module, names in modules.items()
        for name in names.split()
    }


def home_of(name):
    module, attribute = name.rsplit(".", 1)
    return importlib.import_module(f"torch_nlm.{module}"), attribute


def places(value):
    """The path to each number in nested tuples and dicts."""
    if isinstance(value, (int, float)):
        return [()]
    parts = value.items() if isinstance(value, dict) else enumerate(value or ())
    return [(key, *rest) for key, part in parts for rest in places(part)]


def stepped(value, place, direction):
    """Integers move by two, so that odd sizes stay odd."""
    if not place:
        return value + 2 * direction if isinstance(value, int) else value * STEP**direction
    key, part = place[0], stepped(value[place[0]], place[1:], direction)
    if isinstance(value, dict):
        return value | {key: part}
    parts = (*value[:key], part, *value[key + 1 :])
    return type(value)(*parts) if hasattr(value, "_fields") else parts


@functools.cache
def tuning_case(data, index):
    return draw(data, "tune", index)


@functools.lru_cache(1)
def forget_formulas(name, value):
    """When a constant changes, since a traced formula holds those that it read."""
    _traced.cache_clear()
    _plan.cache_clear()
    replay._CALLS_BEFORE = math.inf  # A recording would keep the old constants.


def scored(data, name, value, index):
    forget_formulas(name, repr(value))
    with mock.patch.object(*home_of(name), value):
        try:
            return constants()[name](*tuning_case(data, index))
        except (ValueError, RuntimeError, ZeroDivisionError):  # a size has become impossible
            return -math.inf


def search(score, start):
    """The best value found, and what it gains."""
    value, first = start, score(start)
    best = first
    for place in places(start):
        for direction in (-1, 1):
            before = value
            for _ in range(MOST_STEPS):
                candidate = stepped(value, place, direction)
                if not (reached := score(candidate)) > best + LEAST_GAIN:
                    break
                value, best = candidate, reached
            if value is not before:
                break
    return value, best - first


def tune_each(tuned, wanted, score):
    """In this process. `tuned` has each module's constants, and `score` takes no argument."""

    def with_value(name, value):
        forget_formulas(name, repr(value))
        start = getattr(*home_of(name))
        if isinstance(start, dict):
            changed = mock.patch.dict(start, value)
        else:
            changed = mock.patch.object(*home_of(name), value)
        try:
            with changed:
                return score()
        except (ValueError, RuntimeError, ZeroDivisionError):  # a size has become impossible
            return -math.inf

    every = [f"{module}.{name}" for module, names in tuned.items() for name in names.split()]
    for name in (n for n in every if any(part in n for part in wanted or [""])):
        tell(name, functools.partial(with_value, name))


def tell(name, score):
    start = getattr(*home_of(name))
    value, gain = search(score, start)
    print(f"{name}: {'stands' if value == start else f'{value} gains {gain:.3f} dB'}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of image sets; see docs/benchmarks.md")
    parser.add_argument("names", nargs="*", metavar="NAME", help="or a part of one")
    parser.add_argument("--cases", type=int, default=600)
    arguments = parser.parse_args()
    names = [n for n in constants() if any(part in n for part in arguments.names or [""])]
    if not names:
        parser.error(f"no such constant; there are: {', '.join(constants())}")
    special = range(PER_SET, PER_SET + arguments.cases // 3)
    indices = [*range(arguments.cases), *special]
    with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, [1]) as pool:
        for name in names:

            def score(value, name=name):
                each = functools.partial(scored, arguments.data, name, value)
                return float(np.mean(pool.map(each, indices, chunksize=8)))

            tell(name, score)


if __name__ == "__main__":
    main()
