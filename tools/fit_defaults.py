"""Fit torch_nlm/defaults.json on a folder of clean grey PNGs and scikit-image's samples.

python tools/fit_defaults.py DATA/train [strength single pnd levels]
"""

import argparse
import json
import math
import random
from pathlib import Path

import torch
import training_data

import torch_nlm as nlm
from torch_nlm.core.choices import QUALITIES
from torch_nlm.core.inputs import prepare
from torch_nlm.methods.rotation import fit_rotation
from torch_nlm.methods.smoothing import strength_terms
from torch_nlm.pipeline import sure_weights
from torch_nlm.pipeline.blending import CLASSES
from torch_nlm.pipeline.designs import DESIGNS
from torch_nlm.pipeline.expansion import Expansion, fit_first_basis

TARGET = Path(__file__).resolve().parent.parent / "torch_nlm/defaults.json"
SIGMAS, LEVEL_SIGMAS = (10, 25, 50), (5, 15, 25, 50)
CENTERS = {"one": "one", "other": "stein", "james-stein": nlm.LJSCenterWeight()}
PND_DIMENSIONS = {5: (3, 6, 10, 25), 9: (6, 10, 20, 81)}


def slope(module, images):
    return nlm.fit_h_rule(module, [images], SIGMAS, intercept=False).slope


def fit_strength(folder):
    """Per family of centre weights, regress the best strength over random settings."""
    grey = training_data.grey(folder, every=5)[..., 32:128, 32:128]
    colour = training_data.colour()[::2, :, 32:128, 32:128]
    volumes = training_data.volumes(2, 28)
    fitted = {}
    for family, center in CENTERS.items():
        draw, rows, targets = random.Random(0).choice, [], []
        for images in [grey, grey, colour] * 16 + [volumes] * 6:
            dims, channels = images.ndim - 2, images.shape[1]
            patch = draw([3, 5, 7, 7, 9] if dims == 2 else [3, 5])
            search = draw([5, 11, 15, 21, 21, 31] if dims == 2 else [5, 7, 9])
            length, aggregate = channels * patch**dims, draw([1, 1, 1, 3, patch])
            dimension = min(draw([4, 6, 10, 16, length, length, length]), length)
            options = {
                "center": center,
                "spatial_dims": dims,
                "aggregation": "patch",
                "aggregation_size": aggregate,
            }
            module = nlm.NLM(patch, search, **options)
            if dimension < length:
                module = nlm.PCANLM(patch, search, dimension, **options)
            rows.append(strength_terms(dimension, length, search**dims, aggregate**dims, channels))
            targets.append([math.log(slope(module, images))])
        terms, best = torch.tensor(rows).double(), torch.tensor(targets).double()
        solution = torch.linalg.lstsq(terms, best).solution
        print(f"{family}: off the best strength by {float((terms @ solution - best).std()):.0%}")
        fitted[family] = solution.flatten().tolist()
    return fitted


def fit_single(folder):
    images = training_data.grey(folder, every=8)
    return {name: slope(nlm.SVDNLM(selection=name), images) for name in ("svd", "mean-gradient")}


def pnd_row(patch, dimension, images):
    """A row of Tasdizen's Table I, in his notation."""
    whole = dimension == patch**2
    module = nlm.NLM(patch, 21) if whole else nlm.PCANLM(patch, 21, dimension)
    rule = nlm.fit_h_rule(module, images, SIGMAS)
    return [dimension, rule.slope * math.sqrt(dimension), rule.intercept * math.sqrt(dimension)]


def fit_pnd(folder):
    images = training_data.grey(folder, every=2)
    return {
        str(patch): [pnd_row(patch, d, images) for d in ds] for patch, ds in PND_DIMENSIONS.items()
    }


def fit_levels(folder):
    """The weights with the highest mean PSNR, per level and role of channel."""
    sets = (training_data.grey(folder), training_data.colour(), training_data.volumes())
    cases = [Case(clean, sigma) for clean in sets for sigma in LEVEL_SIGMAS]
    fitted = {}
    for quality in QUALITIES:  # each starts from the one before
        by_role = {}
        for case in cases:
            for role, sums in zip(case.roles, case.normal_equations(quality), strict=True):
                by_role.setdefault(role, []).append(sums)
        found = {role: pooled_weights(sums) for role, sums in by_role.items()}
        for case in cases:
            case.settle(torch.stack([found[role] for role in case.roles]))
        fitted |= {f"{quality} {role}": table.tolist() for role, table in found.items()}
    return fitted


def pooled_weights(sums):
    """Each image counts by the inverse of its error, as it does in a mean of PSNRs."""
    gram, target, energy = (torch.cat(part) for part in zip(*sums, strict=True))
    identity = torch.eye(gram.shape[-1])
    explained = (torch.linalg.solve(gram + identity, target) * target).sum(-1)
    importance = 1 / (energy - explained)
    gram, target = (
        (importance[:, None, None] * gram).mean(0),
        (importance[:, None] * target).mean(0),
    )
    return torch.linalg.solve(gram + 1e-3 * identity, target).view(len(CLASSES), -1)


class Case:
    """A set of clean images under one sigma, in decorrelated channels."""

    def __init__(self, clean, sigma):
        frame = prepare(training_data.with_noise(clean, sigma), clean.ndim - 2)
        frame = frame.with_sigma(frame.level("sigma", sigma))
        truth = frame.with_image(frame.companion("clean", clean))
        channels = clean.shape[1]
        if channels > 1:
            rotation = fit_rotation(frame)
            frame, truth = rotation.apply(frame), rotation.apply(truth)
        self.frame, self.truth, self.output = frame, truth.image, None
        self.roles = [sure_weights.role(frame.dims, channels, c) for c in range(channels)]

    def normal_equations(self, quality):
        """Per channel, against the clean images, in units of sigma."""
        frame = self.frame
        basis = fit_first_basis(frame, DESIGNS["fast", frame.dims])
        expand = Expansion(DESIGNS[quality, frame.dims], frame.dims, basis, include_input=True)
        self.terms = expand.terms(frame, self.output)
        steps, classes = self.terms.steps_and_classes()
        steps, error = steps / frame.sigma[..., None], (self.truth - frame.image) / frame.sigma
        gram = sure_weights.gram_matrix(steps, classes)
        target = sure_weights.inner_products(classes * error[:, :, None], steps).flatten(2)
        energy = error.square().flatten(2).sum(-1).double()
        return zip(gram.unbind(1), target.unbind(1), energy.unbind(1), strict=True)

    def settle(self, table):
        self.output = self.terms.combined(table[None])


def main():
    parts = {"strength": fit_strength, "single": fit_single, "pnd": fit_pnd, "levels": fit_levels}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    for name in arguments.parts:
        fitted = parts[name](arguments.folder)
        defaults = json.loads(TARGET.read_text(encoding="utf-8"))
        defaults[name] = json.loads(
            json.dumps(fitted), parse_float=lambda text: round(float(text), 4)
        )
        sections = [
            f' "{section}": {{\n'
            + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in rows.items())
            + "\n }"
            for section, rows in defaults.items()
        ]
        TARGET.write_text("{\n" + ",\n".join(sections) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
