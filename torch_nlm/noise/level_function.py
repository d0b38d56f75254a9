"""The noise level function (NLF), which is variance against brightness, and its stabilising
transform."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.sampling import quantiles

# The knots lie at these quantiles of the blocks' brightness.
_QUANTILES = (0.0, 0.06, 0.17, 0.33, 0.5, 0.67, 0.83, 0.94, 1.0)
KNOTS = len(_QUANTILES)
# Knots lie at least this many sigmas apart.
_SPACING = 0.05
_NARROWEST = 1e-36


# A table has a value for each knot, or for each segment below, between and above the knots.
Table = list[Tensor]
# Pointwise functions take an NLF as two tables: the brightnesses and the variances.
Knots = tuple[Table, Table]


class NoiseLevelFunction(NamedTuple):
    """A piecewise linear function, given by (B, C, KNOTS) variances at rising brightnesses.

    Past an end it continues if it rises there, and is constant otherwise.
    """

    brightness: Tensor
    variance: Tensor

    def knots(self) -> Knots:
        """Return both tables.

        This is no property, which torch 2.10 can't compile on a named tuple.
        """
        return ops.rows(self.brightness), ops.rows(self.variance)

    def stabilised(self, values: Tensor) -> Tensor:
        """Transform (B, C, ...) values so that their noise has a variance of one."""
        return stabilised(ops.rows(transform_of(self.knots())), values)

    def at(self, values: Tensor) -> Tensor:
        """Return the variance at (B, C, ...) brightnesses."""
        return variance_at(self.knots(), values)

    def line(
        self, gain: Tensor | None = None, offset: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the (B, C) gain and offset of the nearest line. Either may be given."""
        return _nearest_line(self.knots(), gain, offset)

    def for_counts(self) -> "NoiseLevelFunction":
        """Add Anscombe's 3/8 of a count, which evens out the noise of a few photons."""
        return self._replace(variance=_for_counts(self.knots()))

    def curvature(self) -> Tensor:
        """Return (B, C) values that are zero for a straight line, and positive if it curves upward.

        Each is how far the chord between a knot's neighbours passes above it, relative to its
        variance, on average.
        """
        return _curvature(self.knots())


@ops.pointwise
def variance_at(nlf: Knots, values: Tensor) -> Tensor:
    start, variance, slope = _look_up(values, nlf[0], *_lines(nlf))
    return (variance + slope * (values - start)).clamp_min(ops.least(nlf[1]))


@ops.pointwise
def transform_of(nlf: Knots) -> Tensor:
    """Tabulate the integral of 1 / sigma from the first knot, which stabilises the variance.

    The result is (B, C, 4 * (KNOTS + 1)). For each segment it has a brightness, the sigma there,
    the slope of the variance, and the integral so far. Within a segment it is the generalised
    Anscombe transform.
    """
    start, variance, slope = _lines(nlf)
    deviation = [each.sqrt() for each in variance]
    return ops.stacked([*start, *deviation, *slope, *_first_twice(_stable_knots(nlf))])


@ops.pointwise
def stabilised(transform: Table, values: Tensor) -> Tensor:
    """Apply the transform, in a form that also holds for a slope of zero."""
    tables = _four_tables(transform)
    start, deviation, slope, reached = _look_up(values, tables[0][1:], *tables)
    distance = values - start
    at_end = (deviation.square() + slope * distance).abs()
    return reached + 2 * distance / (at_end.sqrt() + deviation)


@ops.pointwise
def unstabilised(transform: Table, stable: Tensor) -> tuple[Tensor, Tensor]:
    """Return the algebraic inverse of `stabilised`, and the noise's standard deviation there."""
    tables = _four_tables(transform)
    start, deviation, slope, reached = _look_up(stable, tables[3][1:], *tables)
    rest = stable - reached
    rise = slope * rest / 4
    return start + rest * (deviation + rise), deviation + 2 * rise


def _four_tables(transform: Table) -> list[Table]:
    lines = len(transform) // 4
    return [transform[start : start + lines] for start in range(0, len(transform), lines)]


@ops.pointwise
def _nearest_line(nlf: Knots, gain: Tensor | None, offset: Tensor | None) -> tuple[Tensor, Tensor]:
    brightness, variance = nlf
    least = ops.least(variance)
    weights = [(least / each).square() for each in variance]  # The errors are relative.

    def mean(values: Table) -> Tensor:
        return ops.dot(weights, values) / ops.total(weights)

    # The line passes through this point.
    middle, typical = (mean(brightness), mean(variance)) if offset is None else (0.0, offset)
    if gain is None:
        apart = [each - middle for each in brightness]
        spread = mean([each.square() for each in apart]) + 1e-8 * mean(variance)
        gain = mean([a * (v - typical) for a, v in zip(apart, variance, strict=True)]) / spread
    return gain, typical - gain * middle


@ops.pointwise
def _for_counts(nlf: Knots) -> Tensor:
    # Black areas without noise can hide the gain from the line. But the deviation of photon noise
    # also outruns the brightness, by a quarter of the gain at most.
    ahead = [variance.sqrt() - brightness for brightness, variance in zip(*nlf, strict=True)]
    gain = _nearest_line(nlf, None, None)[0].abs().maximum(4 * (ops.greatest(ahead) - ahead[0]))
    return ops.stacked([variance + 3 / 8 * gain.square() for variance in nlf[1]])


@ops.pointwise
def _curvature(nlf: Knots) -> Tensor:
    brightness, variance = nlf
    curvatures = []
    for knot, (below, above) in enumerate(pairwise(_rises(brightness)), 1):
        fraction = below / (below + above).clamp_min(_NARROWEST)
        on_line = variance[knot - 1] + fraction * (variance[knot + 1] - variance[knot - 1])
        curvatures.append((on_line / variance[knot] - 1).clamp_max(1))
    return ops.mean(curvatures)


def _stable_knots(nlf: Knots) -> Table:
    deviations, reached = [variance.sqrt() for variance in nlf[1]], [0 * nlf[1][0]]
    for width, (low, high) in zip(_rises(nlf[0]), pairwise(deviations), strict=True):
        reached.append(reached[-1] + 2 * width / (low + high))
    return reached


def _lines(nlf: Knots) -> tuple[Table, Table, Table]:
    """Return for each segment a brightness, the variance there, and the slope."""
    brightness, variance = nlf

    def slope(first: int, last: int) -> Tensor:
        """Knots that lie within the noise of each other show no slope."""
        width, rise = brightness[last] - brightness[first], variance[last] - variance[first]
        return rise * width / (width.square() + variance[first] / 4).clamp_min(1e-36)

    # Stars and glints lie far above every block, and the last knot alone rests on few blocks.
    above = slope(-3, -1).maximum(slope(len(variance) // 2, -1))
    slopes = [slope(0, 2).clamp_max(0), *_slopes(*nlf), above.clamp_min(0)]
    return _first_twice(brightness), _first_twice(variance), slopes


def linear_nlf(image: Tensor, gain: Tensor, offset: Tensor) -> NoiseLevelFunction:
    """Return variance = gain * brightness + offset over the image's range, for (B, C)
    parameters."""
    gain, offset = gain[..., None], offset[..., None]
    lowest, highest = image.flatten(2).aminmax(dim=-1, keepdim=True)
    at_top = torch.maximum(gain * highest + offset, gain.square()).clamp_min(1e-24)
    # The line starts where it leaves zero, and is long enough to show its slope.
    least = 1e-3 * gain.square() + 1e-6 * at_top
    start = torch.where(gain > 0, (least - offset) / gain.clamp_min(1e-30), lowest)
    start = torch.maximum(start, lowest)
    end = torch.maximum(highest, start) + 16 * at_top.sqrt()
    steps = torch.linspace(0, 1, KNOTS, device=image.device, dtype=image.dtype)
    brightness = torch.lerp(start, end, steps)
    return NoiseLevelFunction(brightness, torch.maximum(gain * brightness + offset, least))


def brightness_knots(means: Tensor, usable: Tensor, sigma: Tensor) -> Tensor:
    """Place (B, C, KNOTS) rising knots, given the (B, C, n) means of the blocks and their least
    sigma."""
    return _spaced(ops.rows(quantiles(means, _QUANTILES, usable)), sigma)


@ops.pointwise
def _spaced(knots: Table, sigma: Tensor) -> Tensor:
    return ops.stacked([at + _SPACING * (i - KNOTS // 2) * sigma for i, at in enumerate(knots)])


def hats(values: Tensor, knots: Tensor) -> Tensor:
    """Return (..., n, knots) weights that interpolate linearly between the knots at the values."""
    return _hats(values, ops.rows(knots))


@ops.pointwise
def _hats(values: Tensor, knots: Table) -> Tensor:
    past = passed(values, knots)
    return ops.stacked([1 - past[0], *(a - b for a, b in pairwise(past)), past[-1]])


def passed(values: Tensor, knots: Table) -> Table:
    """Return the fraction of each segment that lies below the values, in a pointwise function."""
    return [
        ((values - low) * (1 / (high - low).clamp_min(_NARROWEST))).clamp(0, 1)
        for low, high in pairwise(knots)
    ]


def unit_hats(places: Tensor, knots: int) -> Tensor:
    """Do the same for knots that lie evenly from zero to one."""
    at_knots = torch.arange(knots, device=places.device)
    return (1 - (places[..., None] * (knots - 1) - at_knots).abs()).clamp_min(0)


def interpolated(values: Tensor, knots: Table, heights: Table) -> Tensor:
    """Interpolate linearly inside a pointwise function. The result is constant past the ends."""
    level = 0 * heights[0]
    tables = _first_twice(knots), _first_twice(heights), [level, *_slopes(knots, heights), level]
    start, height, slope = _look_up(values, knots, *tables)
    return height + slope * (values - start)


def _first_twice(at_knots: Table) -> Table:
    """The first knot serves the segments on both its sides."""
    return [at_knots[0], *at_knots]


def _rises(at_knots: Table) -> Table:
    return [after - before for before, after in pairwise(at_knots)]


def _slopes(knots: Table, heights: Table) -> Table:
    steps = zip(_rises(knots), _rises(heights), strict=True)
    return [torch.where(width > 0, rise / width, 0) for width, rise in steps]


def _look_up(values: Tensor, knots: Table, *tables: Table) -> list[Tensor]:
    """Return each table's entry for the segment that each value lies on."""
    entries = [table[0] for table in tables]
    for line, knot in enumerate(knots, 1):
        is_past = values > knot
        entries = [torch.where(is_past, t[line], e) for t, e in zip(tables, entries, strict=True)]
    return entries
