"""The launches of the group filter: each group's corrections, then their sum at each pixel."""

import math
from collections.abc import Iterator
from typing import Any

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
# With fewer, the kernel for the smallest groups spills.
_FEWEST_REGISTERS = 112
_ADDING_WARPS, _INT_BYTES = 4, 4


def filter_groups(
    groups: Groups, total: Tensor, weight: Tensor, limit: int
) -> Iterator[list[Launch]]:
    """A run of groups at a time."""
    pilot, matches = groups.pilot, groups.matches
    per_group = matches[:, 0].numel() * pilot.shape[1] * math.prod(groups.patch)
    most = max(_CORRECTIONS, _CORRECTIONS_PER_VALUE * pilot.numel())
    for number, run in enumerate(matches.split(max(1, most // per_group), 1)):
        part, corrections = groups._replace(matches=run), pilot.new_empty(run.shape[1] * per_group)
        yield [
            _correcting(part, corrections, limit),
            *_adding(part, corrections, total, weight, is_first=number == 0),
        ]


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
    reals, ints = team * pitch + 2 * padded + length, padded + team
    packs_of_a_team = ceil_div(reals * real_bytes + ints * _INT_BYTES, PACK_BYTES)
    shared_bytes = teams * packs_of_a_team * PACK_BYTES
    is_too_large = max(pilot[0].numel(), batch * many) > MOST_INT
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
        registers=min(MOST_REGISTERS, max(registers, _FEWEST_REGISTERS)),
    )


def _adding(
    groups: Groups, corrections: Tensor, total: Tensor, weight: Tensor, *, is_first: bool
) -> list[Launch]:
    batch, channels, *size = total.shape
    starts, order = groups.matches.flatten(1).sort(stable=True)
    ends = torch.empty(weight.shape, dtype=torch.int32, device=weight.device)
    inputs: dict[str, Any] = {"sorted": starts, "patches": order.shape[1], "size": tuple(size)}
    grid = {"blocks": batch * tiles(size, _ADDING_WARPS, LANES), "threads": _ADDING_WARPS * LANES}
    counting = launch_of("count_starts", {}, inputs, {"ends": ends}, **grid)
    inputs |= {"corrections": corrections}
    inputs |= {"order": order, "ends": ends, "patch": tuple(groups.patch), "is_first": is_first}
    sums = {"total": total, "weight": weight}
    return [counting, launch_of("add_patches", {"kChannels": channels}, inputs, sums, **grid)]
