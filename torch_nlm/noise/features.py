"""The features of each block, from which the networks tell noise from structure.

No feature changes when the image is flipped, transposed, scaled or shifted.
"""

import functools
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import ops
from ..core.channels import mix
from ..core.constants import cached
from ..core.dct import dct_matrix
from .blocks import MOST_BLOCKS, SIDE

# The bands of a spectrum begin at these radial frequencies, in steps of 1 / 32 cycle per pixel.
BAND_EDGES = (0.5, 2.1, 3.3, 5.1, 7.5, 11.0, 15.0)
BANDS = len(BAND_EDGES)
# These are the bands of a block's quarters, and of its cells, which fit between the strokes of
# small print.
_QUARTER_EDGES, CELL_EDGES = (0.5, 2.5, 4.5, 7.0), (0.5, 2.1)
CELLS_PER_SIDE = 4
# The bands along one axis, whatever the frequency along the other, begin at these.
AXIS_EDGES = (0, 2, 4, 6, 10)
_LEAST_VARIANCE = 1e-30
# These are the planes of coefficients, as in csrc/nlm.h, and the plane that each spectrum averages.
_WHOLE, _SIZES, _QUARTERS, _CELLS = range(4)
_PLANE_OF_EACH = (_WHOLE, _SIZES, _WHOLE, _WHOLE, _QUARTERS, _CELLS)


class Measures(NamedTuple):
    """What is measured in each block after its mean is removed. The values lie along the last axis.

    Attributes:
        power, sizes: The mean square and the mean magnitude of its DCT coefficients, in each band.
            White noise has its variance as the power in each.
        sectors: The power in the middle bands: across, down and diagonal.
        along_axes: The power in the bands along either axis.
        quarters, cells: The power in each of those parts, by band.
        steps: The fraction of neighbours that differ, their mean difference, and its mean square.
        moments: The means of the standardised values' cube, signed square and magnitude.
    """

    power: Tensor
    sizes: Tensor
    sectors: Tensor
    along_axes: Tensor
    quarters: Tensor
    cells: Tensor
    steps: Tensor
    moments: Tensor


def measure_blocks(blocks: Tensor) -> Measures:
    """Measure (..., SIDE, SIDE) blocks."""
    if (fused := _fused(blocks)) is not None:
        return fused
    tables = _tables(blocks.device, blocks.dtype)
    detail = blocks - blocks.mean((-2, -1), keepdim=True)
    whole, quarters, cells = (_transformed(detail, matrix) for matrix in tables.cosines)
    planes = (whole.square(), whole.abs(), quarters.square_(), cells.square_())
    spectra = [planes[i] @ means for i, means in zip(_PLANE_OF_EACH, tables.means, strict=True)]

    steps = torch.cat([detail.diff(dim=axis).flatten(-2) for axis in (-2, -1)], -1).abs_()
    of_steps = [(steps > 0).to(steps.dtype), steps, steps.square()]
    detail = detail.flatten(-2)
    standard = detail * (detail.square().mean(-1, keepdim=True) + _LEAST_VARIANCE).rsqrt()
    size = standard.abs()
    of_values = [standard.square() * standard, standard * size, size]
    means = (torch.stack([each.mean(-1) for each in part], -1) for part in (of_steps, of_values))
    return Measures(*spectra, *means)


def band_powers(blocks: Tensor) -> Tensor:
    """Compute only `Measures.power`."""
    if (fused := _fused(blocks)) is not None:
        return fused.power
    tables = _tables(blocks.device, blocks.dtype)
    return _transformed(blocks, tables.cosines[0]).square_() @ tables.means[0]


def _fused(blocks: Tensor) -> Measures | None:
    tables = _tables(blocks.device, blocks.dtype)
    lists = {"cosines": tables.cosines, "ends": tables.ends, "places": tables.places}
    if (found := ops.run_fused("measure_blocks", blocks=blocks.flatten(0, -3), **lists)) is None:
        return None
    found = found.unflatten(1, blocks.shape[:-2])
    lengths = [means.shape[1] for means in tables.means]
    spectra, in_pixels = found.movedim(0, -1).tensor_split([sum(lengths)], -1)
    return Measures(*spectra.split(lengths, -1), *in_pixels.chunk(2, -1))


def _transformed(blocks: Tensor, matrix: Tensor) -> Tensor:
    """Transform both axes of each block, and transpose it."""
    return ((blocks @ matrix.T).mT @ matrix.T).flatten(-2)


class _Tables(NamedTuple):
    """`cosines` are the DCTs of a block, of its quarters and of its cells.

    Each of `means` averages flattened coefficients into one spectrum. `ends` and `places` list the
    same means for the kernel.
    """

    cosines: Tensor
    means: tuple[Tensor, ...]
    ends: Tensor
    places: Tensor


@cached
def _tables(device: torch.device, dtype: torch.dtype) -> _Tables:
    members = _members()
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    cosines = [
        torch.block_diag(*[dct_matrix(SIDE // parts, like)] * parts)
        for parts in (1, 2, CELLS_PER_SIDE)
    ]
    places = [
        plane * SIDE**2 + np.flatnonzero(column)
        for plane, matrix in zip(_PLANE_OF_EACH, members, strict=True)
        for column in matrix.T
    ]

    def there(table: np.ndarray | Tensor, kind: torch.dtype) -> Tensor:
        return torch.as_tensor(table, dtype=kind, device="cpu").to(device, non_blocking=True)

    return _Tables(
        cosines=there(torch.stack(cosines), dtype),
        means=tuple(there(matrix / matrix.sum(0), dtype) for matrix in members),
        ends=there(np.cumsum([len(each) for each in places]), torch.int64),
        places=there(np.concatenate(places), torch.int64),
    )


@functools.cache
def _members() -> tuple[np.ndarray, ...]:
    """Return a (coefficients, means) matrix for each spectrum, which says what each mean
    includes."""
    rows, columns = _frequencies(SIDE)
    bands = _in_bands(SIDE, BAND_EDGES)
    across, down = 2.5 * rows < columns, 2.5 * columns < rows
    sectors = np.hstack([bands[:, 2:6] & each for each in (across, down, ~(across | down))])
    spans = list(pairwise((*AXIS_EDGES, SIDE)))
    along = [(low <= axis) & (axis < high) for axis in (columns, rows) for low, high in spans]
    along_axes = np.hstack(along) & bands.any(1, keepdims=True)
    parts = _in_parts(2, _QUARTER_EDGES), _in_parts(CELLS_PER_SIDE, CELL_EDGES)
    return bands, bands, sectors, along_axes, *parts


def _frequencies(side: int) -> np.ndarray:
    """Return the (2, coefficients, 1) frequencies of a flattened block."""
    return np.indices((side, side)).reshape(2, -1, 1)


def _in_bands(side: int, edges: tuple[float, ...]) -> np.ndarray:
    """Return a (coefficients, bands) matrix that says which band holds each coefficient."""
    radius, limits = np.hypot(*_frequencies(side)), np.array([*edges, math.inf])
    return (radius >= limits[:-1]) & (radius < limits[1:])


# The fraction of a block's coefficients in each band. The lowest band also stands for the mean.
BAND_FRACTIONS = (_in_bands(SIDE, (0.0, *BAND_EDGES[1:])).sum(0) / SIDE**2).tolist()


def _in_parts(count: int, edges: tuple[float, ...]) -> np.ndarray:
    """Do the same for a block that is cut into `count` by `count` parts."""
    side = SIDE // count
    bands = _in_bands(side, edges).reshape(1, side, 1, side, 1, 1, -1)
    # Rows are (part, frequency) on each axis, and columns (part, band).
    own_part = np.eye(count**2, dtype=bool).reshape(count, 1, count, 1, count, count, 1)
    return (bands & own_part).reshape(SIDE**2, -1)


# The first feature is the block's level. The next each measure the noise's power: the bands, and
# those of the calmest cells. Then come the powers along the axes.
POWERS, ALONG_AXES = BANDS + len(CELL_EDGES), 2 * len(AXIS_EDGES)
FEATURES = 71

# A block with fewer valid pixels than this, or none but equal ones, shows nothing of the noise.
_FEWEST_VALID = 0.7
# Power this far below a block's strongest band or channel is only rounding error.
_ROUNDING = 1e-9
_TINY = 1e-30

_Rows = list[Tensor]


class Statistics(NamedTuple):
    """The features of the blocks of each image and channel.

    Attributes:
        features: (B, C, n, FEATURES). The first is a log power minus `reference`, and both are
            subtracted from the other log powers.
        usable: (B, C, n): 1 if a block can show the noise, and otherwise 0.
        reference: (B, C): the logarithm of a typical power.
        anisotropy: (B, C, n): the log ratio of the finest vertical detail to the horizontal.
    """

    features: Tensor
    usable: Tensor
    reference: Tensor
    anisotropy: Tensor


def log_powers(features: Tensor) -> Tensor:
    """Return the (..., POWERS) log powers, relative to the reference alone."""
    return features[..., :1] + features[..., 1 : 1 + POWERS]


def describe(blocks: Tensor, valid: Tensor, at_ends: Tensor, axes: Tensor | None) -> Statistics:
    """Compute the features of (B, C, n, SIDE, SIDE) blocks, whose principal channels are `axes`.

    None means that they are in those channels already, so each holds the rounding errors of all.
    """
    measured = measure_blocks(blocks)
    power, steps = measured.power, ops.rows(measured.steps)
    strongest, valid = power.amax(-1), valid[:, None]
    of_any = strongest.amax(1, keepdim=True) if axes is None else strongest
    floor, level, usable = _usable(ops.rows(power), steps, strongest, of_any, valid)
    count = usable.sum(-1)
    reference = (usable * level).sum(-1) / count.clamp_min(1)

    if blocks.shape[1] == 1:
        others = None
    elif axes is None:
        others = ops.rows(_of_other_channels(power))
    else:
        others = ops.rows(band_powers(mix(axes[:, 1:], blocks)).mean(1, keepdim=True))
    features, anisotropy = _features(
        tuple(map(ops.rows, measured[:-2])),
        others,
        (steps, ops.rows(measured.moments), ops.rows(at_ends)),
        (floor, level, valid),
        (reference, count),
        usable.shape[-1],
    )
    return Statistics(features, usable, reference, anisotropy)


def _of_other_channels(power: Tensor) -> Tensor:
    """Give each principal channel the band powers of others, which hold more or less of the
    scene."""
    leading, minor = power[:, :1], power[:, 1:]
    return torch.cat([minor.mean(1, keepdim=True), leading.expand_as(minor)], 1)


@ops.pointwise
def _usable(
    power: _Rows, steps: _Rows, strongest: Tensor, of_any: Tensor, valid: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the power of rounding error, a block's log power, and whether it shows the noise."""
    floor = _ROUNDING * strongest + _TINY
    is_resolved = strongest > _ROUNDING * of_any + _TINY
    usable = (is_resolved & (steps[0] > 0) & (valid >= _FEWEST_VALID)).to(floor.dtype)
    level = ops.mean([(band + floor).log() for band in power[2:5]]) - _log_fraction(valid)
    return floor, level, usable


def _log_fraction(valid: Tensor) -> Tensor:
    """Masked pixels were filled in smoothly, and so add no power."""
    return valid.clamp_min(_FEWEST_VALID).log()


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
    anisotropies = _less(going_down, going_across)
    by_axis = [
        *map(torch.minimum, going_down, going_across),
        *(anisotropy.abs() for anisotropy in anisotropies),
    ]
    # Noise also fills a block evenly.
    floors, in_cells = _evenness_of_cells(_split(logs(cells), CELLS_PER_SIDE**2))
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
        *((1 + 100 * fraction).log() for fraction in at_ends),
        4 * (1 - valid),
        count.clamp(1, MOST_BLOCKS).log() - 3,
        2 * count / sampled - 2,
    ]
    powers = [level - reference, *(band - _log_fraction(valid) for band in log_power), *floors]
    features = powers + by_axis + sparseness + directions + evenness + companion + singles
    return ops.stacked([feature.clamp(-30, 30) for feature in features]), anisotropies[-1]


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
