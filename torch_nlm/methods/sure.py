"""Stein's unbiased risk estimate, and choosing a filter by it (Van De Ville and Kocher, 2011)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch, Region
from ..core.filter import Filter, Fit, OutputAndSlope, widest_reach
from ..core.tiling import accumulate, tiled
from ..noise import quiet
from ..ops import is_transformed
from .bank import estimates_inside, fit_bank
from .nlm_settings import NLMSettings, fit_nlm
from .pca import BasisCache

# Pixels without noise have just enough weight to decide where there are no others.
_QUIET_WEIGHT = 1e-3


def total_risk(batch: ImageBatch, estimate: OutputAndSlope) -> Tensor:
    """Equation 6, summed: per image, the estimated squared error in the batch's units."""
    error = (batch.image - estimate.output).square()
    return batch.total(torch.addcmul(error, batch.sigma.square(), 2 * estimate.slope - 1))


def reported_risk(batch: ImageBatch, estimate: OutputAndSlope) -> Tensor:
    """`total_risk`, with no noise assumed in the pixels that carry none."""
    sigma = tiled(lambda tile: [quiet.carries_noise(tile)], batch, quiet.with_reach((0, 0, 0)))[0]
    return total_risk(replace(batch, sigma=batch.sigma * sigma), estimate)


@dataclass(kw_only=True)
class ChoiceFilter(Filter):
    """Gives each image the output of its own choice among the `winners`."""

    winners: dict[int, Filter]
    parameters: Sequence[Tensor]

    def run(self, batch: ImageBatch) -> list[Tensor]:
        return [self._select(batch, [winner.run(batch)[0] for winner in self.winners.values()])]

    def run_with_slopes(self, batch: ImageBatch) -> list[OutputAndSlope]:
        found = [winner.run_with_slopes(batch)[0] for winner in self.winners.values()]
        output = self._select(batch, [each.output for each in found])
        return [OutputAndSlope(output, self._select(batch, [each.slope for each in found]))]

    def _select(self, batch: ImageBatch, values: list[Tensor]) -> Tensor:
        choice = batch.local_images(self.choices["choice"])
        chosen = _each_images_own(choice, dict(zip(self.winners, values, strict=True)))
        # The losers get a gradient too, of zero, as DistributedDataParallel requires.
        learnt = [each for each in self.parameters if each.requires_grad]
        return sum([each.flatten()[:0].sum().to(chosen) for each in learnt], chosen)


def fit_choice(
    batch: ImageBatch, candidates: Sequence[Fit], parameters: Sequence[Tensor]
) -> ChoiceFilter:
    """For each image, the candidate with the lowest SURE. `parameters` are all the candidates'."""
    cache: BasisCache = {}
    bank = fit_bank(batch, candidates, cache)
    wide = ops.widest_type(batch.image.device)
    risks = batch.image.new_empty(batch.image.shape[0], len(candidates), dtype=wide)
    for fitted, places in bank.passes:
        risks[:, places] = _risks(batch, fitted)
    choice = risks.nan_to_num(torch.inf).argmin(1)

    by_first_place = {places[0]: fitted for fitted, places in bank.passes}
    winners: dict[int, Filter] = {}
    # Under vmap it can't be known which have won.
    for index in range(len(candidates)) if is_transformed() else choice.unique().tolist():
        candidate = candidates[index]
        if isinstance(candidate, NLMSettings):  # without the others that shared its pass
            winners[index] = fit_nlm(batch, [candidate], cache)
        else:
            winners[index] = by_first_place[index]
    choices = {**_common_choices(choice, winners), "choice": choice}
    return ChoiceFilter(
        winners=winners,
        parameters=parameters,
        reach=widest_reach(winners.values()),
        choices=choices,
    )


def _risks(batch: ImageBatch, fitted: Filter) -> Tensor:
    """(B, outputs)."""
    if fitted.slope is not None:
        counted = quiet.counted(batch, _QUIET_WEIGHT)
        return total_risk(counted, fitted.apply_with_slopes(batch)).detach()[:, None]

    def measure(part: ImageBatch, inner: Region) -> list[Tensor]:
        estimates = estimates_inside(fitted, part, inner)
        counted = quiet.counted(part, _QUIET_WEIGHT).crop(inner)
        return [torch.stack([total_risk(counted, each) for each in estimates], 1)]

    return accumulate(measure, batch, quiet.with_reach(fitted.reach))[0]


def _each_images_own(choice: Tensor, values: dict[int, Tensor]) -> Tensor:
    merged = next(iter(values.values()))
    for index, value in values.items():
        is_chosen = choice.view(-1, *[1] * (value.ndim - 1)) == index
        merged = torch.where(is_chosen, value, merged)
    return merged


def _common_choices(choice: Tensor, winners: dict[int, Filter]) -> dict[str, Tensor]:
    """Each image's winner's choices, for those that all winners report in like shapes."""
    merged = {}
    for name in set.intersection(*(set(winner.choices) for winner in winners.values())):
        values = {index: winner.choices[name] for index, winner in winners.items()}
        if name != "weights" or len({value.shape for value in values.values()}) == 1:
            merged[name] = _each_images_own(choice, values)
    return merged
