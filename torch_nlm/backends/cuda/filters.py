"""The launches of the group filter: each group's corrections, then their sum at each pixel."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..contract import Groups
from .launch import (
    LANES,
    MOST_INT,
    MOST_REGISTERS,
    PACK_BYTES,
    Launch,
    TooLarge,
    ceil_div,
    launch_of,
    tiles,
)

# A thread holds three rows of a group's matrices, of at most this many bytes each.
_LONGEST_ROW = 256
_REGISTERS_PER_ROW_WORD = 4
# The corrections that are kept at once: this many, or so many for each of the image's values.
_CORRECTIONS, _CORRECTIONS_PER_VALUE = 2**26, 8
_SORTING_THREADS, _ADDING_THREADS, _ADDING_HEIGHT, _INT_BYTES = 256, 128, 4, 4


def filter_groups(
    groups: Groups, total: Tensor, weight: Tensor, limit: int
) -> Iterator[list[Launch]]:
    """Take as many images at a time as memory allows, or else a part of one image's groups."""
    noisy, pilot, variance, matches, patch = groups
    per_group = matches.shape[2] * pilot.shape[1] * math.prod(patch)
    at_once = max(1, max(_CORRECTIONS, _CORRECTIONS_PER_VALUE * pilot.numel()) // per_group)
    tensors = noisy, pilot, variance, matches, total, weight
    runs = (each.split(max(1, at_once // matches.shape[1])) for each in tensors)
    for noisy, pilot, variance, matches, total, weight in zip(*runs, strict=True):
        for number, part in enumerate(matches.split(at_once, 1)):
            run = Groups(noisy, pilot, variance, part, patch)
            corrections = pilot.new_empty(part.shape[:2].numel() * per_group)
            yield [_correcting(run, corrections, limit)]
            yield from _adding(run, corrections, total, weight, is_first=number == 0)


def _correcting(groups: Groups, corrections: Tensor, limit: int) -> Launch:
    noisy, pilot, variance, matches, patch = groups
    (batch, many, count), real_bytes = matches.shape, pilot.element_size()
    length, pack = pilot.shape[1] * math.prod(patch), PACK_BYTES // real_bytes
    packs = ceil_div(count, pack)
    padded, pitch = packs * pack, (packs | 1) * pack
    threads = LANES * ceil_div(padded, LANES)
    teams = 2 if 2 * padded <= LANES else 1
    team = threads // teams
    # As filter_groups.cu lays them out.
    reals, ints = 2 * team * pitch + 2 * padded + length, padded
    packs_of_a_team = ceil_div(reals * real_bytes + ints * _INT_BYTES, PACK_BYTES)
    shared_bytes = teams * packs_of_a_team * PACK_BYTES
    is_too_large = max(pilot[0].numel(), matches.numel()) > MOST_INT
    if padded * real_bytes > _LONGEST_ROW or shared_bytes > limit or is_too_large:
        raise TooLarge
    inputs: dict[str, Tensor | None] = {
        "pilot": pilot,
        "noisy": noisy,
        "variance": variance,
        "matches": matches,
    }
    sizes = {"channels": pilot.shape[1], "batch": batch, "groups": many}
    sizes["packs_of_a_team"] = packs_of_a_team
    registers = _REGISTERS_PER_ROW_WORD * padded * real_bytes // 4 + 32
    return launch_of(
        "filter_groups",
        {"kPatches": count, "kCount": padded, "kPitch": pitch, "kTeam": team},
        {**inputs, **sizes, "size": tuple(pilot.shape[2:]), "patch": tuple(patch)},
        {"corrections": corrections},
        blocks=ceil_div(batch * many, teams),
        threads=threads,
        shared_bytes=shared_bytes,
        registers=min(MOST_REGISTERS, registers),
    )


def _adding(
    groups: Groups, corrections: Tensor, total: Tensor, weight: Tensor, *, is_first: bool
) -> Iterator[list[Launch]]:
    batch, channels, *size = total.shape
    matches, patches = groups.matches, groups.matches.numel()
    firsts = matches.new_zeros(weight.numel() + 1, dtype=torch.int32)
    unordered, entries = firsts.new_empty(patches), firsts.new_empty(patches, 2)
    sizes = {"patches": patches, "patches_of_an_image": patches // batch, "size": tuple(size)}
    count, *place = (
        launch_of(
            "sort_patches",
            {"kStep": step},
            {"matches": matches, **sizes},
            {"firsts": firsts, "unordered": unordered, "sorted": entries},
            blocks=ceil_div(patches, _SORTING_THREADS),
            threads=_SORTING_THREADS,
        )
        for step in range(3)
    )
    yield [count]
    firsts.cumsum_(0, dtype=torch.int32)
    inputs = {"corrections": corrections, "firsts": firsts, "sorted": entries, "size": tuple(size)}
    add = launch_of(
        "add_patches",
        {"kChannels": channels, "kHeight": _ADDING_HEIGHT},
        inputs | {"patch": tuple(groups.patch), "is_first": is_first},
        {"total": total, "weight": weight},
        blocks=batch * tiles(size, _ADDING_HEIGHT, _ADDING_THREADS // _ADDING_HEIGHT),
        threads=_ADDING_THREADS,
    )
    yield [*place, add]
