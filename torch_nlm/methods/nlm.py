"""Non-local means (Buades, Coll and Morel, 2005) over a search window, on any patch features.

Equation numbers are those of Van De Ville and Kocher (2011).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..backends.contract import Sums, Window
from ..core.batch import ImageBatch
from ..core.checks import Size3
from ..core.filter import Filter, OutputAndSlope
from ..core.probe import probe_slopes
from ..core.sliding import POINT
from ..sizes import added, radii, widest
from . import center_weights
from .center_weights import Center, JamesStein
from .features import PatchFeatures
from .smoothing import SMALLEST_H


@ops.pointwise
def weight_decay(h: Tensor, dimension: Tensor | float) -> Tensor:
    """Equation 3. A pair's weight is exp(-decay * its features' summed squared differences)."""
    return (1 / h.clamp_min(SMALLEST_H)).square() / dimension


def step_to_average(weighted_differences: Tensor, total_weight: Tensor) -> Tensor:
    """Equation 2, less the pixel itself: sum w (y_k - y_l) / sum w. A constant stays exact."""
    return weighted_differences / total_weight


@ops.pointwise
def averaged(pixel: Tensor, differences: Tensor, others: Tensor, own: Tensor | float) -> Tensor:
    """Equation 2, from the other pixels' weight and the pixel's own."""
    return pixel + step_to_average(differences, others + own)


def average_slope(sums: Sums, step: Tensor, total_weight: Tensor, factor: Tensor) -> Tensor:
    """Equations 8 and 11, as docs/maths.md extends them: the derivative of a pixel's average in
    the pixel. `factor` is twice the decay."""
    through_weights = torch.addcmul(sums.difference_slope, step, sums.weight_slope, value=-1)
    return through_weights.mul_(factor).sub_(sums.weight).div_(total_weight).add_(1)


class Member(NamedTuple):
    """What may differ between filters that share distances. `h` has one channel."""

    h: Tensor
    search: Size3
    center: Center = "one"


@dataclass(kw_only=True)
class NLMFilter(Filter):
    """An output for each member, from one pass over the distances. With `levels_are_local`, the
    members' h are for the tile that it is run on, not for the whole batch."""

    features: PatchFeatures
    members: Sequence[Member]
    aggregate: Size3
    levels_are_local: bool = False

    def run(self, batch: ImageBatch) -> list[Tensor]:
        outputs = []
        for member, sums in zip(self.members, self._sums(batch), strict=True):
            own = self._own_weight(batch, member, sums)
            if isinstance(member.center, JamesStein):
                step = step_to_average(sums.differences, sums.weight + own)
                outputs.append(batch.image + center_weights.shrink(member.center, step, batch))
            else:
                outputs.append(averaged(batch.image, sums.differences, sums.weight, own))
        return outputs

    def run_with_slopes(self, batch: ImageBatch) -> list[OutputAndSlope]:
        is_fixed = all(center_weights.is_fixed(member.center) for member in self.members)
        is_plain = self.features.is_linear and self.aggregate == POINT and is_fixed
        if not is_plain:
            return super().run_with_slopes(batch)
        exact = self._in_closed_form(batch)
        if batch.blur is None:
            return exact
        # The closed form holds for white noise.
        probed = probe_slopes(self.run, batch, [each.output for each in exact], self.probe_step)
        return [
            each._replace(slope=torch.where(batch.blur > 0, slope, each.slope))
            for each, slope in zip(exact, probed, strict=True)
        ]

    def _in_closed_form(self, batch: ImageBatch) -> list[OutputAndSlope]:
        estimates = []
        for member, sums in zip(self.members, self._sums(batch, slopes=True), strict=True):
            total = sums.weight + self._own_weight(batch, member, sums)
            step = step_to_average(sums.differences, total)
            with torch.no_grad():
                slope = average_slope(sums, step, total, self._slope_factor(batch, member))
            estimates.append(OutputAndSlope(batch.image + step, slope.detach()))
        return estimates

    def _decay(self, batch: ImageBatch, member: Member) -> Tensor:
        dimension = self.features.dimension
        if isinstance(dimension, Tensor):
            dimension = batch.local(dimension)
        return weight_decay(self._h(batch, member), dimension)

    def _slope_factor(self, batch: ImageBatch, member: Member) -> Tensor:
        factor = 2 * self._decay(batch, member)
        if self.features.gain is not None:
            factor = factor * batch.local(self.features.gain)
        return factor if batch.repeats is None else factor * batch.repeats

    def _sums(self, batch: ImageBatch, *, slopes: bool = False) -> list[Sums]:
        """Each member's sums over the search window."""
        image, features = batch.image, self.features
        decays = [self._decay(batch, member) for member in self.members]
        is_map = any(n > 1 for decay in decays for n in decay.shape[2:])
        shape = (image.shape[0], 1, *(image.shape[2:] if is_map else POINT))
        decays = [decay.expand(shape) for decay in decays]
        window = Window(
            values=image,
            guide=features.planes(batch),
            decay=torch.cat(decays, 1) if len(decays) > 1 else decays[0],
            valid=batch.valid,
            patch=features.patch,
            taps=features.taps,
            searches=[member.search for member in self.members],
            aggregate=self.aggregate,
        )
        basis = None
        if slopes and features.basis is not None:
            basis = batch.local_images(features.basis)
        largest = any(center_weights.is_max(member.center) for member in self.members)
        sums = ops.window_sums(window, largest=largest, slopes=slopes, basis=basis)
        return [Sums(*[planes[:, m] for planes in sums]) for m in range(len(self.members))]

    def _own_weight(self, batch: ImageBatch, member: Member, sums: Sums) -> Tensor:
        own = center_weights.fixed_weight(member.center, self._h(batch, member), batch)
        return center_weights.with_largest(member.center, own, sums.largest)

    def _h(self, batch: ImageBatch, member: Member) -> Tensor:
        return member.h if self.levels_are_local else batch.local(member.h)


def nlm_filter(
    features: PatchFeatures, members: Sequence[Member], aggregate: Size3 = POINT
) -> NLMFilter:
    """The filter, with how far it looks."""
    reach = None
    if (block := center_weights.reach([member.center for member in members])) is not None:
        search = widest([member.search for member in members])
        reach = added(features.reach, radii(search), radii(aggregate), block)
    return NLMFilter(features=features, members=members, aggregate=aggregate, reach=reach)
