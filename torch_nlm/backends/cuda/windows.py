"""The launches of the windowed op: in registers if its sizes allow, and else the general ones."""

import functools
import itertools
import math
from typing import Any

from torch import Tensor

from ...sizes import added, radii, widest
from ..contract import (
    MAX_MEMBERS,
    MAX_PATCH,
    Sides,
    SumGradients,
    Sums,
    Window,
    WindowGradients,
)
from ..own_plane import own_plane
from . import strips
from .launch import LANES, MOST_INT, Launch, TooLarge, ceil_div, launch_of, tiles
from .strips import Planes, Strips

# What one launch of a register kernel takes at most. More go into further launches.
_MOST_CHANNELS, _MOST_MEMBERS = 4, 4
# As in general.cuh.
_GENERAL_THREADS, _GENERAL_HEIGHT, _GENERAL_CHANNELS = 256, 16, 3
_BORDER_THREADS, _BORDER_REGISTERS = 64, 128
_NO_MARGIN = (0, 0, 0)

Radii = tuple[int, ...]


def forward(window: Window, basis: Tensor | None, out: Sums, limit: int) -> list[Launch]:
    """`limit` is the shared memory that a block can have."""
    wants_slopes = out.difference_slope.numel() > 0
    inputs = _inputs(window)
    inputs |= {
        "footprint": radii(window.patch if basis is None else basis.shape[3:]),
        "own": own_plane(window, basis) if wants_slopes else None,
        "basis": basis,
    }
    flags = {"kDecayIsMap": window.decay.shape[2:].numel() > 1, "kHasBasis": basis is not None}
    arguments = (window, inputs, out, flags | {"kWantsSlopes": wants_slopes}, limit)
    launches = _forward_in_registers(*arguments) or _forward_in_general(*arguments)
    if wants_slopes and any(inputs["footprint"]):
        launches.append(_border_slopes(window, inputs, out, flags))
    return launches


def _forward_in_registers(
    window: Window, inputs: dict[str, Any], out: Sums, flags: dict[str, bool], limit: int
) -> list[Launch]:
    batch, channels, *size = window.values.shape
    flags = flags | {"kWantsLargest": out.largest.numel() > 0}
    launches = []
    parts = _parts(channels, _MOST_CHANNELS), _parts(len(window.searches), _MOST_MEMBERS)
    for some_channels, some_members in itertools.product(*parts):
        searches = [window.searches[m] for m in some_members]
        constants = _constants(window) | flags
        constants |= {"kChannels": len(some_channels), "kMembers": len(some_members)}
        found = _fit(window, searches, limit, *_forward_planes(constants))
        if found is None:
            return []
        part = {"first_channel": some_channels.start, "first_member": some_members.start}
        part_inputs = inputs | _searching(searches, size) | part
        blocks = batch * found.blocks(size)
        launches.append(
            _on_strips("window_forward", found, constants, part_inputs, out._asdict(), blocks)
        )
    return launches


def _forward_planes(constants: dict[str, Any]) -> tuple[list[Planes], list[Planes]]:
    """Those that window_forward.cu holds in registers, and those that it stages."""
    channels, members, slopes = (constants[k] for k in ("kChannels", "kMembers", "kWantsSlopes"))
    aggregate = constants["kAggregate"]
    margin = added(constants["kPatch"], aggregate)
    own = channels * (1 + slopes)
    sums = members * (1 + channels * (1 + 2 * slopes) + 2 * constants["kWantsLargest"])
    steps = 4 * channels * slopes + (members > 1) * (channels + 1)
    gates = 2 * any(aggregate) + members * constants["kDecayIsMap"]
    guide = Planes(constants["kGuides"], margin)
    squares = Planes(1, (0, *margin[1:]))
    held = [guide, squares, Planes(gates, aggregate), Planes(own + sums + steps)]
    return held, [guide, Planes(own + 1, aggregate)]


def _forward_in_general(
    window: Window, inputs: dict[str, Any], out: Sums, flags: dict[str, bool], limit: int
) -> list[Launch]:
    batch, channels, *size = window.values.shape
    patch, aggregate = inputs["patch"], inputs["aggregate"]
    room = _room(patch, aggregate) + _room(aggregate, _NO_MARGIN)
    return [
        _in_general(
            "general_forward",
            flags,
            inputs | _searching([search], size) | {"first_channel": first, "first_member": member},
            out._asdict(),
            batch * tiles(size, _GENERAL_HEIGHT, LANES),
            room,
            limit,
        )
        for member, search in enumerate(window.searches)
        for first in range(0, channels, _GENERAL_CHANNELS)
    ]


def _border_slopes(
    window: Window, inputs: dict[str, Any], out: Sums, flags: dict[str, bool]
) -> Launch:
    batch, _, *size = window.values.shape
    slabs = tuple(
        min(n, 2 * r + 2) * (r > 0) for n, r in zip(size, inputs["footprint"], strict=True)
    )
    pixels = sum(slab * math.prod(size) // n for slab, n in zip(slabs, size, strict=True))
    blocks = ceil_div(pixels, _BORDER_THREADS)
    return launch_of(
        "border_slopes",
        flags | {"kPatchWidth": window.patch[2]},
        inputs | _searching(window.searches, size) | {"slabs": slabs, "blocks_per_image": blocks},
        {"difference_slope": out.difference_slope, "weight_slope": out.weight_slope},
        blocks=batch * blocks,
        threads=_BORDER_THREADS,
        registers=_BORDER_REGISTERS,
    )


def backward(window: Window, grad: SumGradients, out: WindowGradients, limit: int) -> list[Launch]:
    batch, channels, *size = window.values.shape
    guides, *padded = window.guide.shape[1:]
    inputs = _inputs(window) | _searching(window.searches, size)
    inputs["nearest"] = grad.nearest
    inputs |= {f"grad_{name}": getattr(grad, name) for name in ("differences", "weight", "largest")}
    outputs = {f"grad_{name}": tensor for name, tensor in out._asdict().items()}
    flags = {"kDecayIsMap": window.decay.shape[2:].numel() > 1}
    constants = _constants(window) | flags
    constants |= {"kChannels": channels, "kWantsLargest": grad.largest is not None}
    if found := _fit(window, window.searches, limit, *_backward_planes(constants)):
        blocks = batch * found.blocks(padded)
        return [_on_strips("window_backward", found, constants, inputs, outputs, blocks)]

    patch, aggregate = inputs["patch"], inputs["aggregate"]
    room = _room(patch, widest([patch, aggregate])) + _room(aggregate, patch)
    sizes = (batch * tiles(padded, _GENERAL_HEIGHT, LANES), room + _room(patch, _NO_MARGIN), limit)
    return [
        _in_general("general_backward", flags, inputs | {"first_channel": first}, outputs, *sizes)
        for first in range(0, max(channels, guides), _GENERAL_CHANNELS)
    ]


def _backward_planes(constants: dict[str, Any]) -> tuple[list[Planes], list[Planes]]:
    """Those that window_backward.cu holds in registers, and those that it stages."""
    channels, guides, has_map = (constants[k] for k in ("kChannels", "kGuides", "kDecayIsMap"))
    patch, aggregate = constants["kPatch"], constants["kAggregate"]
    weight_margin = widest([patch, aggregate])
    guide = Planes(guides, added(weight_margin, patch))
    planes = 2 * channels + 2 + has_map + 2 * constants["kWantsLargest"]
    pixels = Planes(planes, added(patch, aggregate))
    weights = Planes(1 + has_map + 2 * any(aggregate), weight_margin)
    return [guide, pixels, weights, Planes(2 * (guides + channels) + has_map)], [guide, pixels]


def _inputs(window: Window) -> dict[str, Any]:
    """What window.cuh reads, but for the search windows."""
    values, guide, decay, valid = window[:4]
    taps = {
        f"taps_{axis}": [*map(float, each), *[0.0] * (MAX_PATCH - len(each))]
        for axis, each in zip("zyx", window.taps, strict=True)
    }
    return {
        "values": values.contiguous(),
        "guide": guide.contiguous(),
        "decay": decay,
        "valid": valid,
        "channels": values.shape[1],
        "guides": guide.shape[1],
        "members": len(window.searches),
        "size": tuple(values.shape[2:]),
        "patch": radii(window.patch),
        "aggregate": radii(window.aggregate),
        **taps,
    }


def _constants(window: Window) -> dict[str, Any]:
    return {
        "kPatch": radii(window.patch),
        "kAggregate": radii(window.aggregate),
        "kGuides": window.guide.shape[1],
        "kHasTaps": any(tap != 1 for axis in window.taps for tap in axis),
    }


def _searching(searches: Any, size: Sides) -> dict[str, Any]:
    """The members' radii, and the one that covers them all, cut to what the image can hold."""
    each = [radii(search) for search in searches]
    reach = tuple(min(r, n - 1) for r, n in zip(widest(each), size, strict=True))
    return {"reach": reach, "search": each + [_NO_MARGIN] * (MAX_MEMBERS - len(each))}


def _fit(
    window: Window, searches: Any, limit: int, held: list[Planes], staged: list[Planes]
) -> Strips | None:
    if window.guide.shape[2:].numel() > MOST_INT:
        return None
    sizes = (widest(searches), window.values.element_size(), limit)
    return _cached_fit(tuple(held), tuple(staged), *sizes)


_cached_fit = functools.cache(strips.fit)


def _on_strips(
    name: str,
    found: Strips,
    constants: dict[str, Any],
    inputs: dict[str, Any],
    outputs: dict[str, Tensor],
    blocks: int,
) -> Launch:
    return launch_of(
        name,
        constants | {"kRows": found.rows, "kBand": found.band},
        inputs,
        outputs,
        blocks=blocks,
        threads=strips.WARPS * LANES,
        shared_bytes=found.shared_bytes,
        registers=found.registers,
    )


def _in_general(
    name: str,
    flags: dict[str, bool],
    inputs: dict[str, Any],
    outputs: dict[str, Tensor],
    blocks: int,
    room: int,
    limit: int,
) -> Launch:
    shared_bytes = room * inputs["values"].element_size()
    if shared_bytes > limit:
        raise TooLarge
    fraction = 1 / math.prod(2 * r + 1 for r in inputs["aggregate"])
    return launch_of(
        name,
        flags | {"kChannels": _GENERAL_CHANNELS, "kAggregates": any(inputs["aggregate"])},
        inputs | {"aggregate_share": fraction},
        outputs,
        blocks=blocks,
        threads=_GENERAL_THREADS,
        shared_bytes=shared_bytes,
    )


def _room(radius: Radii, margin: Radii) -> int:
    """The shared values that `BlockSums` takes."""
    height, width = _GENERAL_HEIGHT + 2 * margin[1], LANES + 2 * margin[2]
    return (height + 2 * radius[1]) * (2 * width + 2 * radius[2]) * any(radius)


def _parts(count: int, most: int) -> list[range]:
    step = ceil_div(count, ceil_div(count, most))
    return [range(first, min(first + step, count)) for first in range(0, count, step)]
