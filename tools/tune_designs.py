"""Search for the sizes of the group filter's and the polish's passes on pictures.

    python tools/tune_designs.py DATA/train

It scores the mean PSNR of the training pictures and some simulated scenes, less a price for the
work, with the level's weights fitted anew for each trial. It prints what it finds, and what that
changes on each kind of scene. After a change to auto/designs.py, run `fit_defaults.py DATA levels`.
"""

import argparse
import functools
from unittest import mock

import numpy as np
import torch
import training_data
from fit_defaults import Case, pooled_weights
from simulator import scenes

from torch_nlm import ops
from torch_nlm.auto.designs import DESIGNS
from torch_nlm.backends.contract import NO_MATCH

SIGMAS, SCENES, OF_EACH_SCENE = (12, 35), ("text", "drawing", "cells", "texture"), 3
# In dB for a thousand operations on each of an image's values. They set each level's time.
PRICES = {"balanced": 0.02, "best": 0.0014}
LEAST_GAIN = 0.002
# The sizes that are tried. Windows of candidates fill whole vectors.
CHOICES = {
    "patch": range(2, 17),
    "search": range(7, 64, 8),
    "group": range(8, 65, 4),
    "stride": range(2, 17),
    "flat": [0.0, 0.01, 0.03, 0.1, 0.3, 1.0],
}
POLISH_CHOICES = {
    "search": range(3, 13, 2),
    "spacing": range(1, 11),
    "strength": [0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.8, 1.1, 1.5, 2.0],
}
# In multiply-adds of the filter, by the kernels' times under AVX2: comparing one value of a patch,
# ranking a candidate, moving a value into a group and back, and a pixel of a polish's window.
COMPARING, RANKING, MOVING, POLISHING = 1.2, 40, 65, 10


def operations(passes, shares, polish, channels):
    """For each of an image's values. `shares` are of each pass's groups that aren't empty."""
    total = POLISHING * sum(each.search**2 for each in polish)
    for (patch, search, group, stride, _), share in zip(passes, shares, strict=True):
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
        self.channels, rng = photographs.shape[1], np.random.default_rng(0)
        kinds = [name for name in SCENES for _ in range(OF_EACH_SCENE)]
        drawn = [
            scenes.render(name, rng, training_data.SIDE, None, self.channels) for name in kinds
        ]
        clean = torch.cat([photographs, 255 * torch.tensor(np.stack(drawn)).movedim(3, 1)])
        self.kinds = np.array(["photograph"] * len(photographs) + kinds)
        self.cases = [Case(clean, sigma) for sigma in SIGMAS]
        self.settle("fast", DESIGNS["fast", 2])

    def outputs(self, quality, design):
        DESIGNS[quality, 2] = design
        roles, fitted_on = self.cases[0].roles, torch.tensor(self.kinds == "photograph")
        by_role = {role: [] for role in roles}
        for case in self.cases:
            for role, sums in zip(roles, case.normal_equations(quality), strict=True):
                by_role[role].append([each[fitted_on] for each in sums])
        weights = torch.stack([pooled_weights(by_role[role]) for role in roles])
        return [case.terms.combined(weights[None]) for case in self.cases]

    def settle(self, quality, design):
        for case, output in zip(self.cases, self.outputs(quality, design), strict=True):
            case.output = output

    @functools.cache  # noqa: B019
    def tried(self, quality, design):
        """Each picture's PSNR, but for a constant; and the work."""
        shares, match = [], ops.match_patches

        def counting(*arguments, **options):
            matches = match(*arguments, **options)
            shares.append((matches[self.kinds == "photograph"] != NO_MATCH).float().mean())
            return matches

        with mock.patch.object(ops, "match_patches", counting):
            pairs = zip(self.cases, self.outputs(quality, design), strict=True)
        errors = [(output - case.truth).square().mean((1, 2, 3, 4)) for case, output in pairs]
        by_pass = np.reshape(shares, (len(self.cases), -1)).mean(0)
        work = operations(design.passes(self.channels), by_pass, design.polish, self.channels)
        return (-10 * torch.stack(errors).log10().mean(0)).numpy(), work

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
    grey = training_data.grey(folder, every=3), {"groups": CHOICES, "polish": POLISH_CHOICES}
    for photographs, fields in (grey, (training_data.colour(), {"groups_of_several": CHOICES})):
        trials = Trials(photographs)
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
