"""The noise's variance as a function of brightness, and the transform that makes it constant."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

KNOTS = 5
# The knots lie at these quantiles of the blocks' brightness.
_QUANTILES = (0.0, 0.15, 0.5, 0.85, 1.0)
# A block this many inner ranges beyond the inner knots holds a lamp or the like.
_FURTHEST = 40
# In sigmas: the least distance between knots.
_SPACING = 0.1
# Pixels are transformed in runs of this many values, whose temporaries stay in the cache.
_RUN = {"cpu": 2**15, "other": 2**24}


class VarianceLaw(NamedTuple):
    """(B, C, KNOTS) variances at rising brightnesses, joined by lines. Past an end the line goes
    on if it rises, and is level otherwise."""

    brightness: Tensor
    variance: Tensor

    def at(self, values: Tensor) -> Tensor:
        """The variance at (B, C, ...) brightnesses."""
        starts, variances, slopes = self._lines()

        def variance(run: Tensor, line: Callable[[Tensor], Tensor]) -> Tensor:
            return torch.addcmul(line(variances), line(slopes), run - line(starts))

        least = self.variance.amin(-1).view(*values.shape[:2], *[1] * (values.ndim - 2))
        return _piecewise(variance, values, self.brightness).clamp_min(least)

    def line(
        self, gain: Tensor | None = None, offset: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """(B, C) gain and offset of the nearest line. Either may be given."""
        weights = self.variance.amin(-1, keepdim=True) / self.variance
        weights = weights / weights.sum(-1, keepdim=True)

        def mean(x: Tensor) -> Tensor:
            return (weights * x).sum(-1)

        # The line passes through this point.
        if offset is None:
            middle, typical = mean(self.brightness), mean(self.variance)
        else:
            middle, typical = torch.zeros_like(offset), offset
        if gain is None:
            apart = self.brightness - middle[..., None]
            spread = mean(apart.square()) + 1e-8 * mean(self.variance)
            gain = mean(apart * (self.variance - typical[..., None])) / spread
        return gain, typical - gain * middle

    def for_counts(self) -> "VarianceLaw":
        """With Anscombe's 3/8 of a count added, which evens out the noise of a few photons."""
        gain, _ = self.line()
        return self._replace(variance=self.variance + 3 / 8 * gain[..., None].square())

    def stabilise(self, values: Tensor) -> Tensor:
        """The integral of 1 / deviation from the first knot, which has noise of variance one.
        On a line it is the generalised Anscombe transform."""
        starts, variances, slopes = self._lines()
        reached = _first_twice(self._stable_knots())

        def integral(run: Tensor, line: Callable[[Tensor], Tensor]) -> Tensor:
            return line(reached) + _along(run - line(starts), line(variances), line(slopes))

        return _piecewise(integral, values, self.brightness)

    def unstabilise(self, stable: Tensor) -> Tensor:
        """The algebraic inverse of `stabilise`."""
        starts, variances, slopes = self._lines()
        knots, deviations = self._stable_knots(), variances.sqrt()
        reached = _first_twice(knots)

        def brightness(run: Tensor, line: Callable[[Tensor], Tensor]) -> Tensor:
            rest = run - line(reached)
            mean_deviation = torch.addcmul(line(deviations), line(slopes), rest, value=0.25)
            return torch.addcmul(line(starts), rest, mean_deviation)

        return _piecewise(brightness, stable, knots)

    def _stable_knots(self) -> Tensor:
        deviations = self.variance.sqrt()
        lengths = 2 * self.brightness.diff(dim=-1) / (deviations[..., 1:] + deviations[..., :-1])
        return torch.nn.functional.pad(lengths.cumsum(-1), (1, 0))

    def _lines(self) -> tuple[Tensor, Tensor, Tensor]:
        """For the KNOTS + 1 lines: a brightness, the variance there, and the slope."""
        down, up = self._outer_slopes()
        slopes = torch.cat([-down, _slopes(self.brightness, self.variance), up], -1)
        return _first_twice(self.brightness), _first_twice(self.variance), slopes

    def _outer_slopes(self) -> tuple[Tensor, Tensor]:
        """Outward, below and above. Knots that lie within the noise of each other show none."""
        widths, rises = self.brightness.diff(dim=-1), self.variance.diff(dim=-1)
        noise = self.variance[..., KNOTS // 2, None] / 4
        slopes = rises * widths / (widths.square() + noise).clamp_min(1e-36)
        return (-slopes[..., :1]).clamp_min(0), slopes[..., -1:].clamp_min(0)


def _along(distance: Tensor, variance: Tensor, slope: Tensor) -> Tensor:
    """The integral of 1 / sqrt(variance + slope t), in a form that holds for a slope of zero."""
    at_end = torch.addcmul(variance, slope, distance).abs()
    return 2 * distance / (at_end.sqrt() + variance.sqrt())


def straight_law(image: Tensor, gain: Tensor, offset: Tensor) -> VarianceLaw:
    """variance = gain * brightness + offset, (B, C) each, over the image's range."""
    gain, offset = gain[..., None], offset[..., None]
    lowest, highest = image.flatten(2).aminmax(dim=-1, keepdim=True)
    at_top = torch.maximum(gain * highest + offset, gain.square()).clamp_min(1e-24)
    # It starts where it leaves zero, and is long enough to show its slope.
    least = 1e-3 * gain.square() + 1e-6 * at_top
    start = torch.where(gain > 0, (least - offset) / gain.clamp_min(1e-30), lowest)
    start = torch.maximum(start, lowest)
    end = torch.maximum(highest, start) + 16 * at_top.sqrt()
    steps = torch.linspace(0, 1, KNOTS, device=image.device, dtype=image.dtype)
    brightness = torch.lerp(start, end, steps)
    return VarianceLaw(brightness, torch.maximum(gain * brightness + offset, least))


def brightness_knots(means: Tensor, usable: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """(B, C, KNOTS), rising, from (B, C, n) blocks' means and a rough (B, C) sigma. And (B, n):
    1, or 0 for a block so far from the rest that it must not claim a knot."""
    ordered = means.masked_fill(usable == 0, 1e30).sort(-1).values
    last = (usable.sum(-1, keepdim=True) - 1).clamp_min(0)
    places = torch.cat([last * quantile for quantile in _QUANTILES], -1)
    below, above = ordered.gather(-1, places.long()), ordered.gather(-1, places.ceil().long())
    knots = torch.lerp(below, above, places.frac()) * usable.amax(-1, keepdim=True)
    low, middle, high, sigma = knots[..., 1:2], knots[..., 2:3], knots[..., 3:4], sigma[..., None]
    allowed = _FURTHEST * (high - low + sigma)
    is_far = ((means - middle).abs() > allowed) & (usable > 0)
    near = torch.where(is_far | (usable == 0), middle, means)
    darkest, brightest = near.aminmax(dim=-1, keepdim=True)
    knots = torch.cat([darkest.minimum(low), low, middle, high, brightest.maximum(high)], -1)
    steps = torch.arange(KNOTS, device=means.device) - KNOTS // 2
    return knots + _SPACING * sigma * steps, 1 - is_far.any(1).to(means.dtype)


def hats(values: Tensor, knots: Tensor) -> Tensor:
    """(..., n, knots): the weights that interpolate linearly between (..., knots) at (..., n)."""
    widths = knots.diff(dim=-1).clamp_min(torch.finfo(knots.dtype).tiny)
    passed = ((values[..., None] - knots[..., None, :-1]) / widths[..., None, :]).clamp(0, 1)
    ones = torch.ones_like(passed[..., :1])
    return torch.cat([ones, passed], -1) - torch.cat([passed, 0 * ones], -1)


def interpolate(values: Tensor, knots: Tensor, heights: Tensor) -> Tensor:
    """The lines through (B, C, knots) points, level past the ends, at (B, C, ...) values."""
    level = torch.zeros_like(heights[..., :1])
    slopes = torch.cat([level, _slopes(knots, heights), level], -1)
    starts, heights = _first_twice(knots), _first_twice(heights)

    def height(run: Tensor, line: Callable[[Tensor], Tensor]) -> Tensor:
        return torch.addcmul(line(heights), line(slopes), run - line(starts))

    return _piecewise(height, values, knots)


def _first_twice(at_knots: Tensor) -> Tensor:
    """The first knot serves the lines on both its sides."""
    return torch.cat([at_knots[..., :1], at_knots], -1)


def _slopes(knots: Tensor, heights: Tensor) -> Tensor:
    widths = knots.diff(dim=-1)
    return torch.where(widths > 0, heights.diff(dim=-1) / widths, 0)


def _piecewise(
    function: Callable[[Tensor, Callable[[Tensor], Tensor]], Tensor], values: Tensor, knots: Tensor
) -> Tensor:
    """`function(run, line)` for runs of (B, C, ...) values. Given a table with an entry for each
    line below, between and above the knots, `line` looks up each value's."""
    flat, results = values.flatten(2), []
    length = max(1024, _RUN.get(flat.device.type, _RUN["other"]) // flat[..., 0].numel())
    for run in flat.split(length, -1):
        passed = (run.detach()[..., None, :] - knots[..., None]).sign_().clamp_min_(0)
        results.append(
            function(run, functools.partial(torch.gather, dim=-1, index=passed.sum(-2).long()))
        )
    return torch.cat(results, -1).view(values.shape)
