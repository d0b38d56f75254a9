"""Moving each cell of a picture by a step of its own. See csrc/common/interpolation.h."""

import torch
from torch import Tensor

# The natural cubic spline through six points. For a pixel that is t, 1 + t and 2 + t away: the
# coefficients of its weight, from t^3 down, in 209ths.
_SPLINE = ((247, -453, -3, 209), (-114, 270, -156, 0), (19, -45, 26, 0))


def warp(image: Tensor, flow: Tensor, taps: int, out: Tensor) -> None:
    out.copy_(warped(image, flow, taps))


def warped(image: Tensor, flow: Tensor, taps: int) -> Tensor:
    batch, channels, height, width = image.shape
    cell = height // flow.shape[2]
    columns, across = _interpolation(flow[:, 0], 2, cell, taps)
    rows, down = _interpolation(flow[:, 1], 1, cell, taps)
    places = (rows[..., None] * width + columns[..., None, :]).view(batch, 1, -1)
    patches = image.flatten(2).gather(2, places.expand(-1, channels, -1))
    patches = patches.view(batch, channels, *rows.shape[1:], -1)
    lines = sum(weight * patches[..., tap : tap + cell] for tap, weight in enumerate(across))
    assert isinstance(lines, Tensor)
    cells = sum(weight * lines[..., tap : tap + cell, :] for tap, weight in enumerate(down))
    assert isinstance(cells, Tensor)
    return cells.transpose(3, 4).reshape(image.shape)


def _interpolation(steps: Tensor, axis: int, cell: int, taps: int) -> tuple[Tensor, list[Tensor]]:
    """Along one axis: the pixels that each cell reads, and each tap's weight."""
    length = cell * steps.shape[axis]
    limit = length + taps
    steps = (cell * steps).nan_to_num(-limit).clamp(-limit, limit)
    starts = torch.arange(0, length, cell, device=steps.device).view(-1, *[1] * (2 - axis))
    first = starts + steps.floor().long() - (taps // 2 - 1)
    read = first[..., None] + torch.arange(cell + taps - 1, device=steps.device)
    ahead = (steps - steps.floor())[:, None, :, :, None, None]
    if taps == 2:
        return read.clamp(0, length - 1), [1 - ahead, ahead]
    before, after = (
        [(((a * t + b) * t + c) * t + d) / 209 for a, b, c, d in _SPLINE]
        for t in (ahead, 1 - ahead)
    )
    return read.clamp(0, length - 1), [*reversed(before), *after]
