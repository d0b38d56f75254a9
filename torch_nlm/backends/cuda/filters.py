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
from .skipping import wanted

# A thread holds three rows of a group's matrices, of at most this many bytes each.
_LONGEST_ROW = 256
_REGISTERS_PER_ROW_WORD = 4
# The corrections that are kept at once: this many, or so many for each of the image's values.
_CORRECTIONS, _CORRECTIONS_PER_VALUE = 2**26, 8
_ADDING_WARPS, _INT_BYTES = 4, 4


def filter_groups(
    groups: Groups, total: Tensor, weight: Tensor, limit: int
) -> Iterator[list[Launch]]:
    """A run of groups at a time."""
    pilot, matches = groups.pilot, groups.matches
    per_group = matches[:, 0].numel() * pilot.shape[1] * math.prod(groups.patch)
    most = max(_CORRECTIONS, _CORRECTIONS_PER_VALUE * pilot.numel())
    for number, run in enumerate(matches.split(max(1, most // per_group), 1)):
        corrections = pilot.new_empty(run.shape[1] * per_group)
        yield [
            _correcting(groups._replace(matches=run), corrections, limit),
            _adding(groups._replace(matches=run), corrections, total, weight, is_first=number == 0),
        ]


def _correcting(groups: Groups, corrections: Tensor, limit: int) -> Launch:
    noisy, pilot, variance, matches, patch = groups
    (batch, many, count), real_bytes = matches.shape, pilot.element_size()
    length, pack = pilot.shape[1] * math.prod(patch), PACK_BYTES // real_bytes
    packs = ceil_div(count, pack)
    padded, pitch = packs * pack, (packs | 1) * pack
    threads = LANES * ceil_div(padded, LANES)
    # As filter_groups.cu lays them out.
    shared_bytes = (threads * pitch + 2 * padded + length) * real_bytes + (
        padded + threads
    ) * _INT_BYTES
    if padded * real_bytes > _LONGEST_ROW or shared_bytes > limit or pilot[0].numel() > MOST_INT:
        raise TooLarge
    inputs: dict[str, Tensor | None] = {
        "pilot": pilot,
        "noisy": noisy,
        "variance": variance,
        "matches": matches,
    }
    inputs |= {"wanted": wanted.get()}
    sizes = {"channels": pilot.shape[1], "groups": many, "count": count}
    return launch_of(
        "filter_groups",
        {"kCount": padded, "kPitch": pitch},
        {**inputs, **sizes, "size": tuple(pilot.shape[2:]), "patch": tuple(patch)},
        {"corrections": corrections},
        blocks=batch * many,
        threads=threads,
        shared_bytes=shared_bytes,
        registers=min(MOST_REGISTERS, _REGISTERS_PER_ROW_WORD * padded * real_bytes // 4 + 32),
    )


def _adding(
    groups: Groups, corrections: Tensor, total: Tensor, weight: Tensor, *, is_first: bool
) -> Launch:
    batch, channels, *size = total.shape
    starts, order = groups.matches.flatten(1).sort(stable=True)
    pixels = torch.arange(math.prod(size), device=total.device).repeat(batch, 1)
    ends = torch.searchsorted(starts, pixels, right=True)
    inputs: dict[str, Tensor | None] = {
        "corrections": corrections,
        "sorted": starts,
        "order": order,
        "ends": ends,
    }
    inputs |= {"wanted": wanted.get()}
    return launch_of(
        "add_patches",
        {"kChannels": channels},
        {
            **inputs,
            "patches": order.shape[1],
            "is_first": is_first,
            "size": tuple(size),
            "patch": tuple(groups.patch),
        },
        {"total": total, "weight": weight},
        blocks=batch * tiles(size, _ADDING_WARPS, LANES),
        threads=_ADDING_WARPS * LANES,
    )
