"""Moving each cell of a picture by a step of its own. See csrc/common/interpolation.h."""

import torch
from torch import Tensor

from .. import ops

_CELLS, _TAPS = (1, 4), (2, 6)
# This is the natural cubic spline through six points. The rows are for pixels that lie t, 1 + t and
# 2 + t away, and hold the coefficients of their weights from t^3 down, in 209ths.
_SPLINE = ((247, -453, -3, 209), (-114, 270, -156, 0), (19, -45, 26, 0))


def warp(image: Tensor, flow: Tensor, taps: int) -> Tensor:
    """Read (B, C, H, W) planes where a (B, 2, rows, columns) flow leads. The flow is a constant."""
    cell = image.shape[2] // max(flow.shape[2], 1)
    size = tuple(cell * count for count in flow.shape[2:])
    if cell not in _CELLS or taps not in _TAPS or image.shape[2:] != size:
        raise ValueError(
            f"image must have whole cells of a side in {_CELLS}, and taps be in {_TAPS}; got "
            f"shapes {tuple(image.shape)} and {tuple(flow.shape)}, and {taps} taps"
        )
    fused = ops.run_fused("warp", image=image, flow=flow.detach(), cell=cell, taps=taps)
    return _warp_in_torch(image, flow.detach(), taps) if fused is None else fused


def _warp_in_torch(image: Tensor, flow: Tensor, taps: int) -> Tensor:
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
    """Return the pixels that each cell reads along one axis, and the weight of each tap."""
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
