"""The launches of the two searches, in which a warp keeps a list of candidates (select.cuh)."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..contract import MAX_STAGES, Matching, Sides
from .launch import (
    FEWEST_WARPS,
    LANES,
    LEAST_SHARED,
    MOST_INT,
    Launch,
    TooLarge,
    ceil_div,
    launch_of,
    registers_for,
)

# Lists that would crowd shared memory take a workspace, of at most so many lists and values.
_MOST_LISTS, _MOST_WORKSPACE = 2048, 2**26
# The most that a lane holds in registers: of candidates, of its patch's values, and of keys.
_CANDIDATE_ROWS, _PATCH_VALUES, _HELD_KEYS = 16, 49, 72
# The smallest patches nearly fit in half the registers. On an H100 the further warps save a third
# of their time, but larger patches would spill, and take up to three times as long.
_SMALL_PATCH, _REGISTERS_IF_SMALL, _REGISTERS = 9, 64, 128
# Instructions, with a share of those for its address.
_PER_LOAD = 2


def pruned_search(
    coordinates: Tensor,
    start: Tensor,
    first: int,
    keep: Sequence[int],
    matches: Tensor,
    distances: Tensor,
    limit: int,
) -> list[Launch]:
    batch, features, points = coordinates.shape
    inputs = {"coordinates": coordinates, "start": start, "first": first, "stages": len(keep)}
    inputs |= {"batch": batch, "features": features, "points": points, "queries": start.shape[1]}
    inputs["keep"] = [*keep, *[0] * (MAX_STAGES - len(keep))]
    outputs = {"matches": matches, "distances": distances}
    return [_with_lists("pruned_search", {}, inputs, outputs, keep[0], limit)]


def match_patches(matching: Matching, matches: Tensor, limit: int) -> list[Launch]:
    pilot, references, patch, search, centres, variance, flat = matching
    batch, channels, *size = pilot.shape
    inputs = {"pilot": pilot, "references": references, "batch": batch, "channels": channels}
    inputs |= {"groups": matches.shape[1], "count": matches.shape[2]}
    inputs |= {"size": tuple(size), "patch": tuple(patch), "search": tuple(search)}
    inputs |= {"centres": references if centres is None else centres, "windows": matching.windows}
    inputs |= {"variance": variance, "flat": flat}
    if max(math.prod(size[1:]), matches.shape[:2].numel()) > MOST_INT:
        raise TooLarge
    _, height, width = patch
    span = max(n for n in range(1, max(_PATCH_VALUES // height, 1) + 1) if width % n == 0)
    rows = _rows_for_a_lane(search, matching.windows, height)
    constants = {"kRows": rows, "kPatchHeight": height, "kSpan": span}
    constants |= {"kHasCentres": centres is not None, "kSkipsFlat": flat > 0}
    outputs = {"matches": matches}
    registers = _REGISTERS_IF_SMALL if height * span <= _SMALL_PATCH else _REGISTERS
    sizes = matching.candidates, limit, registers
    return [_with_lists("match_patches", constants, inputs, outputs, *sizes)]


def _rows_for_a_lane(search: Sides, windows: int, height: int) -> int:
    """Longer columns share more loads, and shorter ones may leave fewer lanes idle."""

    def instructions(rows: int) -> int:
        columns = windows * search[0] * ceil_div(search[1], rows) * search[2]
        return ceil_div(columns, LANES) * (2 * rows * height + _PER_LOAD * (rows + 2 * height))

    return min(range(1, _CANDIDATE_ROWS + 1), key=instructions)


def _with_lists(
    name: str,
    constants: dict[str, int],
    inputs: dict[str, Any],
    outputs: dict[str, Tensor],
    capacity: int,
    limit: int,
    registers: int = _REGISTERS,
) -> Launch:
    like, blocks = next(iter(inputs.values())), outputs["matches"].shape[:2].numel()
    list_bytes, workspace = 2 * capacity * like.element_size(), None
    if FEWEST_WARPS * list_bytes > min(limit, LEAST_SHARED):
        blocks = min(blocks, _MOST_LISTS, max(1, _MOST_WORKSPACE // (2 * capacity)))
        list_bytes, workspace = 0, like.new_empty(blocks, 2 * capacity)
    held = min(ceil_div(capacity, LANES), _HELD_KEYS)
    return launch_of(
        name,
        constants | {"kListIsShared": workspace is None, "kHeld": held},
        inputs,
        outputs | {"workspace": workspace},
        blocks=blocks,
        threads=LANES,
        shared_bytes=list_bytes,
        registers=registers_for(registers, like),
    )
