"""`denoise`, told nothing, against the best sigma set by hand, on simulated noise of many kinds.

The scenes are not those that the estimator was fitted on. A full run takes about half an hour of
one core; --keep stores the hand-set results, which don't depend on the estimator.
"""

import argparse
import json
import math
import multiprocessing
import sys
from pathlib import Path

import numpy as np
import torch
from common import best_blur, best_hand_set, psnr, table

import torch_nlm as nlm

sys.path.append(str(Path(__file__).resolve().parent.parent / "tools"))
import simulator

SIDES = (64, 96, 128, 160, 192)
SEEDS = {"report": 1, "tune": 2}
CLEAN_PSNR, NEAR_BEST, HARMS, NEAR_TRUTH = 38, 1.0, (0.5, 1.0), 1.5
HIGHEST_PSNR = 99.0
# The cases of each set of kinds start at a multiple of this index.
SETS, PER_SET = ("common", "special", "wide", "volumes"), 10**6
VOLUME_SIZES, NEAR_BLUR = ((8, 36, 36), (24, 40, 40), (16, 64, 64)), 0.5
# A region's light may change by this share. Darker regions count as of so many grey levels.
LIGHT_CHANGE, DARKEST = 0.05, 8.0


def draw(data, split, index):
    """A case, and the PSNR of a picture outside its blemish."""
    photographs = simulator.Photographs(data, split)
    seed, name = (SEEDS[split], index), SETS[index // PER_SET]
    if name == "volumes":
        case = simulator.simulate_volume(seed, VOLUME_SIZES[index % len(VOLUME_SIZES)], photographs)
    else:
        among = getattr(simulator, f"{name.upper()}_KINDS")
        case = simulator.simulate(seed, SIDES[index % len(SIDES)], photographs, among=among)

    def score(x):
        output, clean = ((each / case.grey_level)[:, case.scored] for each in (x, case.clean))
        return min(psnr(output, clean), HIGHEST_PSNR)

    return case, score


def light_change(case, output):
    """In the darkest or the brightest quarter, by the means of 31x31 pixels: how far the total lies
    outside the span from the input's to the truth's, as a share of the truth's."""
    planes = [(x / case.grey_level).mean(0)[case.scored] for x in (output, case.noisy, case.clean)]
    around = torch.nn.functional.avg_pool2d(case.clean.mean(0)[None], 31, 1, 15, False, False)
    quarters = around[0, case.scored].argsort().chunk(4)
    changes = []
    for region in (quarters[0], quarters[-1]):
        result, noisy, clean = (float(plane[region].mean()) for plane in planes)
        outside = max(result - max(noisy, clean), min(noisy, clean) - result, 0)
        changes.append(outside / max(abs(clean), DARKEST))
    return max(changes)


def by_hand(case, score, quality):
    # Between the noise's deviation and that of white noise as strong over four pixels.
    start = math.sqrt(case.noise.std() * 2 * torch.avg_pool1d(case.noise.flatten(0, -2), 4).std())
    return best_hand_set(case.noisy, score, start, quality)


def run_case(job):
    data, split, quality, index, hand_set = job
    case, score = draw(data, split, index)
    result = nlm.Denoise(quality, spatial_dims=case.noisy.ndim - 1).analyze(case.noisy)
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
        "blur": best_blur(case.noisy, score),
        "estimated": min(float(result.psnr(255)) + 10 * math.log10(scored), HIGHEST_PSNR),
        "light": light_change(case, result.output),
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
        share(case["output"] >= case["blur"] - NEAR_BLUR for case in cases),
        float(np.median(gains)),
        min(gains),
        share(case["light"] <= LIGHT_CHANGE for case in cases),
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
    header += [
        "Within 1 dB",
        "Within 0.5 dB of the best blur",
        "Median gain",
        "Least gain",
        "Light kept",
    ]
    header += ["PSNR estimated to 1.5 dB", "Doubtful"]
    groups = [*by("kind", noisy), *by("blemish", noisy), ("all", noisy)]
    table(header, [noisy_row(*group) for group in groups])
    for harm in HARMS:
        harmed = sum(case["output"] < case["input"] - harm for case in noisy)
        print(f"{harmed} noisy pictures lose over {harm} dB to their input.\n")
    for name, wanted in (("fall short by over 1 dB", True), ("don't", False)):
        some = [c for c in noisy if (c["output"] < c["hand_set"] - NEAR_BEST) == wanted]
        print(f"Doubtful: {share(case['doubtful'] for case in some)} of those that {name}.\n")
    if not clean:
        return
    header = ["PSNR of clean pictures", "Cases", "Median", "5th percentile", "Worst", "Above 38 dB"]
    table(header, [clean_row(*group) for group in [*by("scene", clean), ("all", clean)]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of image sets; see docs/benchmarks.md")
    parser.add_argument("--cases", type=int, default=2000)
    parser.add_argument("--split", choices=SEEDS, default="report", help="tune on 'tune' only")
    parser.add_argument("--kinds", choices=SETS, default="common")
    parser.add_argument("--quality", default="balanced")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--keep", type=Path, help="a JSON file of results, read and then written")
    arguments = parser.parse_args()
    keep = arguments.keep
    known = dict(enumerate(json.loads(keep.read_text()))) if keep and keep.exists() else {}
    settings = (arguments.data, arguments.split, arguments.quality)
    first = PER_SET * SETS.index(arguments.kinds)
    jobs = [
        (*settings, first + i, known.get(i, {}).get("hand_set")) for i in range(arguments.cases)
    ]
    context = multiprocessing.get_context("spawn")
    with context.Pool(arguments.processes, torch.set_num_threads, [1]) as pool:
        cases = pool.map(run_case, jobs, chunksize=4)
    if keep:
        keep.write_text(json.dumps(list((known | dict(enumerate(cases))).values())))
    report(cases)


if __name__ == "__main__":
    main()
