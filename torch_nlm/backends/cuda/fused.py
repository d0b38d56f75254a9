"""The launches of the kernels that `ops.run_fused` runs.

Each function takes the members of its kernel's struct in csrc/nlm.h, as the attributes of `p`.
"""

import math
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor

from ...sizes import radii
from ..contract import BLOCK_SIDE, Sides
from ..interface import KERNELS, Signature
from . import algebra
from .launch import (
    LANES,
    MOST_INT,
    Double,
    Launch,
    TooLarge,
    ceil_div,
    launch_of,
    per_image,
    registers_for,
    tiles,
)

_WARPS, _WARPS_OF_SMALL_KERNELS = 8, 4
# These kernels wait on their loads, so on an H100 more warps save them up to half of their time,
# although they then spill a few registers. The compiler chooses for the others.
_REGISTERS = dict.fromkeys(["find_impulses", "replace_impulses", "fade_band"], 40)
_REGISTERS |= dict.fromkeys(["halve_moments", "judge_level", "restore_level"], 40)
# A thread of pixel_means.cu holds three values and a pointer for each channel.
_MOST_CHANNELS = 16
# block_measures.cu keeps this many planes in shared memory.
_BLOCK_PLANES = 7
_FILLED_BY_BLOCK = 1024
# A thread of replace_impulses.cu takes a column of a cell.
_CELL_ROWS = 8
# quantiles.cu gives a row of up to this many values to one warp.
_RANKED_BY_WARP, _WARPS_OF_LONG_ROWS, _RANKING_REGISTERS = 1024, 16, 128
# These members are shared by the kernels for impulses, and by those for a level of the check.
_OF_IMPULSES = "valid channels knots size factor_is_map by_skew spread_of_noise alike"
_OF_LEVELS = "level coarser state batch channels size is_first has_many_channels"


def _average_pixels(p: Any) -> Launch:
    if p.channels > _MOST_CHANNELS:
        raise TooLarge
    constants = {"kChannels": p.channels, "kMatched": p.matched, "kPasses": p.passes}
    constants |= {"kSigmaIsMap": p.sigma_is_map, "kHasValid": p.valid is not None}
    constants["kReach"] = max(radii(search)[2] for search in p.search)
    inputs = _members(p, "values valid batch size") | per_image(sigma=p.sigma)
    inputs |= {"steps": [*map(radii, p.search)], "spacing": [*p.spacing], "decay": [*p.decay]}
    return _by_pixel("pixel_means", constants, inputs, {"means": p.means}, p.batch, p.size)


def _blend(p: Any) -> Launch:
    outputs = {f"outputs{m}": output for m, output in enumerate(p.outputs)}
    constants = {
        "kDepth": int(p.is_volume),
        "kOutputs": p.output_count,
        "kSigmaIsMap": p.sigma_is_map,
        "kIncludesInput": p.includes_input,
        "NLM_OUTPUTS": ", ".join(f"a.{name}" for name in outputs),
    }
    inputs = _members(p, "image pilot channels size") | outputs | {"classes": [*p.classes]}
    inputs |= per_image(sigma=p.sigma, weights=p.weights)
    planes, cells = p.batch * p.channels, (1 + 2 * p.is_volume) * (_WARPS + 2) * (LANES + 2)
    return _by_pixel("blend", constants, inputs, {"blended": p.blended}, planes, p.size, cells)


def _find_impulses(p: Any) -> Launch:
    inputs = _members(p, f"image spreads {_OF_IMPULSES}") | _noise(p)
    return _by_pixel("find_impulses", {}, inputs, {"sizes": p.sizes}, p.batch * p.channels, p.size)


def _count_impulses(p: Any) -> Launch:
    inputs, planes = _members(p, "sizes batch channels size"), p.batch * p.channels
    return _by_pixel("count_impulses", {}, inputs, {"tallies": p.tallies}, planes, p.cells_size)


def _replace_impulses(p: Any) -> Launch:
    names = "image sizes tallies batch is_repeated fewest crowded regular least_size"
    inputs = _members(p, f"{names} {_OF_IMPULSES}") | _noise(p) | _pairs(p, "more_spill")
    outputs, planes = {"replaced": p.replaced}, p.batch * p.channels
    return _by_pixel("replace_impulses", {}, inputs, outputs, planes, p.size, rows=_CELL_ROWS)


def _noise(p: Any) -> dict[str, Any]:
    return per_image(**_members(p, "brightness variance skew factor")) | _pairs(p, "spill beyond")


def _halve_moments(p: Any) -> Launch:
    inputs, planes = (
        _members(p, "noisy denoised scene valid batch channels size"),
        p.batch * p.channels,
    )
    return _by_pixel("halve_moments", {}, inputs, {"moments": p.moments}, planes, p.half_size)


def _judge_level(p: Any) -> Launch:
    names = "has_contrast per_band in_blurred excess nearest kept_weight per_missing sharpening"
    inputs = _members(p, f"{_OF_LEVELS} {names}") | _pairs(
        p, "isolated well_kept stands_out correlated"
    )
    # Its halo is wide, so its tile is as tall as 64 KiB of shared memory allow.
    warps = _WARPS * (8 // p.level.element_size())
    cells, planes = (warps + 10) * (4 * (LANES + 10) + 5 * LANES), p.batch * p.channels
    outputs = {"verdicts": p.verdicts}
    return _by_pixel("judge_level", {}, inputs, outputs, planes, p.size, cells, warps=warps)


def _restore_level(p: Any) -> Launch:
    names = "verdicts is_change widening inherited sharpening reshaping by_kept_detail"
    inputs, cells = (
        _members(p, f"{_OF_LEVELS} {names}") | _pairs(p, "pooled"),
        (_WARPS + 2) * (LANES + 2),
    )
    return _by_pixel("restore_level", {}, inputs, {"finer": p.finer}, p.batch, p.size, cells)


def _measure_blocks(p: Any) -> Launch:
    return launch_of(
        "block_measures",
        {"kSide": BLOCK_SIDE},
        _members(p, "blocks cosines ends places count means"),
        {"measures": p.measures},
        blocks=p.count,
        threads=LANES,
        shared_bytes=_BLOCK_PLANES * BLOCK_SIDE**2 * p.blocks.element_size(),
    )


def _halve(p: Any) -> Launch:
    inputs = _members(p, "image size")
    return _by_pixel("halve", {}, inputs, {"halved": p.halved}, p.planes, p.half_size)


def _enlarge(p: Any) -> Launch:
    inputs = _members(p, "image size")
    return _by_pixel("enlarge", {}, inputs, {"enlarged": p.enlarged}, p.planes, p.size)


def _fade_band(p: Any) -> Launch:
    constants = {"kHasBand": p.limit > 0, "kVarianceIsMap": p.variance_is_map}
    constants["kSubtracts"] = p.subtracts
    inputs = _members(p, "picture smaller coarser limit by_blur channels size")
    inputs |= per_image(variance=p.variance, blur=p.blur)
    cells = (_WARPS + 4) * (LANES + 4)
    return _by_pixel("fade_band", constants, inputs, {"result": p.result}, p.batch, p.size, cells)


def _warp(p: Any) -> Launch:
    size = (1, p.height, p.width)
    return launch_of(
        "warp",
        {"kCell": p.cell, "kTaps": p.taps},
        _members(p, "image flow channels") | {"size": size},
        {"warped": p.warped},
        blocks=p.batch * tiles(size, _WARPS_OF_SMALL_KERNELS, LANES),
        threads=_WARPS_OF_SMALL_KERNELS * LANES,
    )


def _blur(p: Any) -> Launch:
    size, constants = (1, p.height, p.width), {"kSide": p.side}
    inputs = {"image": p.image, "size": size}
    return _by_pixel("blur", constants, inputs, {"blurred": p.blurred}, p.planes, size)


def _gradient_products(p: Any) -> Launch:
    size = (1, *p.cells)
    inputs = _members(p, "own other flow") | {"size": size}
    return _by_pixel("gradient_products", {}, inputs, {"products": p.products}, p.batch, size)


def _fill_gaps(p: Any) -> Launch:
    parts = ceil_div(math.prod(p.size), _FILLED_BY_BLOCK)
    inputs = _members(p, "image valid channels size reach") | per_image(fillers=p.fillers)
    return launch_of(
        "fill_gaps",
        {},
        inputs | {"blocks_per_plane": parts},
        {"filled": p.filled},
        blocks=p.batch * p.channels * parts,
        threads=_WARPS_OF_SMALL_KERNELS * LANES,
    )


def _quantiles(p: Any) -> Launch:
    taken = ceil_div(p.length, p.step)
    threads = LANES * (1 if taken <= _RANKED_BY_WARP else _WARPS_OF_LONG_ROWS)
    return launch_of(
        "quantiles",
        {},
        _members(p, "values usable length count step")
        | {"taken": taken, "fractions": [*map(Double, p.fractions)]},
        {"quantiles": p.quantiles},
        blocks=p.rows * p.count,
        threads=threads,
        shared_bytes=2 * threads // LANES * p.values.element_size(),
        registers=_RANKING_REGISTERS,
    )


def _project(p: Any) -> Launch:
    return algebra.project(p.image, p.basis, p.features, is_mirrored=p.is_mirrored)[0]


# `average_patches` is absent, because the windowed kernel keeps such a pass in registers already.
PLANS: dict[str, Callable[[Any], Launch]] = {
    "average_pixels": _average_pixels,
    "blend": _blend,
    "blur": _blur,
    "count_impulses": _count_impulses,
    "enlarge": _enlarge,
    "fade_band": _fade_band,
    "fill_gaps": _fill_gaps,
    "find_impulses": _find_impulses,
    "gradient_products": _gradient_products,
    "halve": _halve,
    "halve_moments": _halve_moments,
    "judge_level": _judge_level,
    "measure_blocks": _measure_blocks,
    "project": _project,
    "quantiles": _quantiles,
    "replace_impulses": _replace_impulses,
    "restore_level": _restore_level,
    "warp": _warp,
}


# For each signature and strides: a launch, and the name and length of each tensor that it takes.
_planned: WeakKeyDictionary[Signature, dict[Any, Any]] = WeakKeyDictionary()


def launch(signature: Signature, tensors: Mapping[str, Any]) -> Launch:
    """Return a kernel's launch, which is planned only once for tensors of the same layout."""
    named: dict[str, Tensor] = {}
    for name, x in tensors.items():
        named |= {f"{name}{i}": part for i, part in enumerate(x)} if type(x) is tuple else {name: x}
    known = _planned.setdefault(signature, {})
    strides = tuple([x.stride() for x in named.values()])
    if strides not in known:
        absent = dict.fromkeys(KERNELS[signature.kernel].arrays)
        first = PLANS[signature.kernel](SimpleNamespace(**absent | signature.numbers | {**tensors}))
        members = zip(first.kernel.fields, first.tensors, strict=False)
        known[strides] = first.on(()), [(f.name, 0 if x is None else len(x)) for f, x in members]
        return first
    template, members = known[strides]
    return template.on([_leading(named[name], rows) if rows else None for name, rows in members])


def _leading(x: Tensor, rows: int) -> Tensor:
    """`per_image` passes only the first row of a tensor that is expanded over the batch."""
    return x if x.is_contiguous() else x[:rows].contiguous()


def _members(p: Any, names: str) -> dict[str, Any]:
    return {name: getattr(p, name) for name in names.split()}


def _pairs(p: Any, names: str) -> dict[str, Any]:
    return {name: list(pair) for name, pair in _members(p, names).items()}


def _by_pixel(
    name: str,
    constants: Mapping[str, Any],
    inputs: Mapping[str, Any],
    outputs: Mapping[str, Tensor],
    images: int,
    size: Sides,
    shared_cells: int = 0,
    rows: int = 1,
    warps: int = _WARPS,
) -> Launch:
    """Give a thread to each column of `rows` pixels. An index into one image must fit in an int."""
    first = next(iter(inputs.values()))
    if first.shape[1:].numel() > MOST_INT:
        raise TooLarge
    return launch_of(
        name,
        constants,
        inputs,
        outputs,
        blocks=images * tiles(size, warps * rows, LANES),
        threads=warps * LANES,
        shared_bytes=shared_cells * first.element_size(),
        registers=registers_for(_REGISTERS[name], first) if name in _REGISTERS else None,
    )
