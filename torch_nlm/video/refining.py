"""Refining a flow by Lucas and Kanade's method (1981).

The result does not depend on the scale of the intensities.
"""

import math

from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, pad

from .. import ops
from ..core.sampling import quantiles
from . import flow as flows
from .planes import CELL, across, blurred, lines, resized, sampling_step

# A step is solved over a window of this many cells. A region is three squares of `_REGION` cells
# wide.
_WINDOW, _REGION = 5, 8
# Noise adds to the gradients, which shortens a step. This factor makes up for some of that.
_OVERSHOOT = 1.25
_SAMPLE = 256

# The following constants are in units of the typical power that alignment leaves. These two are the
# pull toward the neighbours' motion, and the power at which a cell's weight is halved.
_STIFFNESS, _UNLIKE = 0.2, 2.0
# Noise adds this much to the power of a gradient, and the rest is limited to the second value.
_NOISE_IN_SLOPES, _CLEAREST = 4.5, 1e9
# With the first amount of detail, a cell has full weight in its region's motion. With the second, a
# region follows the frame half way. With the third, a frame keeps half of the motion that it
# started from.
_AMPLE, _BLANK_REGION, _BLANK_FRAME = 10.0, 0.05, 0.3
# A departure from the region's motion gains this much by chance, and at most this fraction of the
# detail.
_BY_CHANCE, _MOST_OF_DETAIL = 0.02, 0.08


def refined(flow: Tensor, own: Tensor, other: Tensor, steps: int) -> Tensor:
    """Refine the flow by this many steps, and then shrink away what noise alone would explain."""
    at_first = flow.mean((2, 3))
    room = flows.room(flow)
    for _ in range(steps):
        means = gradient_products(own, other, flow)
        left = _typical(means[:, -1:])
        in_cells = _equations(ops.rows(means, 1), ops.rows(flow, 1), room, left)
        equations = ops.rows(blurred(in_cells, _WINDOW), 1)
        flow = _solved(equations, left)
    weighted = _by_detail(ops.rows(flow, 1), equations, left)
    sums = ops.rows(_over_region(weighted), 1), ops.rows(weighted.mean((2, 3)), 1)
    before_and_after = ops.rows(at_first, 1), ops.rows(flow, 1)
    regional, evidence = _regional(*sums, *before_and_after, equations, left).split(2, 1)
    return _shrunk(flow, regional, *_over_region(evidence).split(1, 1))


def gradient_products(own: Tensor, other: Tensor, flow: Tensor) -> Tensor:
    """Return each cell's six mean products of the gradients and of what alignment leaves."""
    fused = ops.run_fused("gradient_products", own=own, other=other, flow=flow)
    if fused is not None:
        return fused
    wider = pad(own, [1] * 4, mode="replicate")
    beside = wider[..., 1:-1, 2:], wider[..., 1:-1, :-2]
    planes = own, flows.warped(other, flow), *beside, wider[..., 2:, 1:-1], wider[..., :-2, 1:-1]
    return across(_products(*map(lines, planes))[:, 0])


def _over_region(cells: Tensor) -> Tensor:
    rows, columns = (math.ceil(length / _REGION) for length in cells.shape[2:])
    return resized(blurred(adaptive_avg_pool2d(cells, (rows, columns)), 3), cells.shape[2:])


def _typical(power: Tensor) -> Tensor:
    """Return the median of each plane, without the zeros of bars and of clipped areas."""
    cells = power.flatten(1)
    return quantiles(cells, (0.5,), cells, sampling_step(power, _SAMPLE))[:, 0]


@ops.pointwise
def _products(*planes: list[Tensor]) -> Tensor:
    """Stack the products of the gradients, which are per cell's length, and the residual."""
    each_line = []
    for own, other, right, left, below, above in zip(*planes, strict=True):
        x, y, residual = (right - left) * (CELL / 2), (below - above) * (CELL / 2), own - other
        each_line.append([x * x, x * y, y * y, x * residual, y * residual, residual * residual])
    return ops.stacked([ops.mean(each) for each in zip(*each_line, strict=True)], 2)


@ops.pointwise
def _equations(sums: list[Tensor], step: list[Tensor], room: list[Tensor], left: Tensor) -> Tensor:
    """A cell has little weight if it leaves the frame, or differs far more than most."""
    xx, xy, yy, x_residual, y_residual, power = sums
    weight = (1e-3 + flows.fits(step, room)) / (1 + power / (_UNLIKE * left + 1e-30))
    for_x = _OVERSHOOT * x_residual + xx * step[0] + xy * step[1]
    for_y = _OVERSHOOT * y_residual + xy * step[0] + yy * step[1]
    return ops.stacked([*(weight * each for each in (xx, xy, yy, for_x, for_y, *step)), weight], 1)


@ops.pointwise
def _solved(equations: list[Tensor], left: Tensor) -> Tensor:
    xx, xy, yy, for_x, for_y, mean_x, mean_y = (each / equations[-1] for each in equations[:-1])
    pull = _STIFFNESS * left + 1e-3 * (xx + yy) + 1e-30
    xx, xy, yy = xx / pull + 1, xy / pull, yy / pull + 1
    for_x, for_y = for_x / pull + mean_x, for_y / pull + mean_y
    determinant = xx * yy - xy * xy
    steps = yy * for_x - xy * for_y, xx * for_y - xy * for_x
    return ops.stacked([step / determinant for step in steps], 1)


def _detail(equations: list[Tensor], left: Tensor) -> list[Tensor]:
    """Return the structure tensor without the noise's part, relative to what alignment leaves."""
    xx, xy, yy = (each / (equations[-1] * left + 1e-30) for each in equations[:3])
    own_xx, own_yy = ((each - _NOISE_IN_SLOPES).clamp(0, _CLEAREST) for each in (xx, yy))
    limit = (own_xx * own_yy).sqrt()
    return [own_xx, xy.clamp(-limit, limit), own_yy]


@ops.pointwise
def _by_detail(step: list[Tensor], equations: list[Tensor], left: Tensor) -> Tensor:
    """Stack each step times its weight, and then the weights."""
    xx, _, yy = _detail(equations, left)
    weights = [each.clamp_max(_AMPLE) for each in (xx, yy)]
    return ops.stacked([step[0] * weights[0], step[1] * weights[1], *weights], 1)


@ops.pointwise
def _regional(
    sums: list[Tensor],
    of_frame: list[Tensor],
    at_first: list[Tensor],
    step: list[Tensor],
    equations: list[Tensor],
    left: Tensor,
) -> Tensor:
    """Stack the region's motion, what a cell gains by departing from it, and the cell's detail.

    A blank region takes the motion of the whole frame.
    """
    xx, xy, yy = _detail(equations, left)
    overall = [
        (of_frame[axis] + _BLANK_FRAME * at_first[axis]) / (of_frame[axis + 2] + _BLANK_FRAME)
        for axis in (0, 1)
    ]
    regional = [
        (sums[axis] + _BLANK_REGION * overall[axis]) / (sums[axis + 2] + _BLANK_REGION)
        for axis in (0, 1)
    ]
    x, y = step[0] - regional[0], step[1] - regional[1]
    gained = xx * x * x + 2 * xy * x * y + yy * y * y
    gained = gained.minimum(_MOST_OF_DETAIL * (xx + yy)).clamp_max(1)
    return ops.stacked([*regional, gained, ((xx + yy) / _NOISE_IN_SLOPES).clamp_max(1)], 1)


@ops.pointwise
def _shrunk(flow: Tensor, regional: Tensor, gained: Tensor, detail: Tensor) -> Tensor:
    """Shrink toward the region's motion, as James and Stein do, unless cells gain more than by
    chance.

    A flow that fitted the noise would correlate the noise of the frames.
    """
    by_chance = _BY_CHANCE * (1 + 2 * detail) / (gained + 1e-30)
    return regional.lerp(flow, (1 - by_chance.square()).clamp(0, 1))
