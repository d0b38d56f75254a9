"""Replacing impulses: hot, dead and blinking pixels, fireflies, and salt-and-pepper noise.

An impulse lies far beyond the pixels around it. Unlike a sharp star it does not spill into them,
and unlike a stroke of small print it does not go on. In a texture only a very large one can be told
from detail. But impulses fall anywhere, so where several sure ones lie near each other, a second
pass takes the less sure ones too. Dots that lie on a fine grid are a pattern, and stay.

The constants were chosen on training pictures with and without impulses, for the least squared
error in both. Each slice of a volume is searched alone. csrc/common/impulses.h has the
same tests, and the same sizes of cell, window and pitch.
"""

import functools
import math
import operator
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from .. import ops
from ..core.batch import ImageBatch
from ..core.sliding import box_count, box_sum, mirror
from ..core.tiling import Halo, tiled_over
from .level_function import NoiseLevelFunction, variance_at

# A lone value lies this many times its neighbours' spread from their middle.
_FROM_THE_MIDDLE = 3.5
# Noise alone gives the neighbours a spread of about this many sigmas, and the rest is texture. An
# impulse lies beyond them by some sigmas plus a multiple of that texture: first the sure limits,
# and then those of the second pass.
_SPREAD_OF_NOISE, _SURE, _LIKELY = 2.0, (6.0, 3.0), (3.0, 0.3)
# On the long side of skewed noise, each unit of skew adds this fraction to sigma.
_BY_SKEW = 2 / 3
# A star of width 0.6 gives each direct neighbour 0.23 of its height, and one of 0.5 gives 0.13. An
# impulse gives less than the first fraction, and less than the second plus two sigmas.
_SPILL = (0.11, 0.05)
# The second pass allows this much more, in sigmas and as a fraction of the height.
_LIKELY_SPILL = (1.5, 0.15)
# It runs where a window of this many cells, of this side, holds more than this many sure impulses.
_CELL, _WINDOW, _FEWEST = 8, 7, 2.5
# From this many to a cell on, impulses often touch by chance. It then spares only straight strokes,
# and runs twice.
_CROWDED = 0.3
# It takes those that are at least this fraction of the sure ones' typical size.
_LEAST_SIZE = 0.25
# Another pixel is like an impulse if it has this fraction of its height, in the first pass and in
# the second. The first is low, because a small dot of the scene often lies across two pixels.
_ALIKE, _LIKELY_ALIKE = 0.3, 0.55
# Dots are a pattern if this fraction of them have another at one of these distances along an axis.
_REGULAR, _PITCHES = 0.4, (3, 4, 5, 6)

_Pick = Callable[[Tensor, Tensor], Tensor]
_MARGIN = 2
HALO = Halo(2 * _MARGIN + _PITCHES[-1] + _CELL * (_WINDOW // 2 + 1), _CELL, faint=_CELL)


def replaced(batch: ImageBatch, nlf: NoiseLevelFunction, skew: Tensor) -> Tensor:
    """Return the image with its impulses replaced by the middle of their neighbours.

    The batch's sigma is a factor on the sigma of `nlf`. A replaced value has no gradient.
    """
    given = batch.image.detach()

    def without_impulses(tile: ImageBatch) -> Tensor:
        brightness, variance, own_skew = map(tile.local_images, (*nlf, skew))
        noise = _Noise(brightness, variance, own_skew, tile.sigma.detach(), tile.valid)
        sizes = _sure(tile.image, noise)
        if not ops.read_flag(sizes):
            return tile.image
        tallies = _tallies(sizes)
        image = _without_likely(tile.image, sizes, tallies, noise, is_repeated=False)
        return _without_likely(image, sizes, tallies, noise, is_repeated=True)

    reach = (0, HALO.reach, HALO.reach)
    image = tiled_over(None, without_impulses, batch.with_image(given), reach, HALO.period)
    if image is given:
        return batch.image
    needs_gradient = batch.image.requires_grad or ops.is_traced()
    return torch.where(image == given, batch.image, image) if needs_gradient else image


class _Noise(NamedTuple):
    """The tensors that describe the noise, under the names that the kernels have for them."""

    brightness: Tensor
    variance: Tensor
    skew: Tensor
    factor: Tensor
    valid: Tensor | None

    def for_kernel(self) -> dict[str, Any]:
        limits = {"by_skew": _BY_SKEW, "spread_of_noise": _SPREAD_OF_NOISE, "spill": _SPILL}
        return self._asdict() | limits

    def for_formula(self) -> tuple[Any, ...]:
        knots = NoiseLevelFunction(self.brightness, self.variance).knots()
        return knots, self.factor, self.skew, 1.0 if self.valid is None else self.valid


def excess(x: Tensor) -> Tensor:
    """Return each lone value's distance from the middle of its neighbours, and zero elsewhere.

    The result lacks the outermost pixels of the last two axes. The highest and lowest neighbours
    are ignored, since they may be impulses too. Among equal neighbours nothing is lone,
    because that is how a single photon looks.
    """
    return _excess(_around(x))


def _around(x: Tensor) -> list[Tensor]:
    return ops.rows(x.unfold(-2, 3, 1).unfold(-2, 3, 1), -2, -1)


@ops.pointwise
def _excess(square: list[Tensor]) -> Tensor:
    centre, neighbours = square[4], square[:4] + square[5:]
    upper = _runner_up(neighbours, torch.maximum, torch.minimum)
    lower = _runner_up(neighbours, torch.minimum, torch.maximum)
    spread, distance = upper - lower, centre - (upper + lower) * 0.5
    return torch.where((distance.abs() > _FROM_THE_MIDDLE * spread) & (spread > 0), distance, 0)


def _runner_up(values: list[Tensor], better: _Pick, worse: _Pick) -> Tensor:
    best, second = better(*values[:2]), worse(*values[:2])
    for value in values[2:]:
        best, second = better(best, value), better(second, worse(best, value))
    return second


def _sure(image: Tensor, noise: _Noise) -> Tensor:
    """Return how far each sure impulse lies from the middle of its neighbours, and else zero."""
    limits = {"spreads": _FROM_THE_MIDDLE, "beyond": _SURE, "alike": _ALIKE}
    fused = ops.run_fused("find_impulses", image=image, **noise.for_kernel(), **limits)
    if fused is not None:
        return fused
    return _size_if_sure(_squares(image), noise.for_formula(), excess(mirror(image, (0, 1, 1))))


def _tallies(sizes: Tensor) -> Tensor:
    """Stack for each cell its sure impulses, their sizes' logarithms, and the regular ones."""
    depth, height, width = sizes.shape[2:]
    cells = depth, (height + _CELL - 1) // _CELL, (width + _CELL - 1) // _CELL
    if (fused := ops.run_fused("count_impulses", sizes=sizes, cells_size=cells)) is not None:
        return fused
    # The padding is enough for the pitches, and completes the last cells.
    wider = pad(sizes, (0, _CELL - 1 + _PITCHES[-1]) * 2)
    steps = [(0, 0), *((0, p) for p in _PITCHES), *((p, 0) for p in _PITCHES)]
    shifted = [wider[..., y : y + height + _CELL - 1, x : x + width + _CELL - 1] for y, x in steps]
    means = avg_pool2d(_evidence(tuple(shifted)).flatten(1, 3), _CELL)
    return means.unflatten(1, sizes.shape[:3]) * _CELL**2


def _without_likely(
    image: Tensor, sizes: Tensor, tallies: Tensor, noise: _Noise, *, is_repeated: bool
) -> Tensor:
    """Run the second pass. The first time it also removes the sure impulses."""
    fused = ops.run_fused(
        "replace_impulses",
        image=image,
        sizes=sizes,
        tallies=tallies,
        is_repeated=is_repeated,
        **noise.for_kernel(),
        beyond=_LIKELY,
        alike=_LIKELY_ALIKE,
        more_spill=_LIKELY_SPILL,
        fewest=_FEWEST,
        crowded=_CROWDED,
        regular=_REGULAR,
        least_size=_LEAST_SIZE,
    )
    if fused is not None:
        return fused
    window = (1, _WINDOW, _WINDOW)
    sums = box_sum(tallies.flatten(0, 1), window).view(tallies.shape)
    limits = _limits(ops.rows(sums, 0), box_count(sums[0], window), is_repeated)
    for axis in (-2, -1):
        places = torch.arange(image.shape[axis], device=image.device)
        limits = limits.index_select(axis, places // _CELL)
    square = _squares(image if is_repeated else image - sizes)
    return _unless_likely(square, noise.for_formula(), ops.rows(limits, 0), image)


def _squares(image: Tensor) -> list[Tensor]:
    """Return the 5x5 square around each pixel.

    The padding repeats the third line, so that no pixel meets its own copy.
    """
    for axis in (3, 4):
        length = image.shape[axis]
        places = torch.arange(-_MARGIN, length + _MARGIN, device=image.device)
        places = places.where(places >= 0, _MARGIN).where(places < length, length - 1 - _MARGIN)
        image = image[(slice(None),) * axis + (places.clamp(0, length - 1),)]
    return ops.rows(image.unfold(3, 2 * _MARGIN + 1, 1).unfold(4, 2 * _MARGIN + 1, 1), -2, -1)


@ops.pointwise
def _evidence(sizes: tuple[Tensor, ...]) -> Tensor:
    is_sure, *others = (each.abs() > 0 for each in sizes)
    logs = torch.where(is_sure, sizes[0].abs(), 1).log()
    return ops.stacked([is_sure, logs, is_sure & _any(others)], 0)


@ops.pointwise
def _limits(sums: list[Tensor], cells: Tensor, is_repeated: bool) -> Tensor:
    """Stack the least size that the second pass takes, and if it meets a pattern or a crowd."""
    count, logs, regular = sums
    is_dense = count > _FEWEST
    is_crowded = is_dense & (count > _CROWDED * cells)
    typical = (logs / count.clamp_min(1)).exp()
    least = torch.where(is_crowded if is_repeated else is_dense, _LEAST_SIZE * typical, math.inf)
    return ops.stacked([least, is_dense & (regular > _REGULAR * count + 1), is_crowded], 0)


class _Surroundings(NamedTuple):
    """What the 5x5 square around a pixel says about it.

    Attributes:
        ranked: The eight neighbours, from the lowest to the highest.
        alike: For each pixel of the square, whether it lies as far out as an impulse would.
        distance: From the value that the direct neighbours suggest.
        spill: How far those lie beyond the pixels around them, in the pixel's direction.
        texture: How much of the neighbours' spread the noise doesn't explain.
        may_be_impulse: False where all neighbours are equal, as they are around a single photon.
    """

    centre: Tensor
    ranked: list[Tensor]
    alike: list[Tensor]
    distance: Tensor
    spill: Tensor
    most_spill: Tensor
    sigma: Tensor
    texture: Tensor
    may_be_impulse: Tensor

    def is_beyond(self, rank: int, limits: tuple[float, float], least: Tensor | float) -> Tensor:
        """Test against the neighbours that are left without `rank` of them at either end."""
        beyond = (self.centre - self.ranked[7 - rank]).maximum(self.ranked[rank] - self.centre)
        limit = limits[0] * self.sigma + limits[1] * self.texture
        return self.may_be_impulse & (beyond > limit) & (beyond > least)


def _surroundings(square: list[Tensor], noise: tuple[Any, ...], alike: float) -> _Surroundings:
    nlf, factor, skew, valid = noise
    centre, ranked = square[12], _sorted(_ring(square, 0, 1) + _ring(square, 1, 1))
    direct = _median(_ring(square, 0, 1))
    middle = direct.clamp(ranked[2], ranked[5])
    around = ops.mean([_median(_ring(square, *step)) for step in ((1, 1), (0, 2), (2, 2))])
    distance, spread = centre - middle, ranked[6] - ranked[1]
    # Photon noise has a long tail above and a short one below. So a spike is measured by the noise
    # a quarter of the way up it, and a dip by the noise halfway down.
    sigma = factor * variance_at(nlf, middle + (distance / 4).minimum(distance / 2)).sqrt()
    sigma = sigma * (1 + _BY_SKEW * skew.abs() * (skew * distance > 0))
    return _Surroundings(
        centre,
        ranked,
        [(each - middle) * distance > alike * distance.square() for each in square],
        distance,
        torch.where(distance > 0, direct - around, around - direct),
        (_SPILL[0] * distance.abs()).minimum(_SPILL[1] * distance.abs() + 2 * sigma),
        sigma,
        (spread - _SPREAD_OF_NOISE * sigma).clamp_min(0),
        (spread > 0) & (sigma * valid > 0),
    )


@ops.pointwise
def _size_if_sure(square: list[Tensor], noise: tuple[Any, ...], if_lone: Tensor) -> Tensor:
    near = _surroundings(square, noise, _ALIKE)
    is_alone = (if_lone.abs() > 0) & ~_any(near.alike[:12] + near.alike[13:])
    is_sure = is_alone & (near.spill < near.most_spill) & near.is_beyond(1, _SURE, 0)
    return torch.where(is_sure, near.distance, 0)


@ops.pointwise
def _unless_likely(
    square: list[Tensor], noise: tuple[Any, ...], limits: list[Tensor], given: Tensor
) -> Tensor:
    """Two of the neighbours may be impulses too, unless they make a stroke with it."""
    near, (least, is_pattern, is_crowded) = _surroundings(square, noise, _LIKELY_ALIKE), limits
    more_spill = _LIKELY_SPILL[0] * near.sigma + _LIKELY_SPILL[1] * near.distance.abs()
    is_line = _any([near.alike[12 - step] & near.alike[12 + step] for step in (1, 4, 5, 6)])
    is_stroke = is_line | (_leads_on(near.alike) & (is_crowded <= 0))
    is_likely = near.is_beyond(2, _LIKELY, least) & (near.spill < near.most_spill + more_spill)
    cleaned = torch.where(is_likely & ~is_stroke, near.centre - near.distance, near.centre)
    return torch.where(is_pattern > 0, given, cleaned)


def _leads_on(alike: list[Tensor]) -> Tensor:
    """Return whether a like neighbour touches another on the square's edge."""
    strokes = []
    for down, across in product((-1, 0, 1), repeat=2):
        if down or across:
            onward = [
                alike[12 + 5 * y + x]
                for y, x in product(range(down - 1, down + 2), range(across - 1, across + 2))
                if max(abs(y), abs(x)) == _MARGIN
            ]
            strokes.append(alike[12 + 5 * down + across] & _any(onward))
    return _any(strokes)


def _any(flags: list[Tensor]) -> Tensor:
    return functools.reduce(operator.or_, flags)


def _ring(square: list[Tensor], down: int, across: int) -> list[Tensor]:
    """Return the pixel at this step from the centre of a 5x5 square, and its three rotations."""
    return [
        square[12 + sign * step]
        for step in (5 * down + across, 5 * across - down)
        for sign in (1, -1)
    ]


def _median(four: list[Tensor]) -> Tensor:
    a, b, c, d = four
    return (a.minimum(b).maximum(c.minimum(d)) + a.maximum(b).minimum(c.maximum(d))) / 2


def _sorted(values: list[Tensor]) -> list[Tensor]:
    """Sort by odd-even transposition, which needs no branch."""
    values = list(values)
    for turn in range(len(values)):
        for at in range(turn % 2, len(values) - 1, 2):
            low, high = values[at : at + 2]
            values[at : at + 2] = low.minimum(high), low.maximum(high)
    return values
