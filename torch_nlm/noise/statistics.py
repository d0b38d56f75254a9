"""What the networks see of each block: numbers that tell noise from structure.

None changes when the image is flipped, transposed, scaled or shifted.
"""

import functools
import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.constants import remembered
from ..core.dct import dct_matrix
from .blocks import MOST_BLOCKS, SIDE

# The bands of a spectrum begin at these radial frequencies, in steps of 1 / 32 cycle per pixel.
BAND_EDGES = (0.5, 2.1, 3.3, 5.1, 7.5, 11.0, 15.0)
BANDS = len(BAND_EDGES)
# The same for a block's quarters, and for its cells, which fit between the strokes of small print.
_QUARTER_EDGES, _CELL_EDGES = (0.5, 2.5, 4.5, 7.0), (0.5, 2.1)
_CELLS_PER_SIDE = 4
# The bands along one axis, whatever the frequency along the other, begin at these.
_AXIS_EDGES = (0, 2, 4, 6, 10)
# The first feature is the block's level. The next each measure the noise's power: the bands, and
# those of the calmest cells. Then come the powers along the axes.
POWERS, ALONG_AXES = BANDS + len(_CELL_EDGES), 2 * len(_AXIS_EDGES)
FEATURES = 71

# A block with fewer valid pixels than this, or none but equal ones, shows nothing of the noise.
_FEWEST_VALID = 0.7
# Power this far under a block's strongest band, or under its strongest channel's, is rounding.
_ROUNDING = 1e-9
_TINY = 1e-30

_Rows = list[Tensor]


class Statistics(NamedTuple):
    """Per image and channel.

    Attributes:
        features: (B, C, n, FEATURES). The first is a log power less `reference`, and the other
            log powers are less both.
        usable: (B, C, n): 1 or 0.
        reference: (B, C): the logarithm of a typical power.
        lean: (B, C, n): the log ratio of the finest detail down to that across.
    """

    features: Tensor
    usable: Tensor
    reference: Tensor
    lean: Tensor


def log_powers(features: Tensor) -> Tensor:
    """(..., POWERS), less the reference alone."""
    return features[..., :1] + features[..., 1 : 1 + POWERS]


class _Tables(NamedTuple):
    """Matrices on a flattened block, or on its flattened coefficients."""

    dct: Tensor
    bands: Tensor
    sectors: Tensor
    along_axes: Tensor
    quarter_dct: Tensor
    quarter_bands: Tensor
    cell_dct: Tensor
    cell_bands: Tensor


def _frequencies(side: int) -> tuple[Tensor, Tensor]:
    rows, columns = torch.cartesian_prod(
        *[torch.arange(side, dtype=torch.float64, device="cpu")] * 2
    ).T
    return rows, columns


def _in_bands(side: int, edges: tuple[float, ...]) -> Tensor:
    """(coefficients, bands), of 1 and 0."""
    radius = torch.hypot(*_frequencies(side))[:, None]
    limits = radius.new_tensor([*edges, math.inf])
    return ((radius >= limits[:-1]) & (radius < limits[1:])).double()


@functools.cache
def band_shares() -> list[float]:
    """The share of a block's coefficients in each band. The lowest also stands for the mean."""
    counts = _in_bands(SIDE, (0.0, *BAND_EDGES[1:])).sum(0)
    return (counts / SIDE**2).tolist()


@remembered
def _tables(device: torch.device, dtype: torch.dtype) -> _Tables:
    rows, columns = _frequencies(SIDE)
    bands = _in_bands(SIDE, BAND_EDGES)
    across, down = (2.5 * rows < columns)[:, None], (2.5 * columns < rows)[:, None]
    middle = bands[:, 2:6]
    sectors = torch.cat([middle * across, middle * down, middle * ~(across | down)], 1)
    spans = list(pairwise((*_AXIS_EDGES, SIDE)))
    along = [(low <= axis) & (axis < high) for axis in (columns, rows) for low, high in spans]
    along_axes = torch.stack(along, 1) * bands.sum(1, keepdim=True)
    whole = (
        dct_matrix(SIDE, bands),
        *(each / each.sum(0) for each in (bands, sectors, along_axes)),
    )
    tables = (*whole, *_for_parts(2, _QUARTER_EDGES), *_for_parts(_CELLS_PER_SIDE, _CELL_EDGES))
    return _Tables(*(table.to(dtype).to(device, non_blocking=True) for table in tables))


def _for_parts(count: int, edges: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """For a block cut in `count` by `count` parts: their DCTs, and the means over their bands."""
    side = SIDE // count
    bands = _in_bands(side, edges).view(1, side, 1, side, 1, 1, -1)
    # Rows are (part, frequency) on each axis, and columns (part, band).
    own_part = torch.eye(count**2, device="cpu").view(count, 1, count, 1, count, count, 1)
    means = (bands * own_part).reshape(SIDE**2, -1)
    return torch.block_diag(*[dct_matrix(side, bands)] * count), means / means.sum(0)


def _transformed(blocks: Tensor, matrix: Tensor) -> Tensor:
    """Transposed as well."""
    return ((blocks @ matrix.T).mT @ matrix.T).flatten(-2)


def band_powers(blocks: Tensor) -> Tensor:
    """(..., SIDE, SIDE) to (..., BANDS). White noise has its variance in each."""
    tables = _tables(blocks.device, blocks.dtype)
    return _transformed(blocks, tables.dct).square_() @ tables.bands


def describe(blocks: Tensor, valid: Tensor, at_ends: Tensor, axes: Tensor | None) -> Statistics:
    """Of (B, C, n, SIDE, SIDE) blocks, whose principal channels have these `axes`. None means that
    they are in those already, and so each holds the rounding errors of all."""
    tables = _tables(blocks.device, blocks.dtype)
    detail = blocks - blocks.mean((3, 4), keepdim=True)
    coefficients = _transformed(detail, tables.dct)
    minor = None
    if axes is not None and blocks.shape[1] > 1:
        minor = (axes[:, 1:] @ coefficients.flatten(2)).square_().mean(1, keepdim=True)
        minor = minor.unflatten(2, coefficients.shape[2:]) @ tables.bands
    sizes = coefficients.abs() @ tables.bands
    squares = coefficients.square_()
    power = squares @ tables.bands
    quarters = _transformed(detail, tables.quarter_dct).square_() @ tables.quarter_bands
    cells = _transformed(detail, tables.cell_dct).square_() @ tables.cell_bands

    upright, turned = detail.flatten(3), detail.mT.flatten(3)
    pairs = [(each[..., SIDE:], each[..., :-SIDE]) for each in (upright, turned)]
    steps = ops.rows(_step_measures(*pairs).mean(-1))
    strongest, valid = power.amax(-1), valid[:, None]
    of_any = strongest.amax(1, keepdim=True) if axes is None else strongest
    floor, level, usable = _usable(ops.rows(power), steps, strongest, of_any, valid)
    count = usable.sum(-1)
    reference = (usable * level).sum(-1) / count.clamp_min(1)
    moments = _standard_moments(upright, upright.square().mean(-1), floor).mean(-1)

    spectra = (power, sizes, squares @ tables.sectors, squares @ tables.along_axes, quarters, cells)
    others = _of_other_channels(power) if minor is None else minor
    features, lean = _features(
        tuple(map(ops.rows, spectra)),
        None if others is None else ops.rows(others),
        (steps, ops.rows(moments), ops.rows(at_ends)),
        (floor, level, valid),
        (reference, count),
        usable.shape[-1],
    )
    return Statistics(features, usable, reference, lean)


def _of_other_channels(power: Tensor) -> Tensor | None:
    """For each principal channel, the band powers of others, in which the scene's share differs."""
    if power.shape[1] == 1:
        return None
    leading, minor = power[:, :1], power[:, 1:]
    return torch.cat([minor.mean(1, keepdim=True), leading.expand_as(minor)], 1)


@ops.pointwise
def _step_measures(down: tuple[Tensor, Tensor], across: tuple[Tensor, Tensor]) -> Tensor:
    """Of pairs of neighbours: whether they differ, by how much, and the square of that."""
    steps = [(a - b).abs() for a, b in (down, across)]
    changing = [(step > 0).to(step.dtype) for step in steps]
    squares = [step.square() for step in steps]
    return ops.stacked([ops.mean(changing), ops.mean(steps), ops.mean(squares)], -2)


@ops.pointwise
def _usable(
    power: _Rows, steps: _Rows, strongest: Tensor, of_any: Tensor, valid: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The power that is rounding, a block's log power, and whether it shows the noise."""
    floor = _ROUNDING * strongest + _TINY
    is_resolved = strongest > _ROUNDING * of_any + _TINY
    usable = (is_resolved & (steps[0] > 0) & (valid >= _FEWEST_VALID)).to(floor.dtype)
    level = ops.mean([(band + floor).log() for band in power[2:5]]) - _log_share(valid)
    return floor, level, usable


def _log_share(valid: Tensor) -> Tensor:
    """Masked pixels were filled in smoothly, and so add no power."""
    return valid.clamp_min(_FEWEST_VALID).log()


@ops.pointwise
def _standard_moments(detail: Tensor, variance: Tensor, floor: Tensor) -> Tensor:
    standard = detail * (1 / (variance + floor).sqrt())
    size = standard.abs()
    return ops.stacked([standard.square() * standard, standard * size, size], -2)


@ops.pointwise
def _features(
    spectra: tuple[_Rows, ...],
    others: _Rows | None,
    in_pixels: tuple[_Rows, ...],
    of_block: tuple[Tensor, ...],
    of_channel: tuple[Tensor, Tensor],
    sampled: int,
) -> tuple[Tensor, Tensor]:
    (floor, level, valid), (reference, count) = of_block, of_channel
    (changing, step_size, step_power), (skew, mild_skew, size), at_ends = in_pixels
    power, sizes, sectors, along_axes, quarters, cells = spectra

    def logs(powers: _Rows) -> _Rows:
        return [(each + floor).log() - level for each in powers]

    log_power = logs(power)
    # Noise fills a band evenly, where an edge or a pattern fills a few of its coefficients.
    as_gaussian = logs([math.pi / 2 * each.square() for each in sizes])
    sparseness = [3 * excess for excess in _less(log_power, as_gaussian)[1:]]
    across, down, diagonal = _split(logs(sectors), 3)
    weaker = [torch.minimum(*pair) for pair in zip(across, down, strict=True)]
    directions = _less(weaker + diagonal, 2 * log_power[2:6])
    going_down, going_across = _split(logs(along_axes), 2)
    leans = _less(going_down, going_across)
    by_axis = [*map(torch.minimum, going_down, going_across), *(lean.abs() for lean in leans)]
    # And it fills a block evenly.
    floors, in_cells = _evenness_of_cells(_split(logs(cells), _CELLS_PER_SIDE**2))
    evenness = _evenness_of_quarters(_split(logs(quarters), 4)) + in_cells

    companion = [0 * floor] * (BANDS + 1)
    if others is not None:
        companion = [each.clamp(-10, 10) for each in _less(logs(others), log_power)]
        companion.append(0 * floor + 1)
    singles = [
        3 * ((step_power + floor) / (math.pi / 2 * step_size.square() + floor)).log(),
        2 * (1 + skew.abs()).log(),
        4 * skew / (1 + skew.abs()),
        10 * mild_skew,
        8 * size - 6,
        4 * (1 - changing),
        *((1 + 100 * share).log() for share in at_ends),
        4 * (1 - valid),
        count.clamp(1, MOST_BLOCKS).log() - 3,
        2 * count / sampled - 2,
    ]
    powers = [level - reference, *(band - _log_share(valid) for band in log_power), *floors]
    features = powers + by_axis + sparseness + directions + evenness + companion + singles
    return ops.stacked([feature.clamp(-30, 30) for feature in features]), leans[-1]


def _evenness_of_quarters(quarters: list[_Rows]) -> _Rows:
    """Per band: the calmest one's log power, their mean, and how far they lie from the calmest."""
    bands = [list(band) for band in zip(*quarters, strict=True)]
    weights = _favouring_least([4 * ops.mean(quarter) for quarter in quarters])
    calmest = [ops.dot(band, weights) for band in bands]
    scatter = [
        2 * ops.mean([(each - calm).abs() for each in band])
        for band, calm in zip(bands, calmest, strict=True)
    ]
    return calmest + [ops.mean(band) for band in bands] + scatter


def _evenness_of_cells(cells: list[_Rows]) -> tuple[_Rows, _Rows]:
    """Per band: the calmest ones' log power, and more as for the quarters."""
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
    """Their softmin."""
    least = ops.least(scores)
    weights = [(least - score).exp() for score in scores]
    scale = 1 / ops.total(weights)
    return [weight * scale for weight in weights]


def _less(values: _Rows, others: _Rows) -> _Rows:
    return [value - other for value, other in zip(values, others, strict=True)]


def _split(values: _Rows, count: int) -> list[_Rows]:
    length = len(values) // count
    return [values[i * length : (i + 1) * length] for i in range(count)]
