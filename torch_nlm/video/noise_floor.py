"""The noise floor, which is the power in a frame's quieter blocks, where detail and motion add
none."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .. import ops
from ..core.batch import ImageBatch
from ..core.channels import mix
from ..core.sampling import quantiles
from ..noise import spectrum
from ..noise.estimate import NoiseEstimate
from .planes import blurred, cell_means, halved, in_rows, resized

# This is the side of a block, in cells.
_BLOCK = 4
_QUANTILE = 0.3
_PROBE_SIDE = 192
_TINY = 1e-12
# `Expected.by_scale` has this many scales.
SCALES = 6


def in_blocks(power: Tensor) -> Tensor:
    """Average the cells over blocks, which gives (N, C, blocks)."""
    sides = [min(_BLOCK, length) for length in power.shape[2:]]
    return avg_pool2d(power, sides).flatten(2)


def floor_of(blocks: Tensor, usable: Tensor) -> Tensor:
    """Return the (N,) floor of the channels' mean. It is zero if no block is usable."""
    return quantiles(blocks.mean(1), (_QUANTILE,), usable.mean(1))[:, 0]


def finest_power(image: Tensor) -> Tensor:
    """Return the (N, 1, blocks) power of the diagonal Haar coefficients, where a scene has
    least."""
    pairs = in_rows(image.detach()).unflatten(-1, (-1, 2))
    power = _diagonal_power(ops.rows(pairs, 3, 5)).mean(1, keepdim=True)
    return in_blocks(resized(power, (power.shape[2], power.shape[3] // 2)))


@ops.pointwise
def _diagonal_power(pixels: list[Tensor]) -> Tensor:
    squares = pixels[:4], pixels[4:]
    return ops.mean([(a - b - c + d).square() / 4 for a, b, c, d in squares])


def scales(x: Tensor) -> list[Tensor]:
    """Return `x` and ever coarser copies of it: blurred, then halved and blurred again, and so on.

    The blur takes zeros beyond the border, so the noise is no stronger there.
    """
    copies = [x, blurred(x, 3, "constant")]
    while len(copies) < SCALES:
        x = halved(x)
        copies.append(blurred(x, 3, "constant"))
    return copies


class Expected(NamedTuple):
    """What a shot's noise gives for each statistic, if its sigma is one.

    Attributes:
        by_scale: The variance of each of `scales`.
        common: The variance of the channels' mean, over a channel's.
        cell: The variance of a cell's mean.
        finest_floor, cell_floor: The floors of `finest_power`, and of the power of cells' means.
    """

    by_scale: list[float]
    common: float
    cell: float
    finest_floor: float
    cell_floor: float

    @property
    def of_differences(self) -> tuple[float, float, float]:
        """The variances of a pixel, of a cell's mean, and of that once it is blurred."""
        return self.by_scale[0], self.cell, self.by_scale[3]

    @classmethod
    def of(cls, white: ImageBatch, noise: NoiseEstimate | None) -> "Expected":
        """Measure the statistics on random noise that is like the shot's after whitening."""
        probe = _probe(white, noise)[:, :, 0]
        by_scale = [float(each.square().mean()) + _TINY for each in scales(probe)]
        of_cells, common = (
            cell_means(probe).square(),
            cell_means(probe.mean(1, keepdim=True)).square(),
        )
        floors = (floor_of(each, each) for each in (finest_power(probe), in_blocks(of_cells)))
        finest_floor, cell_floor = (float(each) + _TINY for each in floors)
        cell = float(of_cells.mean()) + _TINY
        return cls(by_scale, float(common.mean()) / cell + _TINY, cell, finest_floor, cell_floor)


def _probe(white: ImageBatch, noise: NoiseEstimate | None) -> Tensor:
    shape = (*white.image.shape[:2], 1, _PROBE_SIDE, _PROBE_SIDE)
    generator = torch.Generator().manual_seed(0)
    # It is drawn on the CPU, so that it is the same on every device.
    probe = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
    probe = probe.to(white.image.device)
    are_copies = white.repeats is not None and bool(white.repeats > 1)
    if noise is not None:
        power = noise.power / noise.white_equivalent[..., None].clamp_min(1e-30)
        probe = spectrum.coloured(probe, power.to(probe))
        probe = probe if are_copies else mix(noise.axes.mT.to(probe), probe)
    return probe[:, :1].expand(shape) if are_copies else probe
