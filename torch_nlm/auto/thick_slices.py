"""Volumes whose slices lie far apart, and so have little in common: best done slice by slice."""

from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ..core.filter import Filter, Fit, widest_reach
from ..core.frame import Frame
from ..core.ramps import Ramp
from ..core.sampling import sample_patches
from ..core.sliding import SPACE

# The scene's power between neighbours along one axis, over the larger of the other two: from the
# first of these the slices' result is blended in, and from the second it stands alone.
_THICKNESS = Ramp(1.2, 3.0)
# In noise variances. Power under this is lost in the error of sigma.
_LEAST_POWER = 0.1
_SAMPLE = 2**14

_T = TypeVar("_T")


@dataclass(kw_only=True)
class SliceFilter(Filter):
    """A filter for pictures, on the slices across `axis`."""

    axis: int
    inner: Filter

    def run(self, frame: Frame) -> list[Tensor]:
        return [self.inner.run(_as_pictures(frame, self.axis))[0].transpose(2, self.axis)]


@dataclass(kw_only=True)
class BlendFilter(Filter):
    """Filters, each with its (B, 1, 1, 1, 1) share of the result."""

    parts: list[tuple[Filter, Tensor]]

    def run(self, frame: Frame) -> list[Tensor]:
        outputs = [frame.local(share) * part.run(frame)[0] for part, share in self.parts]
        return [torch.stack(outputs).sum(0)]


def fit_volume(frame: Frame, fit: Fit) -> Filter:
    """`fit` on the volume, on its slices, or on both."""
    by_axis = _thickness(frame)
    shares: dict[int | None, Tensor | int] = {None: 1 - sum(by_axis.values())}
    shares.update(by_axis.items())
    if not torch.compiler.is_compiling():  # worth a wait for a GPU
        shares = {axis: share for axis, share in shares.items() if torch.as_tensor(share).any()}
    parts = [
        (fit(frame) if axis is None else _fit_slices(frame, axis, fit), torch.as_tensor(share))
        for axis, share in shares.items()
    ]
    first = parts[0][0]
    if len(parts) == 1:
        return first
    blend = BlendFilter(
        parts=parts, reach=widest_reach([part for part, _ in parts]), choices=first.choices
    )
    if first.output is not None:
        blend.output = torch.stack([share * part.apply(frame) for part, share in parts]).sum(0)
    return blend


def _thickness(frame: Frame) -> dict[int, Tensor]:
    """For each axis, from 0 to 1. At most one is above zero."""
    image = frame.image.detach()
    if min(image.shape[2:]) < 2:
        return {2: torch.zeros_like(frame.unit)}
    cubes = sample_patches(image, (2, 2, 2), _SAMPLE).unflatten(2, (2, 2, 2))
    variance = frame.noise.detach().square().mean((1, 2, 3, 4))
    powers = {}
    for axis in SPACE:
        between = cubes.diff(dim=axis).square().flatten(1).mean(1) / 2
        powers[axis] = (between - variance).clamp_min(0) + _LEAST_POWER * variance + 1e-30
    shares = {}
    for axis in SPACE:
        others = torch.maximum(*[powers[other] for other in SPACE if other != axis])
        shares[axis] = _THICKNESS.at(powers[axis] / others).view(-1, 1, 1, 1, 1)
    return shares


def _fit_slices(frame: Frame, axis: int, fit: Fit) -> SliceFilter:
    inner = fit(_as_pictures(frame, axis))
    reach = None if inner.reach is None else tuple(_swapped([0, 0, *inner.reach], axis)[2:])
    output = None if inner.output is None else inner.output.transpose(2, axis)
    return SliceFilter(axis=axis, inner=inner, reach=reach, choices=inner.choices, output=output)


def _as_pictures(frame: Frame, axis: int) -> Frame:
    """With `axis` as the depth, along which nothing is compared."""

    def turned(x: Tensor | None) -> Tensor | None:
        return None if x is None else x.transpose(2, axis).contiguous()

    region = frame.region
    if region is not None:
        b, c, z, y, x = _swapped(list(region), axis)
        region = (b, c, z, y, x)
    image = frame.image.transpose(2, axis).contiguous()
    return replace(
        frame,
        image=image,
        valid=turned(frame.valid),
        sigma=turned(frame.sigma),
        dims=2,
        cropped_from=tuple(_swapped([0, 0, *frame.whole_size], axis)[2:]),
        region=region,
    )


def _swapped(per_axis: list[_T], axis: int) -> list[_T]:
    per_axis[2], per_axis[axis] = per_axis[axis], per_axis[2]
    return per_axis
