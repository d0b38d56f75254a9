"""The noise floor, which is the power in a frame's quieter blocks, where detail and motion add
none."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from .. import ops
from ..core.batch import ImageBatch
from ..core.channels import mix
from ..core.sampling import quantiles
from ..noise import spectrum
from ..noise.estimate import NoiseEstimate
from .planes import blurred, cell_means, channel_mean, halved, in_rows, resized

# This is the side of a block, in cells.
_BLOCK = 4
_QUANTILE = 0.3
_PROBE_SIDE = 192
_TINY = 1e-12


def in_blocks(power: Tensor) -> Tensor:
    """Average the cells over blocks, which gives (N, C, blocks)."""
    sides = [min(_BLOCK, length) for length in power.shape[2:]]
    return avg_pool2d(power, sides).flatten(2)


def floor_of(blocks: Tensor, usable: Tensor) -> Tensor:
    """Return the (1,) floor of the channels' mean, over all slices, or zero if none is usable."""
    return quantiles(channel_mean(blocks).flatten(), (_QUANTILE,), channel_mean(usable).flatten())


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


class Expected(NamedTuple):
    """What a shot's noise gives for each statistic, if its sigma is one.

    Attributes:
        pixel, surroundings: The variance of a pixel, and of the blurred means of cells.
        common: The variance of the channels' mean, over a channel's.
        cell: The variance of a cell's mean.
        finest_floor, cell_floor: The floors of `finest_power`, and of the power of cells' means.
    """

    pixel: float
    surroundings: float
    common: float
    cell: float
    finest_floor: float
    cell_floor: float

    @property
    def of_differences(self) -> tuple[float, float, float]:
        """The variances of a pixel, of a cell's mean, and of that once it is blurred."""
        return self.pixel, self.cell, self.surroundings

    @classmethod
    def of(cls, white: ImageBatch, noise: NoiseEstimate | None) -> "Expected":
        """Measure the statistics on random noise that is like the shot's after whitening."""
        probe = _probe(white, noise)[:, :, 0]
        wide = blurred(pad(halved(halved(probe)), [1] * 4), 3)[..., 1:-1, 1:-1]
        pixel, surroundings = (float(each.square().mean()) + _TINY for each in (probe, wide))
        of_cells, common = (
            cell_means(probe).square(),
            cell_means(probe.mean(1, keepdim=True)).square(),
        )
        floors = (floor_of(each, each) for each in (finest_power(probe), in_blocks(of_cells)))
        finest_floor, cell_floor = (float(each) + _TINY for each in floors)
        cell = float(of_cells.mean()) + _TINY
        return cls(
            pixel, surroundings, float(common.mean()) / cell + _TINY, cell, finest_floor, cell_floor
        )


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
