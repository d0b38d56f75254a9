"""Groups of similar patches and their Wiener filter. See nlm_groups in csrc/nlm.h."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import backends
from ..backends.contract import MAX_GROUP, MAX_PATCH, MAX_WINDOW, Groups, Matching, Sides
from ..backends.fallback import plain
from ..backends.fallback.groups import filter_groups_backward
from .registry import (
    Rules,
    define,
    expect,
    expect_real,
    expect_sides,
    gradients,
    pulled_back,
    with_derivatives,
    without_tangents,
)


def match_patches(
    pilot: Tensor,
    references: Tensor,
    patch: Sides,
    search: Sides,
    count: int,
    centres: Tensor | None = None,
    variance: Tensor | None = None,
    flat: float = 0.0,
) -> Tensor:
    """For each reference, the `count` nearest patches of its window: (B, references, count). With
    (B, references, windows) `centres`, of the windows around those. A reference with less detail
    than `flat` times the noise's `variance` gets an empty group."""
    sides = list(patch), list(search)
    return _match(pilot.detach(), references, *sides, count, centres, variance, flat)


def filter_groups(groups: Groups) -> tuple[Tensor, Tensor]:
    """Per pixel, the weighted sum of the groups' corrections to the pilot, and of their weights."""
    return _differentiable(*groups[:4], list(groups.patch))


def _check_patch(pilot: Tensor, patch: Sides) -> None:
    expect_real("pilot", pilot, 5)
    expect_sides("patch", patch, MAX_PATCH, odd=False)
    if any(side > n for side, n in zip(patch, pilot.shape[2:], strict=True)):
        raise ValueError(f"patch must fit in {tuple(pilot.shape[2:])}, got {tuple(patch)}")


def _allocate_matches(
    pilot: Tensor,
    references: Tensor,
    patch: Sides,
    search: Sides,
    count: int,
    centres: Tensor | None = None,
    variance: Tensor | None = None,
    flat: float = 0.0,
) -> Tensor:
    matching = Matching(pilot, references, patch, search, centres)
    _check_patch(pilot, patch)
    expect_sides("search", search, MAX_WINDOW, odd=False)
    expect("references", references, (references.numel(),), pilot, torch.int64)
    rows = (pilot.shape[0], references.shape[0])
    expect("centres", centres, (*rows, matching.windows), pilot, torch.int64)
    expect("variance", variance, pilot[:, :1].shape, pilot)
    if flat > 0 and variance is None:
        raise ValueError("flat references can be told only with the noise's variance")
    if not 1 <= count <= (most := min(matching.candidates, MAX_GROUP)):
        raise ValueError(f"count must be from 1 to {most}, got {count}")
    return references.new_empty(*rows, count)


def _compute_matches(*arguments: Any) -> Tensor:
    out, matching = _allocate_matches(*arguments), Matching(*arguments[:4], *arguments[5:])
    if out.numel():
        backends.select(out.device).match_patches(matching, out)
    return out


def _allocate_sums(*arguments: Any) -> tuple[Tensor, Tensor]:
    noisy, pilot, variance, matches, patch = arguments
    _check_patch(pilot, patch)
    expect("noisy", noisy, pilot.shape, pilot)
    expect("variance", variance, pilot[:, :1].shape, pilot)
    expect("matches", matches, (pilot.shape[0], *matches.shape[-2:]), pilot, torch.int64)
    return noisy.new_empty(noisy.shape), noisy.new_empty(variance.shape)


def _compute_sums(*arguments: Any) -> tuple[Tensor, Tensor]:
    out, groups = _allocate_sums(*arguments), Groups(*arguments)
    if not groups.matches.numel():
        return out[0].zero_(), out[1].zero_()
    backends.select(groups.pilot.device).filter_groups(groups, *out)
    return out


def _allocate_gradients(grad: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    return grad.new_zeros(grad.shape), grad.new_zeros(grad.shape)


def _compute_gradients(grad: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    out = _allocate_gradients(grad)
    filter_groups_backward(Groups(*arguments), grad, *out)
    return out


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs[:4])
    ctx.mark_non_differentiable(output[1])
    ctx.patch = inputs[4]


def _differentiate(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    def quick(*tensors: Tensor) -> tuple[Tensor, Tensor]:
        return _filter_backward(*tensors, ctx.patch)

    def in_tensor_code(grad: Tensor, *tensors: Tensor) -> Sequence[Tensor]:
        def total(noisy: Tensor, pilot: Tensor) -> list[Tensor]:
            return [plain.filter_groups(Groups(noisy, pilot, tensors[2], tensors[3], ctx.patch))]

        return pulled_back(total, tensors[:2], [grad])

    noisy, pilot, *constants = ctx.saved_tensors
    return *gradients(quick, in_tensor_code, (grad, noisy, pilot), constants), None, None, None


def _plain_sums(*arguments: Any) -> tuple[Tensor, Tensor]:
    return plain.filter_groups(Groups(*arguments)), without_tangents(_filter, *arguments)[1]


_match = define(
    "match_patches(Tensor pilot, Tensor references, int[] patch, int[] search, int count,"
    " Tensor? centres=None, Tensor? variance=None, float flat=0) -> Tensor",
    _allocate_matches,
    _compute_matches,
    shared=[1],
)
_GROUPS = "Tensor noisy, Tensor pilot, Tensor variance, Tensor matches, int[] patch"
_filter = define(f"filter_groups({_GROUPS}) -> (Tensor, Tensor)", _allocate_sums, _compute_sums)
_filter_backward = define(
    f"filter_groups_backward(Tensor grad, {_GROUPS}) -> (Tensor, Tensor)",
    _allocate_gradients,
    _compute_gradients,
)
_differentiable = with_derivatives(_filter, Rules(_save, _differentiate, _plain_sums))
