"""The features of each block, from which the network tells noise from structure.

An image of several channels is described twice: in its own channels, which show how the variance
depends on brightness, and in its principal channels, which show the spectrum. Each of those is a
*view*. No feature changes when the image is flipped, transposed, scaled or shifted.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.channels import mix
from . import level_function
from .blocks import MOST_BLOCKS, Blocks
from .level_function import KNOTS
from .measures import BANDS, CELL_EDGES, CELLS_PER_SIDE, Measures, measure_blocks

# The first feature is a block's log power. The next are relative to that, and each may show the
# noise's power: the bands, the calmest cells, the minor principal channels, and the difference from
# the adjacent slices. Then comes the block's position among the knots, from -2 to 2.
POWERS = 3 * BANDS + len(CELL_EDGES)
POSITION, FEATURES = 1 + POWERS, 94

# A block with fewer valid pixels than this, or none but equal ones, shows nothing of the noise.
_FEWEST_VALID = 0.7
# Power this far below a block's strongest band or channel is only rounding error.
_ROUNDING = 1e-9
# Channels are brought to within this distance of one log power, in case their units differ.
_SIMILAR = 1.0
# The contrast between blocks counts as at least this many typical deviations.
_LEAST_CONTRAST = 1 / 16
_TINY = 1e-30

_Rows = list[Tensor]


class Features(NamedTuple):
    """The description of n blocks in V views. V is 1 for one channel, and otherwise 2 C.

    Attributes:
        values: (B, V, n, FEATURES).
        usable: (B, V, n): 1 if a block can show the noise, and otherwise 0.
        near: (n, places): the weights that interpolate a coarse grid at the blocks.
        heights: (B, V, KNOTS): the logarithm of how far each knot lies above the first.
        axes: (B, C, C): the rows that give the principal channels.
        reference: (B, C): the logarithm of the power that a channel's features are relative to.
        knots: (B, C, KNOTS): brightnesses, relative to the blocks' level.
        anisotropy: (B, V, n): the log ratio of the finest vertical detail to the horizontal.
    """

    values: Tensor
    usable: Tensor
    near: Tensor
    heights: Tensor
    axes: Tensor
    reference: Tensor
    knots: Tensor
    anisotropy: Tensor


def describe(sample: Blocks) -> Features:
    blocks, valid, channels = sample.values, sample.valid[:, None], sample.values.shape[1]
    count, means = valid.shape[-1], blocks.mean((3, 4))
    if sample.in_depth is not None:
        blocks = torch.cat([blocks, sample.in_depth], 2)
    measured = measure_blocks(blocks)
    own = measured[..., :count]
    terms = _usable_and_level(ops.rows(own, 0), valid, 0.0)
    reference, scale = _references(terms.sum(-1))

    sigma = (reference / 2).exp()
    knots = level_function.brightness_knots(means, terms[0], _least_sigma(terms, sigma))
    tables = map(ops.rows, (knots, sample.ends, sample.at_ends))
    context = _context(means, terms[1], sigma, scale, *tables)
    heights = _heights(knots, knots[..., 0], sigma)
    axes, references, others = torch.ones_like(scale[..., None]), reference, None
    if channels > 1:
        detail = _detail(blocks, blocks.mean((3, 4)), sigma)
        axes = _principal_axes(detail[:, :, :count], terms[0].amax(1))
        principal = measure_blocks(mix(axes, detail))
        leading = principal[:BANDS, :, :1, :count]
        minor = principal[:BANDS, :, 1:, :count].mean(2, keepdim=True)
        others = ops.rows(leading, 0), ops.rows(minor, 0)
        rotated = _usable_and_level(ops.rows(principal[..., :count], 0), valid, leading.amax(0))
        measured, terms = torch.cat([measured, principal], 2), torch.cat([terms, rotated], 2)
        context, heights = _in_both_views(context, 2), _in_both_views(heights, 1)
        references = torch.cat([reference, torch.zeros_like(reference)], 1)

    in_depth = None if sample.in_depth is None else ops.rows(measured[:BANDS, ..., count:], 0)
    view = torch.arange(terms.shape[2], device=terms.device, dtype=terms.dtype)[None] - channels
    values, anisotropy = _features(
        ops.rows(measured[..., :count], 0),
        (others, in_depth),
        ops.rows(context, 0),
        (valid, references, terms[0].sum(-1), view),
        count,
    )
    return Features(
        values.movedim(0, -1), terms[0], sample.near, heights, axes, reference, knots, anisotropy
    )


def _in_both_views(x: Tensor, axis: int) -> Tensor:
    """Give each principal channel the mean of what the channels have."""
    return torch.cat([x, x.mean(axis, keepdim=True).expand_as(x)], axis)


def _log_level(power: _Rows, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Return the power of rounding error, and the block's log power in the middle bands."""
    floor = _ROUNDING * ops.greatest(power) + _TINY
    return floor, ops.mean([(band + floor).log() for band in power[2:5]]) - _log_fraction(valid)


def _log_fraction(valid: Tensor) -> Tensor:
    """Masked pixels were filled in smoothly, and so add no power."""
    return valid.clamp_min(_FEWEST_VALID).log()


@ops.pointwise
def _usable_and_level(rows: _Rows, valid: Tensor, strongest_channel: Tensor | float) -> Tensor:
    """Stack whether a block shows the noise, and its log power if it does."""
    measured = Measures.of(rows)
    is_resolved = ops.greatest(measured.power) > _ROUNDING * strongest_channel + _TINY
    usable = is_resolved & (measured.steps[0] > 0) & (valid >= _FEWEST_VALID)
    return ops.stacked([usable, usable * _log_level(measured.power, valid)[1]], 0)


def _references(totals: Tensor) -> tuple[Tensor, Tensor]:
    """Return each channel's (B, C) reference, and how far that lies from the common one."""
    return _near_the_common(ops.rows(totals, 0), ops.rows(totals.sum(-1), 0))


@ops.pointwise
def _near_the_common(own: _Rows, of_all: _Rows) -> tuple[Tensor, Tensor]:
    common = of_all[1] / of_all[0].clamp_min(1)
    apart = (own[1] / own[0].clamp_min(1) - common) * (own[0] > 0)
    scale = apart - apart.clamp(-_SIMILAR, _SIMILAR)
    return common + scale, scale


def _least_sigma(terms: Tensor, sigma: Tensor) -> Tensor:
    return _sigma_if_usable(ops.rows(terms, 0), sigma).amin(-1)


@ops.pointwise
def _sigma_if_usable(terms: _Rows, sigma: Tensor) -> Tensor:
    return torch.where(terms[0] > 0, (terms[1] / 2).exp(), sigma)


@ops.pointwise
def _detail(blocks: Tensor, mean: Tensor, sigma: Tensor) -> Tensor:
    return (blocks - mean) / sigma


def _principal_axes(blocks: Tensor, usable: Tensor) -> Tensor:
    """Return (B, C, C) rows that decorrelate the blocks' fine detail, with the strongest first.

    Every block has the same weight, so that edges don't drown the noise.
    """
    steps = _steps(blocks[..., 1:], blocks[..., :-1], blocks.mT[..., 1:], blocks.mT[..., :-1])
    sizes = torch.linalg.vector_norm(steps.flatten(3), dim=(1, 3))[:, None]
    steps = _of_one_size(steps.flatten(3), sizes, usable[:, None])
    return ops.eigenvectors(steps.flatten(2) @ steps.flatten(2).mT)[1]


@ops.pointwise
def _steps(right: Tensor, left: Tensor, below: Tensor, above: Tensor) -> Tensor:
    return ops.stacked([right - left, below - above], 3)


@ops.pointwise
def _of_one_size(steps: Tensor, size: Tensor, usable: Tensor) -> Tensor:
    return steps * (usable / size.clamp_min(_TINY))


@ops.pointwise
def _context(
    mean: Tensor,
    level: Tensor,
    sigma: Tensor,
    scale: Tensor,
    knots: _Rows,
    ends: _Rows,
    at_ends: _Rows,
) -> Tensor:
    """Stack the features that relate a block to the rest of its image.

    They are its position among the knots, how its brightness stands out, the image's contrast, the
    channel's scale, how far it lies from either end of the range, and its pixels at those ends.
    """
    contrast = (knots[-3] - knots[2]) / 2 + _LEAST_CONTRAST * sigma
    own_sigma = (level / 2).exp()
    features = [
        (ops.total(level_function.passed(mean, knots)) - KNOTS // 2) / 2,
        (1 + (mean - knots[KNOTS // 2]).abs() / contrast).log(),
        (contrast / sigma).log(),
        scale.clamp(-3, 3),
        *((0.2 + (mean - end).abs() / own_sigma).log().clamp_max(5) for end in ends),
        *((1 + 100 * fraction).log() for fraction in at_ends),
    ]
    return ops.stacked(features, 0)


@ops.pointwise
def _heights(knots: Tensor, first: Tensor, sigma: Tensor) -> Tensor:
    return (1 + (knots - first) / sigma).log()


@ops.pointwise
def _features(
    rows: _Rows,
    companions: tuple[tuple[_Rows, _Rows] | None, _Rows | None],
    context: _Rows,
    of_view: tuple[Tensor, ...],
    sampled: int,
) -> tuple[Tensor, Tensor]:
    """`view` is negative for the image's own channels, and counts the principal ones from zero."""
    measured, (others, in_depth), (valid, reference, count, view) = (
        Measures.of(rows),
        companions,
        of_view,
    )
    (changing, step_size, step_power), (skew, mild_skew, size) = measured.steps, measured.moments
    floor, level = _log_level(measured.power, valid)

    def logs(powers: _Rows) -> _Rows:
        return [(each + floor).log() - level for each in powers]

    log_power = logs(measured.power)
    bands = [band - _log_fraction(valid) for band in log_power]

    def beside_bands(powers: _Rows | None, unit: Tensor | float) -> _Rows:
        if powers is None:
            return bands
        apart = _less(logs([unit * each for each in powers]), log_power)
        return [band + each.clamp(-8, 8) for band, each in zip(bands, apart, strict=True)]

    # Noise fills a band evenly, where an edge or a pattern fills a few of its coefficients.
    as_gaussian = logs([math.pi / 2 * each.square() for each in measured.sizes])
    sparseness = [3 * excess for excess in _less(log_power, as_gaussian)[1:]]
    across, down, diagonal = _split(logs(measured.sectors), 3)
    weaker = [torch.minimum(*pair) for pair in zip(across, down, strict=True)]
    directions = _less(weaker + diagonal, 2 * log_power[2:6])
    going_down, going_across = _split(logs(measured.along_axes), 2)
    anisotropies = _less(going_down, going_across)
    by_axis = [
        *map(torch.minimum, going_down, going_across),
        *(anisotropy.abs() for anisotropy in anisotropies),
    ]
    # Noise also fills a block evenly.
    floors, in_cells = _evenness_of_cells(_split(logs(measured.cells), CELLS_PER_SIDE**2))
    evenness = _evenness_of_quarters(_split(logs(measured.quarters), 4)) + in_cells

    leading, minor = (beside_bands(each, reference.exp()) for each in others or (None, None))
    singles = [
        3 * ((step_power + floor) / (math.pi / 2 * step_size.square() + floor)).log(),
        2 * (1 + skew.abs()).log(),
        # The sign of a principal channel is arbitrary.
        4 * skew / (1 + skew.abs()) * (view < 0),
        10 * mild_skew * (view < 0),
        8 * size - 6,
        4 * (1 - changing),
        4 * (1 - valid),
        count.clamp(1, MOST_BLOCKS).log() - 3,
        2 * count / sampled - 2,
        *(2 * flag + 0 * view for flag in (others is not None, in_depth is not None)),
        2 * (view >= 0),
        2 * (view > 0),
    ]
    powers = [level - reference, *bands, *floors, *minor, *beside_bands(in_depth, 1.0)]
    shapes = by_axis + sparseness + directions + evenness + _less(leading, bands)
    features = powers + context + shapes + singles
    return ops.stacked([feature.clamp(-30, 30) for feature in features], 0), anisotropies[-1]


def _evenness_of_quarters(quarters: list[_Rows]) -> _Rows:
    """Return per band the calmest quarter's log power, the mean, and the scatter about the
    calmest."""
    bands = [list(band) for band in zip(*quarters, strict=True)]
    weights = _favouring_least([4 * ops.mean(quarter) for quarter in quarters])
    calmest = [ops.dot(band, weights) for band in bands]
    scatter = [
        2 * ops.mean([(each - calm).abs() for each in band])
        for band, calm in zip(bands, calmest, strict=True)
    ]
    return calmest + [ops.mean(band) for band in bands] + scatter


def _evenness_of_cells(cells: list[_Rows]) -> tuple[_Rows, _Rows]:
    """Return per band the calmest cells' log power, and then features like those of the
    quarters."""
    bands = [list(band) for band in zip(*cells, strict=True)]
    weights = _favouring_least([3 * ops.mean(cell) for cell in cells])
    floors = [ops.dot(band, weights) for band in bands]
    # White noise in one band says nothing of that in the other, so this choice has no bias.
    unbiased = [
        ops.dot(band, _favouring_least([3 * each for each in other]))
        for band, other in zip(bands, reversed(bands), strict=True)
    ]
    scatter = [
        2 * ops.mean([2 * (2 * (each - floor).abs()).sigmoid() - 1 for each in band])
        for band, floor in zip(bands, floors, strict=True)
    ]
    return floors, unbiased + [ops.mean(band) for band in bands] + scatter


def _favouring_least(scores: _Rows) -> _Rows:
    """Return the softmin of the scores."""
    least = ops.least(scores)
    weights = [(least - score).exp() for score in scores]
    scale = 1 / ops.total(weights)
    return [weight * scale for weight in weights]


def _less(values: _Rows, others: _Rows) -> _Rows:
    return [value - other for value, other in zip(values, others, strict=True)]


def _split(values: _Rows, count: int) -> list[_Rows]:
    length = len(values) // count
    return [values[i * length : (i + 1) * length] for i in range(count)]
