"""Search for the sizes of the group filter's and the range filter's passes on pictures.

    python tools/tune_designs.py DATA/train-colour

It scores the mean PSNR that `denoise` gives on training pictures and some simulated scenes, less a
price for the work, with the level's weights fitted anew for each trial. It prints what it finds,
and what that changes on each kind of scene. After a change to pipeline/designs.py, run
`fit_defaults.py DATA/train levels`.
"""

import argparse
import functools
from unittest import mock

import numpy as np
import torch
import training_data
from fit_defaults import Case, pooled_weights
from simulator import scenes

from torch_nlm import denoise, ops
from torch_nlm.backends.contract import NO_MATCH
from torch_nlm.pipeline import sure_weights
from torch_nlm.pipeline.designs import DESIGNS

SIGMAS, SCENES = (18, 45), ("text", "drawing", "cells", "texture")
# In dB for a thousand operations on each of an image's values. They set each level's time.
PRICES = {"balanced": 0.04, "best": 0.0014}
LEAST_GAIN = 0.002
# The sizes that are tried. Windows of candidates fill whole vectors.
CHOICES = {
    "patch": range(2, 17),
    "search": range(7, 64, 8),
    "group": range(8, 65, 4),
    "stride": range(2, 17),
    "flat": [0.0, 0.003, 0.01, 0.03, 0.1, 0.3],
    "overstated": [0.7, 1.0, 1.2, 1.4, 2.0, 2.8, 4.0],
}
RANGE_CHOICES = {
    "search": range(3, 13, 2),
    "spacing": range(1, 11),
    "strength": [0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.8, 1.1, 1.5, 2.0],
}
# In multiply-adds of the filter, by the kernels' times under AVX2: comparing one value of a patch,
# ranking a candidate, moving a value into a group and back, and a pixel of a range filter's window.
COMPARING, RANKING, MOVING, SMOOTHING = 1.2, 40, 65, 10


def operations(passes, shares, range_filters, channels):
    """For each of an image's values. `shares` are of each pass's groups that aren't empty."""
    total = SMOOTHING * sum(each.search**2 for each in range_filters)
    for (patch, search, group, stride, *_), share in zip(passes, shares, strict=True):
        length = channels * patch**2
        algebra = min(
            2.5 * group**2 * length + 1.2 * group**3, (1.5 * group + length / 6) * length**2
        )
        matching = (search + 1) ** 2 * (COMPARING * length + RANKING)
        per_group = matching + algebra + MOVING * group * length
        total += share * per_group / min(stride, patch) ** 2 / channels
    return total


class Trials:
    """Of one level after another, on pictures with one channel or with three."""

    def __init__(self, photographs):
        (self.channels, side), rng = photographs.shape[1:3], np.random.default_rng(0)
        drawn = [scenes.render(name, rng, side, None, self.channels) for name in SCENES]
        self.clean = torch.cat([photographs, 255 * torch.tensor(np.stack(drawn)).movedim(3, 1)])
        self.kinds = np.array(["photograph"] * len(photographs) + list(SCENES))
        self.cases, self.priors = [Case(self.clean, sigma) for sigma in SIGMAS], {}
        self.settle("fast", DESIGNS["fast", 2])

    def fit(self, quality, design):
        DESIGNS[quality, 2] = design
        roles, fitted_on = self.cases[0].roles, torch.tensor(self.kinds == "photograph")
        by_role = {role: [] for role in roles}
        for case in self.cases:
            for role, sums in zip(roles, case.normal_equations(quality), strict=True):
                by_role[role].append([each[fitted_on] for each in sums])
        self.priors[quality] = torch.stack([pooled_weights(by_role[role]) for role in roles])

    def settle(self, quality, design):
        self.fit(quality, design)
        for case in self.cases:
            case.settle(self.priors[quality])

    def psnrs(self, quality, sigma):
        """Of the whole call, whose later steps make up for some of what a design leaves."""
        shipped = sure_weights.prior

        def prior(frame, level):
            if frame.image.shape[1] != self.channels:  # unrelated ones are filtered alone
                return shipped(frame, level)
            return self.priors[level].expand(len(frame.image), -1, -1, -1)

        with mock.patch.object(sure_weights, "prior", prior):
            noisy = training_data.with_noise(self.clean, sigma)
            output = denoise(noisy, sigma=sigma, quality=quality)
        return -10 * (output - self.clean).square().mean((1, 2, 3)).log10()

    @functools.cache  # noqa: B019
    def tried(self, quality, design):
        """Each picture's PSNR, but for a constant; and the work at the first sigma."""
        shares, match = [], ops.match_patches

        def counting(*arguments, **options):
            matches = match(*arguments, **options)
            shares.append((matches[self.kinds == "photograph"] != NO_MATCH).float().mean().item())
            return matches

        with mock.patch.object(ops, "match_patches", counting):
            self.fit(quality, design)
        passes = design.groups if self.channels == 1 else design.groups_of_several
        work = operations(passes, shares[: len(passes)], design.range_filters, self.channels)
        return torch.stack([self.psnrs(quality, sigma) for sigma in SIGMAS]).mean(0).numpy(), work

    def score(self, quality, design):
        psnrs, work = self.tried(quality, design)
        return psnrs.mean() - PRICES[quality] * work / 1000


def stepped(design, field, place, name, values):
    """With one size of one pass at each of these values in turn."""
    passes = getattr(design, field)
    for value in values:
        changed = (*passes[:place], passes[place]._replace(**{name: value}), *passes[place + 1 :])
        yield design._replace(**{field: changed})


def climbed(score, design, fields):
    """Each size is stepped down and up in turn, and goes on while the score rises by enough."""
    sizes = [
        (field, place, name, list(values))
        for field, choices in fields.items()
        for name, values in reversed(choices.items())
        for place in range(len(getattr(design, field)))
    ]
    start = None
    while design != start:
        start = design
        for field, place, name, values in sizes:
            own = getattr(getattr(design, field)[place], name)
            for onward in ([v for v in values[::-1] if v < own], [v for v in values if v > own]):
                for candidate in stepped(design, field, place, name, onward):
                    if score(candidate) < score(design) + LEAST_GAIN:
                        break
                    design = candidate
    return design


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    folder = parser.parse_args().folder
    grey = {"groups": CHOICES, "range_filters": RANGE_CHOICES}
    for channels, fields in ((1, grey), (3, {"groups_of_several": CHOICES})):
        trials = Trials(training_data.large(folder, channels))
        for quality in PRICES:
            start = DESIGNS[quality, 2]
            found = climbed(functools.partial(trials.score, quality), start, fields)
            (after, work), (before, earlier_work) = (
                trials.tried(quality, each) for each in (found, start)
            )
            gains = after - before
            print(quality, *(f"{field}={getattr(found, field)}" for field in fields), sep="\n  ")
            print(f"  {work / earlier_work:.0%} of the work; in dB:", end="")
            print(
                *(f" {k} {gains[trials.kinds == k].mean():+.3f}" for k in ("photograph", *SCENES))
            )
            trials.settle(quality, found)


if __name__ == "__main__":
    main()
