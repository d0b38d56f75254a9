"""Stein's unbiased risk estimate, and the linear combination that minimises it."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .checks import Size3
from .frame import Frame, Region
from .plan import Estimate, fits_one_tile, tiles

# Weights are fitted on crops of this side, half this many pixels in all, of any larger image.
_SAMPLE_PIXELS = 2**19
_CROP_SIDE = {2: 181, 3: 40}


def total_risk(frame: Frame, estimate: Estimate) -> Tensor:
    """Per image, the estimated sum of squared errors (Van De Ville's 6), in the frame's units."""
    error = (frame.image - estimate.output).square()
    return frame.total(torch.addcmul(error, frame.noise.square(), 2 * estimate.slope - 1))


class NormalEquations(NamedTuple):
    """Van De Ville's 16, for the members' departures from the input: gram @ weights = target."""

    gram: Tensor
    target: Tensor
    noise: Tensor
    values: Tensor


def normal_equations(frame: Frame, estimates: list[Estimate]) -> NormalEquations:
    steps = torch.stack([e.output.detach() for e in estimates], 1).sub_(
        frame.image.detach()[:, None]
    )
    steps = (steps if frame.valid is None else steps * frame.valid[:, None]).flatten(2).double()
    variance = frame.noise.detach().square()
    noise = frame.total(variance)
    target = torch.stack(
        [frame.total(torch.addcmul(variance, variance, e.slope, value=-1)) for e in estimates], 1
    )
    return NormalEquations(steps @ steps.mT, target, noise, frame.count())


def let_weights(equations: NormalEquations, *, include_input: bool) -> Tensor:
    """The members' weights, (B, M). They and the input's add up to one, so shifts pass through."""
    gram, target, noise, count = equations
    members = gram.shape[-1]
    # The first term settles duplicate members. The second, a prior around the members' mean,
    # matters only where there are too few pixels to tell the members apart.
    scale = gram.diagonal(dim1=-2, dim2=-1).mean(-1)
    ridge = (1e-9 * scale + noise / count * (2000 / (200 + count)) + 1e-100)[:, None]
    system = gram + torch.diag_embed(ridge.expand_as(target))
    ones = torch.ones_like(target)
    sides = torch.stack([target, ridge / members * ones, ones], -1)
    fitted, prior, spread = torch.linalg.solve(system, sides).unbind(-1)
    weights = within_noise(fitted, target, noise) + prior
    if include_input:
        return weights
    return weights + spread * ((1 - weights.sum(-1)) / spread.sum(-1))[:, None]


def within_noise(weights: Tensor, target: Tensor, noise: Tensor) -> Tensor:
    """A fit can't remove more error than there is noise. If it claims to, sigma is too high,
    and the weights are scaled down to those of the highest sigma that is possible."""
    claimed = (weights * target).sum(-1)
    return weights * (noise / claimed.clamp_min(1e-300)).clamp_max(1)[..., None]


def is_sampled(frame: Frame) -> bool:
    """Whether the images are so large that a part of each is enough to fit on."""
    return math.prod(frame.image.shape[2:]) > _SAMPLE_PIXELS and not torch.compiler.is_compiling()


def accumulate(
    frame: Frame, reach: Size3 | None, measure: Callable[[Frame, Region], list[Tensor]]
) -> list[Tensor]:
    """Add up per-image sums over the tiles of a frame, or over a sample of a large one.

    `measure` gets a crop, and the part of it that lies far enough from the cut edges.
    """
    totals: list[Tensor] = []
    with torch.no_grad():
        for outer, inner in _fitting_parts(frame, reach):
            sums = measure(frame.crop(outer), inner)
            totals = totals or [s.new_zeros(frame.image.shape[0], *s.shape[1:]) for s in sums]
            for total, addend in zip(totals, sums, strict=True):
                total[outer[0]] += addend
    return totals


def _fitting_parts(frame: Frame, reach: Size3 | None) -> Iterator[tuple[Region, Region]]:
    if reach is None or not is_sampled(frame):
        for tile in tiles(frame, reach):
            yield tile.outer, tile.inner
        return
    batch, channels, *size = frame.image.shape
    sides = [min(n, _CROP_SIDE[frame.dims]) for n in size]
    for image in range(batch):
        for i in range(max(1, _SAMPLE_PIXELS // (2 * math.prod(sides)))):
            outer, inner = (
                [slice(image, image + 1), slice(0, channels)],
                [slice(0, 1), slice(0, channels)],
            )
            # Multiples of these irrational steps spread evenly over a cube.
            for n, side, halo, step in zip(
                size, sides, reach, (0.5497, 0.8192, 0.6710), strict=True
            ):
                lo = round((0.5 + i * step) % 1 * (n - side))
                outer.append(slice(max(0, lo - halo), min(n, lo + side + halo)))
                inner.append(slice(lo - outer[-1].start, lo - outer[-1].start + side))
            yield _region(outer), _region(inner)


def _region(slices: list[slice]) -> Region:
    b, c, z, y, x = slices
    return b, c, z, y, x


def fits_at_once(frame: Frame) -> bool:
    return fits_one_tile(frame) and not is_sampled(frame)
