"""Many filters on one frame: combining them by SURE, or picking one."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from ..backends.contract import MAX_MEMBERS
from . import sure
from .frame import Frame, Region
from .plan import Estimate, Plan, widest_reach
from .recipe import Planner, Recipe

# A recipe, which may share work with others, or a function that makes any other plan.
Ingredient = Recipe | Callable[[Frame], Plan]
_T = TypeVar("_T")


class Bank:
    """Filters in the order given. Recipes that compare the same patches share one pass."""

    def __init__(
        self, frame: Frame, ingredients: Sequence[Ingredient], planner: Planner | None = None
    ) -> None:
        self.planner = planner or Planner(frame)
        self.size = len(ingredients)
        self.groups: list[tuple[Plan, list[int]]] = []
        shared: dict[Hashable, list[tuple[int, Recipe]]] = {}
        for index, item in enumerate(ingredients):
            if isinstance(item, Recipe):
                key = item.sharing_key(frame)
                shared.setdefault(index if key is None else key, []).append((index, item))
            else:
                self.groups.append((item(frame), [index]))
        for alike in shared.values():
            if len(alike) > MAX_MEMBERS:
                alike.sort(key=lambda entry: entry[1].search)
            for lo in range(0, len(alike), MAX_MEMBERS):
                run = alike[lo : lo + MAX_MEMBERS]
                plan = self.planner.plan([recipe for _, recipe in run])
                self.groups.append((plan, [index for index, _ in run]))
        self.reach = widest_reach([plan for plan, _ in self.groups])

    def run(self, frame: Frame) -> list[Tensor]:
        return self._in_order([plan.run(frame) for plan, _ in self.groups])

    def estimates(self, frame: Frame) -> list[Estimate]:
        return self._in_order([plan.estimates(frame) for plan, _ in self.groups])

    def _in_order(self, results: list[list[_T]]) -> list[_T]:
        found = {}
        for (_, indices), values in zip(self.groups, results, strict=True):
            found.update(dict(zip(indices, values, strict=True)))
        return [found[index] for index in range(self.size)]


def combine(frame: Frame, bank: Bank, *, include_input: bool) -> Plan:
    """The linear expansion with the lowest SURE (Van De Ville's 13)."""

    def measure(part: Frame, inner: Region) -> list[Tensor]:
        return list(sure.normal_equations(*_inside(part, bank.estimates(part), inner)))

    estimates = bank.estimates(frame) if sure.fits_at_once(frame) else None
    if estimates is not None:
        equations = sure.normal_equations(frame, estimates)
    else:
        equations = sure.NormalEquations(*sure.accumulate(frame, bank.reach, measure))
    weights = sure.let_weights(equations, include_input=include_input)
    factors = weights.to(frame.image.dtype).view(*weights.shape, 1, 1, 1)

    def mix(part: Frame, base: Tensor, members: list[Tensor]) -> Tensor:
        total = base
        for m, member in enumerate(members):
            total = torch.addcmul(total, part.local(factors[:, m : m + 1]), member - base)
        return total

    def mixed(part: Frame, found: list[Estimate]) -> Estimate:
        slope = mix(part, part.image.new_ones(()), [e.slope for e in found])
        return Estimate(mix(part, part.image, [e.output for e in found]), slope)

    if include_input:
        weights = torch.cat([weights, 1 - weights.sum(-1, keepdim=True)], -1)
    return Plan(
        lambda part: [mix(part, part.image, bank.run(part))],
        bank.reach,
        lambda part: [mixed(part, bank.estimates(part))],
        {"weights": weights},
        *([] if estimates is None else mixed(frame, estimates)),
    )


def pick(frame: Frame, ingredients: Sequence[Ingredient]) -> Plan:
    """For each image, the filter with the lowest SURE."""
    bank = Bank(frame, ingredients)
    risks = frame.image.new_empty(frame.image.shape[0], bank.size, dtype=torch.float64)
    made = {}
    for plan, indices in bank.groups:
        made[indices[0]] = plan
        if plan.known_slope is not None:
            risks[:, indices[0]] = sure.total_risk(frame, plan.estimate(frame)).detach()
            continue
        risks[:, indices] = sure.accumulate(frame, plan.reach, partial(_risks, plan))[0]
    choice = risks.nan_to_num(torch.inf).argmin(1)
    winners = {}
    for index in choice.unique().tolist():
        item = ingredients[index]
        winners[index] = bank.planner.plan([item]) if isinstance(item, Recipe) else made[index]

    def select(part: Frame, value: Callable[[Plan], list[Tensor]]) -> list[Tensor]:
        here, merged = part.local(choice.view(-1, 1, 1, 1, 1)), None
        for index, plan in winners.items():
            values = value(plan)
            merged = [
                torch.where(here == index, *pair)
                for pair in zip(values, merged or values, strict=True)
            ]
        assert merged is not None
        return merged

    return Plan(
        lambda part: select(part, lambda plan: plan.run(part)),
        widest_reach(list(winners.values())),
        lambda part: [Estimate(*select(part, lambda plan: list(plan.estimates(part)[0])))],
        {**_common_choices(choice, winners), "choice": choice},
    )


def _inside(part: Frame, found: list[Estimate], inner: Region) -> tuple[Frame, list[Estimate]]:
    return part.crop(inner), [Estimate(e.output[inner], e.slope[inner]) for e in found]


def _risks(plan: Plan, part: Frame, inner: Region) -> list[Tensor]:
    part, found = _inside(part, plan.estimates(part), inner)
    return [torch.stack([sure.total_risk(part, estimate) for estimate in found], 1)]


def _common_choices(choice: Tensor, winners: dict[int, Plan]) -> dict[str, Tensor]:
    """Each image's winner's choices, for those that all winners report in like shapes."""
    merged = {}
    for name in set.intersection(*(set(plan.chosen) for plan in winners.values())):
        values = [plan.chosen[name] for plan in winners.values()]
        if name == "weights" and len({value.shape for value in values}) > 1:
            continue
        merged[name] = values[0]
        for index, value in zip(winners, values, strict=True):
            here = choice.view(-1, *[1] * (value.ndim - 1)) == index
            merged[name] = torch.where(here, value, merged[name])
    return merged
