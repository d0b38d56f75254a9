"""The launches of the kernels that each do a whole step of the one call."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ...sizes import radii
from ..contract import (
    BLOCK_SIDE,
    Band,
    Blending,
    BlockMeans,
    OutlierSearch,
    PixelMeans,
    Sides,
    is_map,
)
from .launch import LANES, MOST_INT, Launch, TooLarge, launch_of, per_image, tiles

_WARPS = 8
# A thread of pixel_means.cu holds three values and a pointer for each.
_MOST_CHANNELS = 16
# Those that block_measures.cu keeps in shared memory.
_BLOCK_PLANES = 7


def average_pixels(problem: PixelMeans, out: Tensor) -> list[Launch]:
    values, sigma, valid, matched, passes = problem
    batch, channels, *size = values.shape
    if channels > _MOST_CHANNELS:
        raise TooLarge
    constants = {"kChannels": channels, "kMatched": matched, "kPasses": len(passes)}
    constants |= {"kSigmaIsMap": is_map(sigma), "kHasValid": valid is not None}
    inputs = {"values": values, "valid": valid, "batch": batch, **per_image(sigma=sigma)}
    inputs["steps"] = [radii(each.search) for each in passes]
    inputs["spacing"] = [tuple(each.spacing) for each in passes]
    inputs["decay"] = [each.decay for each in passes]
    return _by_pixel("pixel_means", constants, inputs, {"means": out}, batch, size)


def blend(problem: Blending, out: Tensor) -> list[Launch]:
    batch, channels, *size = problem.image.shape
    outputs = {f"output{m}": output for m, output in enumerate(problem.outputs)}
    constants = {
        "kDepth": int(problem.is_volume),
        "kOutputs": len(outputs),
        "kSigmaIsMap": is_map(problem.sigma),
        "kIncludesInput": problem.includes_input,
        "NLM_OUTPUTS": ", ".join(f"a.{name}" for name in outputs),
    }
    inputs = {"image": problem.image, "pilot": problem.pilot, **outputs, "channels": channels}
    inputs |= per_image(sigma=problem.sigma, weights=problem.weights)
    inputs["classes"] = list(problem.classes)
    cells = (1 + 2 * problem.is_volume) * (_WARPS + 2) * (LANES + 2)
    return _by_pixel("blend", constants, inputs, {"blended": out}, batch * channels, size, cells)


def find_outliers(problem: OutlierSearch, out: Tensor) -> list[Launch]:
    batch, channels, *size = problem.image.shape
    inputs = problem._asdict() | {"channels": channels, "knots": problem.variance.shape[-1]}
    inputs |= per_image(brightness=problem.brightness, variance=problem.variance, skew=problem.skew)
    return _by_pixel("outliers", {}, inputs, {"kept": out}, batch, size)


def measure_blocks(problem: BlockMeans, out: Tensor) -> list[Launch]:
    count = out[0].numel()
    launch = launch_of(
        "block_measures",
        {"kSide": BLOCK_SIDE},
        problem._asdict() | {"count": count, "means": len(problem.ends)},
        {"measures": out},
        blocks=count,
        threads=LANES,
        shared_bytes=_BLOCK_PLANES * BLOCK_SIDE**2 * out.element_size(),
    )
    return [launch]


def halve(image: Tensor, out: Tensor) -> list[Launch]:
    inputs = {"image": image, "size": tuple(image.shape[2:])}
    return _by_pixel("halve", {}, inputs, {"halved": out}, out.shape[:2].numel(), out.shape[2:])


def fade_band(problem: Band, out: Tensor) -> list[Launch]:
    batch, channels, *size = problem.picture.shape
    inputs: dict[str, Any] = problem._asdict() | {"channels": channels}
    constants = {"kHasBand": problem.limit > 0, "kVarianceIsMap": is_map(problem.variance)}
    constants["kSubtracts"] = inputs.pop("subtracts")
    inputs |= per_image(variance=problem.variance, blur=problem.blur)
    cells = (_WARPS + 4) * (LANES + 4)
    return _by_pixel("fade_band", constants, inputs, {"result": out}, batch, size, cells)


def _by_pixel(
    name: str,
    constants: Mapping[str, Any],
    inputs: Mapping[str, Any],
    outputs: Mapping[str, Tensor],
    images: int,
    size: Sides,
    shared_cells: int = 0,
) -> list[Launch]:
    """With a thread for each pixel of so many images. Places in an image have to fit in an int."""
    first = next(iter(inputs.values()))
    if first.shape[1:].numel() > MOST_INT:
        raise TooLarge
    launch = launch_of(
        name,
        constants,
        {"size": tuple(size), **inputs},
        outputs,
        blocks=images * tiles(size, _WARPS, LANES),
        threads=_WARPS * LANES,
        shared_bytes=shared_cells * first.element_size(),
    )
    return [launch]
