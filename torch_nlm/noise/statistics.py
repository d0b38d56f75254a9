"""What the networks see of each block: numbers that tell noise from structure.

None changes when the image is flipped, transposed, negated, scaled or shifted.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.dct import dct_matrix
from .blocks import SIDE

# The bands of a spectrum begin at these radial frequencies, in steps of 1 / 32 cycle per pixel.
BAND_EDGES = (0.5, 2.1, 3.3, 5.1, 7.5, 11.0, 15.0)
BANDS = len(BAND_EDGES)
_QUARTER_EDGES = (0.5, 2.5, 4.5, 7.0)
FEATURES = 51
# The place of the feature that says how a block's brightness stands out.
STANDING = FEATURES - 4
# The contrast between blocks counts as at least this many typical deviations.
_LEAST_CONTRAST = 1 / 16

# A block with fewer valid pixels than this, or none but equal ones, shows nothing of the noise.
_FEWEST_VALID = 0.7
# Power this far under a block's strongest band, or under its strongest channel's, is rounding.
_ROUNDING = 1e-9
_TINY = 1e-30


class Statistics(NamedTuple):
    """Per image and channel.

    Attributes:
        features: (B, C, n, FEATURES). The first BANDS are the bands' log powers less `reference`.
        usable: (B, C, n): 1 or 0.
        reference: (B, C): the logarithm of a typical power.
    """

    features: Tensor
    usable: Tensor
    reference: Tensor


class _Tables(NamedTuple):
    """Matrices on a flattened block, or on its flattened coefficients."""

    dct: Tensor
    quarter_dct: Tensor
    bands: Tensor
    sectors: Tensor
    quarter_bands: Tensor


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


@functools.cache
@torch.inference_mode(False)
def _tables(device: torch.device, dtype: torch.dtype) -> _Tables:
    rows, columns = _frequencies(SIDE)
    bands = _in_bands(SIDE, BAND_EDGES)
    across, down = (2.5 * rows < columns)[:, None], (2.5 * columns < rows)[:, None]
    middle = bands[:, 2:6]
    sectors = torch.cat([middle * across, middle * down, middle * ~(across | down)], 1)
    quarters = _in_bands(SIDE // 2, _QUARTER_EDGES).view(1, 8, 1, 8, 1, 1, -1)
    # Rows are (half, frequency) on each axis, and columns (quarter, band).
    quarters = quarters * torch.eye(4, device="cpu").view(2, 1, 2, 1, 2, 2, 1)
    half = dct_matrix(SIDE // 2, bands)
    means = [table / table.sum(0) for table in (bands, sectors, quarters.reshape(SIDE**2, -1))]
    tables = (dct_matrix(SIDE, bands), torch.block_diag(half, half), *means)
    return _Tables(*(table.to(dtype).to(device, non_blocking=True) for table in tables))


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
    strongest = power.amax(-1, keepdim=True)
    floor = _ROUNDING * strongest + _TINY

    steps = [detail.diff(dim=axis).abs_() for axis in (-1, -2)]

    def per_step(measure: Callable[[Tensor], Tensor]) -> Tensor:
        across, down = (measure(step).mean((3, 4)) for step in steps)
        return (across + down) / 2

    changing = per_step(torch.sign)
    is_resolved = strongest[..., 0] > _ROUNDING * strongest[..., 0].amax(1, keepdim=True) + _TINY
    usable = (is_resolved & (changing > 0) & (valid[:, None] >= _FEWEST_VALID)).to(blocks.dtype)
    weights = usable / usable.sum(-1, keepdim=True).clamp_min(1)

    def log(x: Tensor) -> Tensor:
        return (x + floor).log()

    log_power = log(power)
    # Masked pixels were filled in smoothly, and so add no power.
    absolute = log_power - valid[:, None, :, None].clamp_min(_FEWEST_VALID).log()
    reference = (absolute[..., 2:5].mean(-1) * weights).sum(-1)
    relative = absolute - reference[..., None, None]

    # Noise fills a band evenly, where an edge or a pattern fills a few of its coefficients.
    sparseness = log_power[..., 1:] - log(math.pi / 2 * sizes[..., 1:].square())
    across, down, diagonal = (log(squares @ tables.sectors).unflatten(-1, (3, -1))).unbind(-2)
    weaker = torch.minimum(across, down)
    directions = torch.cat([weaker, diagonal], -1) - log_power[..., 2:6].repeat(1, 1, 1, 2)

    # And it fills a block evenly.
    quarters = _transformed(detail, tables.quarter_dct).square_() @ tables.quarter_bands
    quarters = log(quarters).unflatten(-1, (4, -1)) - reference[..., None, None, None]
    calmest = (quarters * torch.softmax(-4 * quarters.mean(-1, keepdim=True), -2)).sum(-2)
    evenness = [calmest, quarters.mean(-2), 2 * (quarters - calmest[..., None, :]).abs().mean(-2)]

    variance = detail.square().mean((3, 4)) + floor[..., 0]
    standard = detail * variance.rsqrt()[..., None, None]
    step_size = per_step(lambda step: step)
    step_power = per_step(Tensor.square_)
    centred = means - (means * weights).sum(-1, keepdim=True)
    contrast = (centred.abs() * weights).sum(-1, keepdim=True) + (
        reference[..., None] / 2
    ).exp() * _LEAST_CONTRAST
    singles = [
        3
        * ((step_power + floor[..., 0]) / (math.pi / 2 * step_size.square() + floor[..., 0])).log(),
        (standard.square() * standard).mean((3, 4)).abs().log1p() * 2,
        standard.abs_().mean((3, 4)) * 8 - 6,
        4 * (1 - changing),
        (at_extreme * 100).log1p(),
        4 * (1 - valid[:, None]).expand_as(means),
        (centred.abs() / contrast).log1p(),
        (contrast.log() - reference[..., None] / 2).expand_as(means),
        (usable.sum(-1, keepdim=True).clamp_min(1).log() - 3).expand_as(means),
        2 * usable.mean(-1, keepdim=True).expand_as(means) - 2,
    ]

    if others is None:
        companion = relative.new_zeros(*means.shape, BANDS + 1)
    else:
        companion = (log(others) - log_power).clamp_min(-10)
        companion = torch.cat([companion, torch.ones_like(strongest)], -1)
    features = [relative, 3 * sparseness, directions, *evenness, companion]
    features.append(torch.stack(singles, -1))
    return Statistics(torch.cat(features, -1).clamp(-25, 25), usable, reference)
