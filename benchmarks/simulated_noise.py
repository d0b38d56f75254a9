"""`denoise`, told nothing, against the best sigma set by hand, on simulated noise of many kinds.

The scenes are not those that the estimator was fitted on. A full run takes about half an hour of
one core; --keep stores the hand-set results, which don't depend on the estimator.
"""

import argparse
import json
import math
import multiprocessing
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from common import best_hand_set, psnr, table

import torch_nlm as nlm

sys.path.append(str(Path(__file__).resolve().parent.parent / "tools"))
import simulator

SIDES = (64, 96, 128, 160, 192)
SEEDS = {"report": 1, "tune": 2}
CLEAN_PSNR, NEAR_BEST, HARM, NEAR_TRUTH = 38, 1.0, 0.5, 1.5
HIGHEST_PSNR = 99.0


def draw(data, split, index):
    """A case, and the PSNR of a picture outside its blemish."""
    photographs = simulator.Photographs(data, split)
    case = simulator.simulate((SEEDS[split], index), SIDES[index % len(SIDES)], photographs)

    def score(x):
        return min(psnr(x[:, case.scored], case.clean[:, case.scored]), HIGHEST_PSNR)

    return case, score


def by_hand(case, score, quality):
    # Between the noise's deviation and that of white noise as strong over four pixels.
    start = math.sqrt(case.noise.std() * 2 * torch.avg_pool1d(case.noise, 4).std())
    return best_hand_set(case.noisy, score, start, quality)


def run_case(job):
    data, split, quality, index, hand_set = job
    warnings.filterwarnings("ignore", "rounding the result")
    case, score = draw(data, split, index)
    result = nlm.Denoise(quality).analyze(case.noisy)
    if hand_set is None and case.kind != "clean":
        hand_set = by_hand(case, score, quality)
    # The estimate is of the whole picture, in which a blemish has no error.
    scored = float(case.scored.float().mean())
    return {
        "kind": case.kind,
        "scene": case.scene,
        "blemish": case.blemish,
        "input": score(case.noisy),
        "output": score(result.output),
        "hand_set": hand_set,
        "estimated": min(float(result.psnr(255)) + 10 * math.log10(scored), HIGHEST_PSNR),
        "doubtful": result.noise[0].doubtful,
    }


def share(flags):
    return f"{np.mean(list(flags)):.1%}"


def noisy_row(name, cases):
    behind = [case["output"] - case["hand_set"] for case in cases]
    gains = [case["output"] - case["input"] for case in cases]
    return [
        name,
        len(cases),
        *np.percentile(behind, [50, 5, 0]).tolist(),
        share(each >= -NEAR_BEST for each in behind),
        min(gains),
        share(abs(case["estimated"] - case["output"]) <= NEAR_TRUTH for case in cases),
        share(case["doubtful"] for case in cases),
    ]


def clean_row(name, cases):
    scores = [case["output"] for case in cases]
    above = share(score > CLEAN_PSNR for score in scores)
    return [name, len(cases), *np.percentile(scores, [50, 5, 0]).tolist(), above]


def by(key, cases):
    names = sorted({case[key] for case in cases} - {None})
    return [(name, [case for case in cases if case[key] == name]) for name in names]


def report(cases):
    noisy = [case for case in cases if case["kind"] != "clean"]
    clean = [case for case in cases if case["kind"] == "clean"]
    header = ["dB over the best hand-set sigma", "Cases", "Median", "5th percentile", "Worst"]
    header += ["Within 1 dB", "Least gain", "PSNR estimated to 1.5 dB", "Doubtful"]
    groups = [*by("kind", noisy), *by("blemish", noisy), ("all", noisy)]
    table(header, [noisy_row(*group) for group in groups])
    harmed = sum(case["output"] < case["input"] - HARM for case in noisy)
    print(f"{harmed} noisy pictures lose over {HARM} dB to their input.\n")
    header = ["PSNR of clean pictures", "Cases", "Median", "5th percentile", "Worst", "Above 38 dB"]
    table(header, [clean_row(*group) for group in [*by("scene", clean), ("all", clean)]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of image sets; see docs/benchmarks.md")
    parser.add_argument("--cases", type=int, default=2000)
    parser.add_argument("--split", choices=SEEDS, default="report", help="tune on 'tune' only")
    parser.add_argument("--quality", default="balanced")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--keep", type=Path, help="a JSON file of results, read and then written")
    arguments = parser.parse_args()
    keep = arguments.keep
    known = dict(enumerate(json.loads(keep.read_text()))) if keep and keep.exists() else {}
    settings = (arguments.data, arguments.split, arguments.quality)
    jobs = [(*settings, i, known.get(i, {}).get("hand_set")) for i in range(arguments.cases)]
    context = multiprocessing.get_context("spawn")
    with context.Pool(arguments.processes, torch.set_num_threads, [1]) as pool:
        cases = pool.map(run_case, jobs, chunksize=4)
    if keep:
        keep.write_text(json.dumps(list((known | dict(enumerate(cases))).values())))
    report(cases)


if __name__ == "__main__":
    main()
