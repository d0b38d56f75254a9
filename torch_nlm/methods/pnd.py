"""Principal neighbourhood dictionaries: Tasdizen's (2009) automatic choice of h for PCA-NLM."""

from itertools import pairwise

import torch
from torch import Tensor

from ..core.defaults import FITTED

# Table I, for 7x7 patches: dimension, slope, intercept.
TABLE_I = ((6, 2.84, 13.81), (10, 3.15, 22.55), (20, 3.90, 29.31), (49, 5.43, 29.17))
TABLES = {7: TABLE_I, **{int(side): rows for side, rows in FITTED["pnd"].items()}}
_TABLE_WHITE = 255


def h_from_sigma(side: int, dimension: Tensor, sigma: Tensor, white: Tensor) -> Tensor:
    """Equation 6, h = m sigma + c, in our notation. `white` is the value of white."""
    table = TABLES[side]
    d = dimension.clamp(table[0][0], table[-1][0])
    slope, intercept = _interpolated(side, d)
    summed = slope * sigma + intercept * white / _TABLE_WHITE
    return summed.clamp_min(0) / d.sqrt() * (sigma > 0)


def _interpolated(side: int, d: Tensor) -> tuple[Tensor, Tensor]:
    """The table's slope and intercept at any dimension within it."""
    table = TABLES[side]
    slope, intercept = (torch.full_like(d, value) for value in table[0][1:])
    for (d0, m0, c0), (d1, m1, c1) in pairwise(table):
        part = ((d - d0) / (d1 - d0)).clamp(0, 1)
        slope = slope + part * (m1 - m0)
        intercept = intercept + part * (c1 - c0)
    return slope, intercept
