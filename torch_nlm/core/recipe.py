"""The checked settings of one windowed filter, and the plan that they give on a frame."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from . import center as centers
from . import checks, pca, rules
from .call import Method
from .center import JamesStein
from .checks import Level, Size, Size3
from .frame import Frame, prepare
from .plan import Plan
from .rules import HRule
from .window import (
    POINT,
    Description,
    Member,
    WindowFilter,
    channel_gain,
    guided,
    has_closed_form,
    patch_taps,
    pooled,
    projected_patches,
    whole_patches,
)

Smoothing = Level | HRule | None


@dataclass(frozen=True)
class Recipe:
    """See `NLM` and `PCANLM`. Without `components` or `basis`, whole patches are compared.

    Attributes:
        describe: Alters the description of patches, given the frame.
        rule: Gives h from the frame and the dimension, in place of the default strength.
    """

    patch: Size3
    search: Size3
    h: Smoothing = None
    strength: Level | None = None
    center: str | JamesStein = "one"
    patch_weights: str = "uniform"
    aggregate: Size3 = POINT
    components: int | str | None = None
    basis: Tensor | None = None
    describe: Callable[[Frame, Description], Description] | None = None
    rule: Callable[[Frame, Tensor], Tensor] | None = None

    @property
    def needs_sigma(self) -> bool:
        blind_center = isinstance(self.center, str) and self.center != "stein"
        return self.h is None or isinstance(self.h, HRule) or not blind_center

    def sharing_key(self, frame: Frame) -> Hashable | None:
        """Equal for recipes that can share distances and a way of finding slopes."""
        special = (self.basis, self.describe, self.rule)
        levels = (self.h, self.strength)
        if any(s is not None for s in special) or any(
            isinstance(v, (Tensor, HRule)) for v in levels
        ):
            return None
        scales_channels = self.h is None and frame.noise.shape[1] > 1
        compared = (self.patch, self.patch_weights, self.components, scales_channels)
        return (*compared, self.aggregate, has_closed_form(self.center))


def check_smoothing(h: Smoothing, strength: Level | None) -> None:
    if h is not None and strength is not None:
        raise ValueError(f"give either h or strength, not both; got h={h} and strength={strength}")
    if strength is not None:
        checks.level("strength", strength)
    # A parameter may be pushed below zero while it is learnt; only its size counts.
    if h is not None and not isinstance(h, HRule) and not _is_learnt(h):
        checks.level("h", h)


def _is_learnt(value: Level) -> bool:
    return isinstance(value, torch.nn.Parameter)


def check_center(center: object) -> str | JamesStein:
    if isinstance(center, JamesStein) or (isinstance(center, str) and center in centers.NAMED):
        return center
    raise ValueError(
        f"center must be one of {', '.join(map(repr, centers.NAMED))}, "
        f"an LJSCenterWeight or a JSCenterWeight, got {center!r}"
    )


def checked(
    dims: int,
    patch_size: Size,
    search_size: Size,
    h: Smoothing,
    strength: Level | None,
    center: object,
    patch_weights: str,
    aggregation: str,
    aggregation_size: Size | None,
) -> Recipe:
    """A recipe from the arguments that all windowed filters take."""
    checks.choice("spatial_dims", dims, (2, 3))
    checks.choice("patch_weights", patch_weights, ("uniform", "gaussian"))
    checks.choice("aggregation", aggregation, ("pixel", "patch"))
    check_smoothing(h, strength)
    patch = checks.sides("patch_size", patch_size, dims)
    search = checks.sides("search_size", search_size, dims, checks.MAX_SEARCH)
    aggregate = patch if aggregation == "patch" else POINT
    if aggregation_size is not None:
        if aggregation != "patch":
            raise ValueError(f"aggregation_size needs aggregation='patch', got {aggregation!r}")
        aggregate = checks.sides("aggregation_size", aggregation_size, dims)
    return Recipe(patch, search, h, strength, check_center(center), patch_weights, aggregate)


def check_projection(components: int | str, basis: Tensor | None) -> None:
    if isinstance(components, str):
        checks.choice("components", components, ("auto",))
    else:
        checks.integer("components", components)
    if basis is not None:
        checks.tensor("basis", basis)
        if basis.ndim != 2 or not basis.is_floating_point() or not basis.numel():
            raise ValueError(
                "basis must be a float matrix of shape (d, channels * patch pixels), "
                f"got {basis.dtype} with shape {tuple(basis.shape)}"
            )


def given_h(frame: Frame, h: Smoothing, strength: Level | None) -> Tensor | None:
    """h in the frame's units, if the user has fixed it in one of the three ways."""
    if isinstance(h, HRule):
        return (h.slope * frame.noise + h.intercept / frame.unit).clamp_min(0)
    if h is not None:
        return frame.level("h", h.abs() if isinstance(h, Tensor) and _is_learnt(h) else h)
    if strength is None:
        return None
    if isinstance(strength, Tensor):
        return frame.level("strength", strength.abs()) * frame.unit * frame.noise
    return strength * frame.noise


class Projection(NamedTuple):
    """A basis as the ops take it, and the number of its rows that each image uses."""

    filters: Tensor
    components: Tensor


class Planner:
    """Turns recipes into plans on one frame, learning each patch size's basis only once."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self._bases: dict[tuple[Size3, bool], tuple[Tensor, Tensor]] = {}

    def plan(self, recipes: Sequence[Recipe]) -> Plan:
        """One plan for recipes with the same sharing key. It reports the first one's choices."""
        frame, first = self.frame, recipes[0]
        given = [given_h(frame, recipe.h, recipe.strength) for recipe in recipes]
        own_level = first.h is not None or isinstance(first.strength, Tensor)
        gain = channel_gain(given[0] if own_level and given[0] is not None else frame.noise)
        chosen, redundancy = {}, None
        if first.components is None and first.basis is None:
            description = whole_patches(frame, first.patch, first.patch_weights, gain)
        else:
            filters, chosen["components"] = self.projection(first, gain)
            dimension = chosen["components"].to(filters.dtype).view(-1, 1, 1, 1, 1)
            description = projected_patches(filters, dimension, gain)
            # Copies of a channel pile their noise into the leading components.
            redundancy = frame.repeats
        if first.describe is not None:
            description = first.describe(frame, description)

        members = []
        for recipe, h in zip(recipes, given, strict=True):
            if h is None:
                h = self._default_h(recipe, description.dimension)
            if redundancy is not None and recipe.h is None:
                h = h * redundancy.sqrt()
            members.append(Member(pooled(h), recipe.search, recipe.center))
            chosen.setdefault("h", h)
        plan = WindowFilter(description, members, first.aggregate).plan()
        plan.chosen = chosen
        return plan

    def projection(self, recipe: Recipe, gain: Tensor | None) -> Projection:
        frame, patch = self.frame, recipe.patch
        length = frame.image.shape[1] * math.prod(patch)
        scale = patch_scale(frame, patch, recipe.patch_weights, gain)
        components: Tensor | int
        if recipe.basis is not None:
            if recipe.basis.shape[1] != length:
                raise ValueError(
                    f"basis must have {length} columns, for {frame.image.shape[1]} channels of "
                    f"{math.prod(patch)} patch pixels, got shape {tuple(recipe.basis.shape)}"
                )
            basis = recipe.basis.detach()[None]
            components = recipe.components if isinstance(recipe.components, int) else basis.shape[1]
        else:
            fixed = recipe.components
            basis, significant = self._learn(patch, scale, fixed == "auto")
            components = fixed if isinstance(fixed, int) else significant
        if isinstance(components, int) and components > basis.shape[1]:
            raise ValueError(f"components must be at most {basis.shape[1]} here, got {components}")
        filters = pca.as_filters(pca.truncated(basis, components), frame, patch)
        if (taps := patch_scale(frame, patch, recipe.patch_weights, None)) is not None:
            filters = filters * taps.unflatten(-1, filters.shape[2:])[:, None]
        if isinstance(components, int):
            components = torch.full(filters.shape[:1], components, device=filters.device)
        return Projection(filters, components)

    def _learn(self, patch: Size3, scale: Tensor | None, to_count: bool) -> tuple[Tensor, Tensor]:
        if scale is not None:
            return pca.learn(self.frame, patch, scale.detach(), to_count)
        if (patch, to_count) not in self._bases:
            self._bases[patch, to_count] = pca.learn(self.frame, patch, None, to_count)
        return self._bases[patch, to_count]

    def _default_h(self, recipe: Recipe, dimension: Tensor | float) -> Tensor:
        if recipe.rule is not None:
            return recipe.rule(self.frame, torch.as_tensor(dimension))
        channels = self.frame.image.shape[1]
        length = dimension if isinstance(dimension, float) else channels * math.prod(recipe.patch)
        sizes = (math.prod(recipe.search), math.prod(recipe.aggregate), channels)
        terms = rules.strength_terms(dimension, length, *sizes)
        return rules.default_strength(family(recipe.center), terms) * self.frame.noise


def family(center: str | JamesStein) -> str:
    """Centre weights whose best h is about the same."""
    if isinstance(center, JamesStein):
        return "james-stein"
    return "one" if center == "one" else "other"


def patch_scale(frame: Frame, patch: Size3, kind: str, gain: Tensor | None) -> Tensor | None:
    """Factors on a flattened patch's values, (B or 1, values), ahead of its projection."""
    if kind == "uniform" and gain is None:
        return None
    image = frame.image
    scale = image.new_ones(1, image.shape[1]) if gain is None else gain.flatten(1)
    for taps in patch_taps(kind, patch):
        mean = sum(taps) / len(taps)
        scale = torch.stack([scale * math.sqrt(tap / mean) for tap in taps], -1).flatten(1)
    return scale


def method(recipe: Recipe, dims: int, guide: Tensor | None = None) -> Method:
    """One recipe as a way of denoising, comparing the patches of `guide` if there is one."""

    def describe(frame: Frame, description: Description) -> Description:
        assert guide is not None
        other, image = prepare(guide, dims, name="guide"), frame.image
        if other.image.shape[2:] != image.shape[2:] or len(other.image) not in (1, len(image)):
            raise ValueError(
                f"guide must match the batch and size of x, {tuple(frame.batched(image).shape)}, "
                f"got shape {tuple(guide.shape)}"
            )
        if guide.device != image.device:
            raise ValueError(f"guide must be on {image.device}, got {guide.device}")
        return guided(frame, description, other)

    used = recipe if guide is None else replace(recipe, describe=describe)
    return Method(lambda frame: Planner(frame).plan([used]), dims, recipe.needs_sigma)
