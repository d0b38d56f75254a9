"""What the networks see of each block: numbers that tell noise from structure.

None changes when the image is flipped, transposed, negated, scaled or shifted.
"""

import functools
import math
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
# The features that each measure the noise's power: the bands, and those of the calmest cells.
POWERS = BANDS + len(_CELL_EDGES)
FEATURES = 59
# The place of the feature that says how a block's brightness stands out.
STANDING = FEATURES - 4
# The contrast between blocks counts as at least this many typical deviations.
_LEAST_CONTRAST = 1 / 16

# A block with fewer valid pixels than this, or none but equal ones, shows nothing of the noise.
_FEWEST_VALID = 0.7
# Power this far under a block's strongest band, or under its strongest channel's, is rounding.
_ROUNDING = 1e-9
_TINY = 1e-30

_Rows = list[Tensor]


class Statistics(NamedTuple):
    """Per image and channel.

    Attributes:
        features: (B, C, n, FEATURES). The first POWERS are log powers less `reference`.
        usable: (B, C, n): 1 or 0.
        reference: (B, C): the logarithm of a typical power.
    """

    features: Tensor
    usable: Tensor
    reference: Tensor


class _Tables(NamedTuple):
    """Matrices on a flattened block, or on its flattened coefficients."""

    dct: Tensor
    bands: Tensor
    sectors: Tensor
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
    whole = (dct_matrix(SIDE, bands), bands / bands.sum(0), sectors / sectors.sum(0))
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
    """Transposed as well, which no statistic can tell."""
    return ((blocks @ matrix.T).mT @ matrix.T).flatten(-2)


def band_powers(blocks: Tensor) -> Tensor:
    """(..., SIDE, SIDE) to (..., BANDS). White noise has its variance in each."""
    tables = _tables(blocks.device, blocks.dtype)
    return _transformed(blocks, tables.dct).square_() @ tables.bands


def without_brightness(described: Statistics, variance: Tensor) -> Statistics:
    """As `describe` gives for the same blocks less their means, over a (B, C) variance's root."""
    features = described.features.clone()
    features[..., STANDING + 1] = math.log(_LEAST_CONTRAST)
    return Statistics(features, described.usable, described.reference - variance.log())


def describe(
    blocks: Tensor, valid: Tensor, at_extreme: Tensor, others: Tensor | None
) -> Statistics:
    """Of (B, C, n, SIDE, SIDE) blocks. `others` is (B, C, n, BANDS): for each channel, the band
    powers of some other mix of channels, in which the scene's share differs."""
    tables = _tables(blocks.device, blocks.dtype)
    means = blocks.mean((3, 4))
    detail = blocks - means[..., None, None]
    coefficients = _transformed(detail, tables.dct)
    sizes = coefficients.abs() @ tables.bands
    squares = coefficients.square_()
    power = squares @ tables.bands
    quarters = _transformed(detail, tables.quarter_dct).square_() @ tables.quarter_bands
    cells = _transformed(detail, tables.cell_dct).square_() @ tables.cell_bands

    upright, turned = detail.flatten(3), detail.mT.flatten(3)
    pairs = [(each[..., SIDE:], each[..., :-SIDE]) for each in (upright, turned)]
    steps = ops.rows(_step_measures(*pairs).mean(-1))
    strongest, valid = power.amax(-1), valid[:, None]
    floor, usable, terms = _usable(
        ops.rows(power), steps, strongest, strongest.amax(1, keepdim=True), valid, means
    )
    totals = terms.sum(-1)
    count = totals[..., 0].clamp_min(1)
    reference, middle = totals[..., 1] / count, totals[..., 2] / count
    apart = (means - middle[..., None]).abs_()
    contrast = (apart * usable).sum(-1) / count
    moments = _standard_moments(upright, upright.square().mean(-1), floor).mean(-1)

    spectra = (power, sizes, squares @ tables.sectors, quarters, cells)
    features = _features(
        tuple(map(ops.rows, spectra)),
        None if others is None else ops.rows(others),
        (steps, ops.rows(moments)),
        (floor, valid, at_extreme, apart),
        (reference, contrast, count, usable.mean(-1)),
    )
    return Statistics(features, usable, reference)


@ops.pointwise
def _step_measures(down: tuple[Tensor, Tensor], across: tuple[Tensor, Tensor]) -> Tensor:
    """Of pairs of neighbours: whether they differ, by how much, and the square of that."""
    steps = [(a - b).abs() for a, b in (down, across)]
    changing = [(step > 0).to(step.dtype) for step in steps]
    squares = [step.square() for step in steps]
    return ops.stacked([ops.mean(changing), ops.mean(steps), ops.mean(squares)], -2)


@ops.pointwise
def _usable(
    power: _Rows, steps: _Rows, strongest: Tensor, of_any: Tensor, valid: Tensor, means: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The power that is rounding; whether a block shows the noise; and if it does, a one, its log
    power and its mean."""
    floor = _ROUNDING * strongest + _TINY
    is_resolved = strongest > _ROUNDING * of_any + _TINY
    usable = (is_resolved & (steps[0] > 0) & (valid >= _FEWEST_VALID)).to(means.dtype)
    level = ops.mean([(band + floor).log() for band in power[2:5]]) - _log_share(valid)
    return floor, usable, ops.stacked([usable, usable * level, usable * means], -2)


def _log_share(valid: Tensor) -> Tensor:
    """Masked pixels were filled in smoothly, and so add no power."""
    return valid.clamp_min(_FEWEST_VALID).log()


@ops.pointwise
def _standard_moments(detail: Tensor, variance: Tensor, floor: Tensor) -> Tensor:
    standard = detail * (1 / (variance + floor).sqrt())
    return ops.stacked([standard.square() * standard, standard.abs()], -2)


@ops.pointwise
def _features(
    spectra: tuple[_Rows, ...],
    others: _Rows | None,
    in_pixels: tuple[_Rows, _Rows],
    of_block: tuple[Tensor, ...],
    of_channel: tuple[Tensor, ...],
) -> Tensor:
    floor, valid, at_extreme, apart = of_block
    reference, contrast, count, usable_share = of_channel
    (changing, step_size, step_power), (skew, size) = in_pixels
    power, sizes, sectors, quarters, cells = spectra

    def logs(powers: _Rows) -> _Rows:
        return [(each + floor).log() - reference for each in powers]

    log_power = logs(power)
    # Noise fills a band evenly, where an edge or a pattern fills a few of its coefficients.
    as_gaussian = logs([math.pi / 2 * each.square() for each in sizes])
    sparseness = [3 * excess for excess in _less(log_power, as_gaussian)[1:]]
    across, down, diagonal = _split(logs(sectors), 3)
    weaker = [torch.minimum(*pair) for pair in zip(across, down, strict=True)]
    directions = _less(weaker + diagonal, 2 * log_power[2:6])
    # And it fills a block evenly.
    floors, in_cells = _evenness_of_cells(_split(logs(cells), _CELLS_PER_SIDE**2))
    evenness = _evenness_of_quarters(_split(logs(quarters), 4)) + in_cells

    companion = [0 * floor] * (BANDS + 1)
    if others is not None:
        companion = [each.clamp_min(-10) for each in _less(logs(others), log_power)]
        companion.append(0 * floor + 1)
    contrast = contrast + (reference / 2).exp() * _LEAST_CONTRAST
    singles = [
        3 * ((step_power + floor) / (math.pi / 2 * step_size.square() + floor)).log(),
        2 * (1 + skew.abs()).log(),
        8 * size - 6,
        4 * (1 - changing),
        (1 + 100 * at_extreme).log(),
        4 * (1 - valid),
        (1 + apart / contrast).log(),
        contrast.log() - reference / 2,
        count.clamp_max(MOST_BLOCKS).log() - 3,
        2 * usable_share - 2,
    ]
    relative = [band - _log_share(valid) for band in log_power]
    features = relative + floors + sparseness + directions + evenness + companion + singles
    return ops.stacked([feature.clamp(-25, 25) for feature in features])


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
