"""What OME-Zarr (OME-NGFF 0.1 to 0.5) adds to Zarr: images with axes and pyramids, and labels."""

import posixpath
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import paging
from ..paging import Array
from ..picture import BadFile
from ..stack import Stack, rounded
from . import arrays

_FIRST_AXES = "tczyx"
_BY_TYPE = {"channel": "c", "time": "t"}
_SIDE_COMPARED = 64
# How many times its own bytes a value takes while it is averaged.
_WHILE_AVERAGED = 8


class Image(NamedTuple):
    """The names of its axes, and of the arrays of its smaller levels."""

    axes: list[str]
    levels: list[str]


class Pyramid(NamedTuple):
    """Each level is made from the one before: as its boxes' means, or their first pixels."""

    levels: list[str]
    averages: bool


def _own(attributes: Mapping[str, Any]) -> Mapping[str, Any]:
    return attributes.get("ome", attributes)


def images(groups: Mapping[str, Any], found: Mapping[str, Any]) -> dict[str, Image]:
    """By the name of the largest level. `groups` has their attributes, and `found` the arrays. The
    labels that go with an image are left out."""
    every: dict[str, Image] = {}
    for group, attributes in groups.items():
        for scales in _own(attributes).get("multiscales", ()):
            paths = [posixpath.join(group, level["path"]) for level in scales["datasets"]]
            first, *levels = names = [posixpath.normpath(path) for path in paths]
            if missing := [name for name in names if name not in found]:
                raise BadFile(f"it is incomplete: it declares the level {missing[0]}, and lacks it")
            axes = [_axis_name(axis) for axis in scales.get("axes", _FIRST_AXES)]
            _check_levels([found[name] for name in names])
            earlier = every[first].levels if first in every else []
            every[first] = Image(axes, list(dict.fromkeys(earlier + levels)))
    return {name: image for name, image in every.items() if not is_label(name, groups)} or every


def _axis_name(axis: Any) -> str:
    return axis if isinstance(axis, str) else _BY_TYPE.get(axis.get("type"), axis["name"])


def _check_levels(levels: list[Any]) -> None:
    first = levels[0]
    if not arrays.is_image(first):
        raise arrays.no_picture(first)
    for level in levels:
        is_alike = level.dtype.kind == first.dtype.kind and level.ndim == first.ndim
        if not is_alike or any(
            not 0 < n <= m for n, m in zip(level.shape, first.shape, strict=True)
        ):
            raise BadFile(f"a level of shape {level.shape} can't be made from {first.shape}")


def is_label(name: str, groups: Mapping[str, Any]) -> bool:
    above = (
        groups.get("/".join(name.split("/")[:depth]), {}) for depth in range(name.count("/") + 1)
    )
    return any(_own(attributes).keys() & {"labels", "image-label"} for attributes in above)


def pyramid_of(image: Image, stack: Stack, second: Any) -> Pyramid:
    """Made as the source's `second` level was, as far as its middle shows."""
    block = tuple(
        slice(n // 2, min(n // 2 + (_SIDE_COMPARED if letter in "YX" else 1), n))
        for n, letter in zip(second.shape, stack.axes, strict=True)
    )
    stored = np.asarray(second[block])
    by_first, by_mean = (
        np.nansum(abs(_reduced_block(stack.values, second.shape, block, averages) - 1.0 * stored))
        for averages in (False, True)
    )
    return Pyramid(image.levels, bool(by_mean <= by_first) and stack.nodata is None)


def reduced(values: Array, shape: tuple[int, ...], averages: bool, scratch: Path) -> Array:
    smaller = paging.allocate(shape, values.dtype, scratch)
    weight = _WHILE_AVERAGED * -(-values.size // smaller.size)
    for block in arrays.blocks(shape, (1,) * len(shape), weight):
        part = _reduced_block(values, shape, block, averages)
        paging.copy(smaller[block], rounded(part, values.dtype) if averages else part)
    return smaller


def _reduced_block(
    values: Array, shape: Sequence[int], block: tuple[slice, ...], averages: bool
) -> Array:
    ends = [_ends(*axis) for axis in zip(values.shape, shape, block, strict=True)]
    part = paging.load(values[tuple(slice(at[0], max(at[-1], at[-2] + 1)) for at in ends)])
    for axis, at in enumerate(ends):
        starts = at[:-1] - at[0]
        if not averages:
            part = part.take(starts, axis)
        elif len(starts) != part.shape[axis]:
            sums = np.add.reduceat(part, starts, axis, np.result_type(part.dtype, float))
            part = sums / np.diff(at).clip(1).reshape(-1, *[1] * (part.ndim - axis - 1))
    return part


def _ends(length: int, shorter: int, span: slice) -> Array:
    """Of the boxes that a span of the shorter axis stands for. A whole factor may have left out
    the last few pixels, or made a box of them."""
    places = np.arange(span.start, span.stop + 1)
    factors = (f for f in (length // shorter, -(-length // shorter)) if f)
    fitting = [f for f in factors if shorter in (length // f, -(-length // f))]
    if not fitting:
        return places * length // shorter
    factor = min(fitting, key=lambda f: (f.bit_count() > 1, abs(f * shorter - length)))
    return np.minimum(places * factor, length)
