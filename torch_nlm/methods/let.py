"""The linear expansion of filters with the lowest SURE (Van De Ville and Kocher, 2011)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch, Region
from ..core.filter import Filter, Fit, OutputAndSlope
from ..core.probe import within_noise
from ..core.tiling import accumulate, fits_at_once
from ..noise import quiet
from .bank import Bank, estimates_inside, fit_bank

# A ridge of this fraction of the Gram matrix's diagonal settles duplicate members.
_RIDGE = 1e-9
# A prior around the members' mean weighs this many noise variances in a tiny image, and fades
# beyond that many values.
_PRIOR, _PRIOR_VALUES = 10, 200


def expansion(base: Tensor, members: list[Tensor], weights: Tensor) -> Tensor:
    """Equation 13, with (B, members) weights. `base` takes the rest of a total of one."""
    total = base
    for m, member in enumerate(members):
        total = torch.addcmul(total, weights[:, m].view(-1, 1, 1, 1, 1), member - base)
    return total


class NormalEquations(NamedTuple):
    """Per image, gram @ weights = target; and the energy of the noise in its number of values."""

    gram: Tensor
    target: Tensor
    noise: Tensor
    values: Tensor


def normal_equations(batch: ImageBatch, estimates: list[OutputAndSlope]) -> NormalEquations:
    """Equation 16, for the members' steps away from the input."""
    steps = torch.stack([each.output.detach() for each in estimates], 1)
    steps = steps.sub_(batch.image.detach()[:, None])
    if batch.valid is not None:
        steps = steps * batch.valid[:, None]
    steps = ops.in_float64(steps.flatten(2))
    variance = batch.sigma.detach().square()
    removed = [
        torch.addcmul(variance, variance, each.slope.detach(), value=-1) for each in estimates
    ]
    target = torch.stack([batch.total(noise) for noise in removed], 1)
    sums = (target, batch.total(variance), batch.count())
    return NormalEquations(steps @ steps.mT, *map(ops.in_float64, sums))


def solve(equations: NormalEquations, *, include_input: bool) -> Tensor:
    """The members' weights, (B, M). They and the input's add up to one, so shifts pass through."""
    gram, target, noise, count = equations
    diagonal = gram.diagonal(dim1=-2, dim2=-1).mean(-1)
    prior_strength = noise / count * (_PRIOR * _PRIOR_VALUES / (_PRIOR_VALUES + count))
    ridge = (_RIDGE * diagonal + prior_strength + 1e-100)[:, None]
    system = gram + torch.diag_embed(ridge.expand_as(target))
    ones = torch.ones_like(target)
    right_sides = torch.stack([target, ridge / gram.shape[-1] * ones, ones], -1)
    # The Gram matrix was summed in float64, so the ridge leaves it definite.
    inverse, _ = ops.inverse_of_definite(system)
    fitted, prior, spread = (inverse @ right_sides).unbind(-1)
    weights = within_noise(fitted, target, noise) + prior
    if include_input:
        return weights
    missing = 1 - weights.sum(-1)
    return weights + spread * (missing / spread.sum(-1))[:, None]


@dataclass(kw_only=True)
class LETFilter(Filter):
    """A bank's outputs, mixed by each image's weights."""

    bank: Bank
    weights: Tensor

    def run(self, batch: ImageBatch) -> list[Tensor]:
        return [expansion(batch.image, self.bank.run(batch), batch.local_images(self.weights))]

    def run_with_slopes(self, batch: ImageBatch) -> list[OutputAndSlope]:
        return [_mixed(batch, self.bank.run_with_slopes(batch), self.weights)]


def fit_let(batch: ImageBatch, members: Sequence[Fit], *, include_input: bool) -> LETFilter:
    bank = fit_bank(batch, members, {})

    def measure(part: ImageBatch, inner: Region) -> list[Tensor]:
        counted = quiet.counted(part).crop(inner)
        return list(normal_equations(counted, estimates_inside(bank, part, inner)))

    estimates = bank.run_with_slopes(batch) if fits_at_once(batch) else None
    if estimates is None:
        equations = NormalEquations(*accumulate(measure, batch, quiet.with_reach(bank.reach)))
    else:
        equations = normal_equations(quiet.counted(batch), estimates)
    weights = reported = solve(equations, include_input=include_input)
    if include_input:
        reported = torch.cat([weights, 1 - weights.sum(-1, keepdim=True)], -1)
    reported = reported.to(ops.widest_type(batch.image.device)).to(batch.image.device)
    weights = weights.to(batch.image)
    fitted = LETFilter(bank=bank, weights=weights, reach=bank.reach, choices={"weights": reported})
    if estimates is not None:
        fitted.output, fitted.slope = _mixed(batch, estimates, weights)
    return fitted


def _mixed(batch: ImageBatch, estimates: list[OutputAndSlope], weights: Tensor) -> OutputAndSlope:
    weights = batch.local_images(weights)
    output = expansion(batch.image, [each.output for each in estimates], weights)
    slope = expansion(batch.image.new_ones(()), [each.slope for each in estimates], weights)
    return OutputAndSlope(output, slope)
