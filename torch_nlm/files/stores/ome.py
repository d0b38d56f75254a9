"""What OME-Zarr (OME-NGFF 0.1 to 0.5) adds to Zarr: images with axes and pyramids, and labels."""

import itertools
import math
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..paging import Array
from ..picture import BadFile
from ..stack import Stack
from . import arrays, chunks
from .chunks import Box

_FIRST_AXES = "tczyx"
_BY_TYPE = {"channel": "c", "time": "t"}
_SIDE_COMPARED, _SCALE_ROUNDING = 64, 1e-6
# How many times its own bytes a value takes while it is averaged.
_WHILE_AVERAGED = 8


class Level(NamedTuple):
    """`factors` are its declared scales over those of the level before it, if it has any."""

    name: str
    factors: tuple[float | None, ...]


class Image(NamedTuple):
    """The names of its axes, and the smaller levels of each of its pyramids."""

    axes: list[str]
    pyramids: list[list[Level]]


class Pyramid(NamedTuple):
    """Each level is made from the one before: as its boxes' means, or their first pixels."""

    levels: list[Level]
    averages: bool


def _own(attributes: Mapping[str, Any]) -> Mapping[str, Any]:
    own = attributes.get("ome", attributes)
    return own if isinstance(own, Mapping) else {}


def images(
    groups: Mapping[str, Any], found: Mapping[str, Any], unreadable: Mapping[str, Exception]
) -> dict[str, Image]:
    """Return them by the name of the largest level, without the labels that go with an image.

    `groups` has the groups' attributes, and `found` has the arrays.
    """
    every: dict[str, Image] = {}
    for group, attributes in groups.items():
        for scales, names in _multiscales(group, attributes):
            if any(name in groups for name in names):  # Another convention nests its levels so.
                continue
            for name in (name for name in names if name not in found):
                lacking = BadFile(f"it is incomplete: it declares the level {name}, and lacks it")
                raise unreadable.get(name, lacking)
            _check_levels([found[name] for name in names])
            sizes = [_scale(level, found[names[0]].ndim) for level in scales["datasets"]]
            levels = [
                Level(
                    name,
                    tuple(
                        new / old if old and new else None for old, new in zip(*pair, strict=True)
                    ),
                )
                for name, pair in zip(names[1:], itertools.pairwise(sizes), strict=True)
            ]
            image = every.setdefault(
                names[0], Image(_axis_names(scales.get("axes", _FIRST_AXES)), [])
            )
            image.pyramids.extend([levels] if levels else [])
    return {name: image for name, image in every.items() if not is_label(name, groups)} or every


def _multiscales(group: str, attributes: Mapping[str, Any]) -> list[tuple[Any, list[str]]]:
    """Return each pyramid's metadata with its levels' names. Other conventions use the key too."""
    try:
        return [
            (each, [posixpath.normpath(posixpath.join(group, d["path"])) for d in each["datasets"]])
            for each in _own(attributes).get("multiscales", ())
            if each["datasets"]
        ]
    except (TypeError, KeyError):
        return []


def _scale(level: Mapping[str, Any], ndim: int) -> Sequence[float]:
    given = (each.get("scale") for each in level.get("coordinateTransformations", ()))
    return next((scale for scale in given if scale and len(scale) == ndim), [0] * ndim)


def _axis_names(axes: Sequence[Any]) -> list[str]:
    """Axes of type space that aren't called x and y count as z, y and x in their order."""
    names = [a if isinstance(a, str) else _BY_TYPE.get(a.get("type"), a["name"]) for a in axes]
    spatial = [
        at for at, a in enumerate(axes) if not isinstance(a, str) and a.get("type") == "space"
    ]
    if not {"x", "y"} <= {name.lower() for name in names}:
        for at, name in zip(reversed(spatial), "xyz", strict=False):
            names[at] = name
    return names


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
    above = ["/".join(name.split("/")[:depth]) for depth in range(name.count("/") + 1)]
    return any(
        "image-label" in own or ("labels" in own and posixpath.basename(group) == "labels")
        for group in above
        for own in [_own(groups.get(group, {}))]
    )


def pyramid_of(levels: list[Level], first: Any, second: Any, stack: Stack) -> Pyramid:
    """Find how the `second` level was made from the `first`, in the middle of one of its stacks."""
    middles = [(s.start + s.stop) // 2 for s in _scaled(stack.source.box, first, second)]
    block = tuple(
        slice(middle, min(middle + (_SIDE_COMPARED if letter in "YX" else 1), n))
        for middle, n, letter in zip(middles, second.shape, stack.axes, strict=True)
    )
    stored = np.asarray(second[block])
    by_first, by_mean = (
        np.nansum(
            abs(_reduced_block(first, second.shape, levels[0], block, averages) - 1.0 * stored)
        )
        for averages in (False, True)
    )
    return Pyramid(levels, bool(by_mean <= by_first) and not stack.marks_missing_data)


def _scaled(box: Box, larger: Any, smaller: Any) -> Box:
    spans = zip(box, larger.shape, smaller.shape, strict=True)
    return tuple(slice(s.start * new // old, -(-s.stop * new // old)) for s, old, new in spans)


def box_in(smaller: Any, larger: Any, box: Box) -> Box:
    """Return the whole chunks of a smaller level that a box of the larger one can affect."""
    spans = zip(_scaled(box, larger, smaller), smaller.chunks, smaller.shape, strict=True)
    return tuple(
        slice(
            max(span.start - 1, 0) // side * side, min(-(-(span.stop + 1) // side) * side, length)
        )
        for span, side, length in spans
    )


def reduced(
    larger: Any, smaller: Any, level: Level, averages: bool, boxes: list[Box]
) -> Iterator[tuple[Box, Array]]:
    """Yield the new values of these boxes of the smaller level, in pieces."""
    weight = _WHILE_AVERAGED * -(-larger.size // smaller.size)
    for block in (each for box in boxes for each in chunks.blocks(box, smaller.chunks, weight)):
        part = _reduced_block(larger, smaller.shape, level, block, averages)
        yield block, _rounded(part, smaller.dtype) if averages else part.astype(smaller.dtype)


def _reduced_block(
    values: Any, shape: Sequence[int], level: Level, block: Box, averages: bool
) -> Array:
    ends = [_ends(*axis) for axis in zip(values.shape, shape, level.factors, block, strict=True)]
    part = np.asarray(values[tuple(slice(at[0], max(at[-1], at[-2] + 1)) for at in ends)])
    for axis, at in enumerate(ends):
        starts = at[:-1] - at[0]
        if not averages:
            part = part.take(starts, axis)
        elif len(starts) != part.shape[axis]:
            sums = np.add.reduceat(part, starts, axis, np.result_type(part.dtype, float))
            part = sums / np.diff(at).clip(1).reshape(-1, *[1] * (part.ndim - axis - 1))
    return part


def _ends(length: int, shorter: int, declared: float | None, span: slice) -> Array:
    """Return the ends of the boxes that a span of the shorter axis stands for.

    A whole factor may have left out the last few pixels, or made a box of them.
    """
    places = np.arange(span.start, span.stop + 1)
    factors = {length // shorter, -(-length // shorter), round(declared or 0)} - {0}
    fitting = [f for f in factors if shorter in (length // f, -(-length // f))]
    is_stretched = declared and math.isclose(declared * shorter, length, rel_tol=_SCALE_ROUNDING)
    if not fitting or is_stretched:
        return places * length // shorter
    preference = {
        f: (f != round(declared or 0), f.bit_count() > 1, abs(f * shorter - length))
        for f in fitting
    }
    return np.minimum(places * min(fitting, key=preference.__getitem__), length)


def _rounded(values: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.kind in "iu":
        values = np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)
