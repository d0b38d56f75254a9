"""Non-local means on the windowed op, for any description of patches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..backends.contract import Sums, Window
from .center import JamesStein, constant_weight
from .checks import Size3
from .frame import Frame
from .plan import Estimate, Plan
from .sliding import SPACE, added, mirror, radii, widest

POINT = (1, 1, 1)

# In units of the image's peak. Below it the gradient of 1 / h^2 would overflow.
_SMALLEST_H = 1e-12
_LARGEST_GAIN = 1e4
# A total weight well under this counts as nothing to average.
NO_WEIGHT = {torch.float32: 1e-30, torch.float64: 1e-290}


@dataclass(frozen=True)
class Description:
    """What is compared: `patch` of the planes that `guide` returns, already padded for it.

    Attributes:
        dimension: The d in exp(-distance / (d h^2)), perhaps per image.
        reach: How far the features of a pixel look.
        is_linear: Whether the guide is the image times `gain`, projected on `basis` if there is
            one. Then the divergence has a closed form.
        gain: A factor on each channel.
        basis: (B, d, C, *sides).
    """

    guide: Callable[[Frame], Tensor]
    patch: Size3
    taps: Sequence[Sequence[float]]
    dimension: Tensor | float
    reach: Size3
    is_linear: bool = False
    gain: Tensor | None = None
    basis: Tensor | None = None


class Member(NamedTuple):
    """What may differ between filters that share distances. `h` has one channel."""

    h: Tensor
    search: Size3
    center: str | JamesStein = "one"


def patch_taps(kind: str, patch: Size3) -> list[list[float]]:
    """Weights along each axis. The Gaussian's deviation is a quarter of the side less one."""
    if kind == "uniform":
        return [[1.0] * side for side in patch]
    return [[math.exp(-2 * (i / max(r, 1)) ** 2) for i in range(-r, r + 1)] for r in radii(patch)]


def root_mean_square(x: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    return x.square().mean(axes, keepdim=True).clamp_min(1e-36).sqrt()


def pooled(level: Tensor) -> Tensor:
    """One level for all channels."""
    return level if level.shape[1] == 1 else root_mean_square(level, 1)


def channel_gain(level: Tensor) -> Tensor | None:
    """Channels share weights, so a level per channel scales each one's part of the distance."""
    if level.shape[1] == 1:
        return None
    each = root_mean_square(level, SPACE)
    overall = root_mean_square(each, 1)
    return overall / torch.maximum(each, overall / _LARGEST_GAIN)


def whole_patches(frame: Frame, patch: Size3, kind: str, gain: Tensor | None) -> Description:
    """Compare the image's own patches, as Buades, Coll and Morel do."""

    def guide(part: Frame) -> Tensor:
        return mirror(_scaled(part, gain), radii(patch))

    taps = patch_taps(kind, patch)
    dimension = frame.image.shape[1] * math.prod([sum(axis) for axis in taps])
    return Description(guide, patch, taps, dimension, radii(patch), True, gain)


def projected_patches(basis: Tensor, dimension: Tensor | float, gain: Tensor | None) -> Description:
    """Compare projections of patches (Tasdizen's 5, Van De Ville's 10)."""
    reach = radii(tuple(basis.shape[3:]))

    def guide(part: Frame) -> Tensor:
        return ops.project(mirror(_scaled(part, gain), reach), part.local_images(basis))

    return Description(guide, POINT, [[1.0]] * 3, dimension, reach, True, gain, basis)


def guided(frame: Frame, description: Description, guide: Frame) -> Description:
    """Compare the patches of another image, whose differences are read in the input's units."""
    planes = guide.image.to(frame.image.dtype) * (guide.unit / frame.unit).to(frame.image.dtype)
    channels, gain = planes.shape[1], description.gain
    if gain is not None:
        if gain.shape[1] != channels:
            raise ValueError(
                f"guide must have {gain.shape[1]} channels for a level per channel, got {channels}"
            )
        planes = planes * gain
    planes = planes.expand(frame.image.shape[0], -1, -1, -1, -1)

    def padded(part: Frame) -> Tensor:
        if part.region is None:
            return mirror(planes, description.reach)
        return mirror(planes[(part.region[0], slice(None), *part.region[2:])], description.reach)

    dimension = description.dimension / frame.image.shape[1] * channels
    return Description(padded, description.patch, description.taps, dimension, description.reach)


def _scaled(frame: Frame, gain: Tensor | None) -> Tensor:
    return frame.image if gain is None else frame.image * frame.local(gain)


def decay_of(h: Tensor, dimension: Tensor | float) -> Tensor:
    """The factor on the summed squares in a weight's exponent."""
    return 1 / (dimension * h.clamp_min(_SMALLEST_H).square())


class WindowFilter:
    """Several filters that share one pass over the distances."""

    def __init__(
        self, description: Description, members: Sequence[Member], aggregate: Size3 = POINT
    ) -> None:
        self.description, self.members, self.aggregate = description, members, aggregate
        self.decays = [decay_of(member.h, description.dimension) for member in members]

    def plan(self) -> Plan:
        centers = [member.center for member in self.members]
        reaches = [center.reach for center in centers if isinstance(center, JamesStein)]
        reach: Size3 | None = None
        if all(r is not None for r in reaches):
            search = widest([member.search for member in self.members])
            blocks = [r for r in reaches if r is not None] or [(0, 0, 0)]
            block = widest(blocks)
            reach = added(self.description.reach, radii(search), radii(self.aggregate), block)
        closed = self.description.is_linear and self.aggregate == POINT
        closed = closed and all(has_closed_form(center) for center in centers)
        return Plan(self.run, reach, self.exact if closed else None)

    def sums(self, frame: Frame, *, slopes: bool = False) -> Sums:
        image, description = frame.image, self.description
        decays = [frame.local(decay) for decay in self.decays]
        is_map = any(n > 1 for decay in decays for n in decay.shape[2:])
        shape = (image.shape[0], 1, *(image.shape[2:] if is_map else POINT))
        window = Window(
            image,
            description.guide(frame),
            torch.cat([decay.expand(shape) for decay in decays], 1),
            frame.valid,
            description.patch,
            description.taps,
            [member.search for member in self.members],
            self.aggregate,
        )
        basis = description.basis if slopes else None
        return ops.window_sums(
            window,
            largest=any(isinstance(m.center, str) and m.center == "max" for m in self.members),
            slopes=slopes,
            basis=None if basis is None else frame.local_images(basis),
        )

    def run(self, frame: Frame) -> list[Tensor]:
        sums, outputs = self.sums(frame), []
        for m, member in enumerate(self.members):
            step = sums.pull[:, m] / self._total_weight(frame, sums, m)
            if isinstance(member.center, JamesStein):
                step = torch.addcmul(step, step, member.center.share(step, frame), value=-1)
            outputs.append(frame.image + step)
        return outputs

    def exact(self, frame: Frame) -> list[Estimate]:
        """Outputs with their slopes in closed form (docs/maths.md, "Divergence")."""
        sums, estimates = self.sums(frame, slopes=True), []
        for m in range(len(self.members)):
            total = self._total_weight(frame, sums, m)
            step = sums.pull[:, m] / total
            with torch.no_grad():
                factor = 2 * frame.local(self.decays[m])
                if self.description.gain is not None:
                    factor = factor * frame.local(self.description.gain)
                if frame.repeats is not None:
                    factor = factor * frame.repeats
                slope = torch.addcmul(
                    sums.pull_slope[:, m], step, sums.weight_slope[:, m], value=-1
                )
                slope = slope.mul_(factor).sub_(sums.weight[:, m]).div_(total).add_(1)
            estimates.append(Estimate(frame.image + step, slope))
        return estimates

    def _total_weight(self, frame: Frame, sums: Sums, m: int) -> Tensor:
        h, center = frame.local(self.members[m].h), self.members[m].center
        own: Tensor | float = 0.0
        if isinstance(center, str) and center == "max":
            own = sums.largest[:, m]
        elif isinstance(center, str):
            own = constant_weight(center, h.clamp_min(_SMALLEST_H), frame)
        # With h = 0 not even an identical patch counts.
        floor = torch.full_like(h, NO_WEIGHT[h.dtype]).masked_fill(h == 0, 1e30)
        return sums.weight[:, m] + (floor + own)


def has_closed_form(center: str | JamesStein) -> bool:
    return isinstance(center, str) and center != "max"
