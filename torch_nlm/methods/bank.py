"""Many filters on one batch. Those that compare the same patches share one pass."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from ..backends.contract import MAX_MEMBERS
from ..core.batch import ImageBatch, Region
from ..core.filter import Filter, Fit, OutputAndSlope, widest_reach
from .nlm_settings import NLMSettings, fit_nlm
from .pca import BasisCache

_T = TypeVar("_T")


@dataclass(kw_only=True)
class Bank(Filter):
    """An output for each member. `passes` holds filters, each with its outputs' places."""

    passes: list[tuple[Filter, list[int]]]

    def run(self, batch: ImageBatch) -> list[Tensor]:
        return self._in_order([fitted.run(batch) for fitted, _ in self.passes])

    def run_with_slopes(self, batch: ImageBatch) -> list[OutputAndSlope]:
        return self._in_order([fitted.run_with_slopes(batch) for fitted, _ in self.passes])

    def _in_order(self, results: list[list[_T]]) -> list[_T]:
        found = {}
        for (_, places), values in zip(self.passes, results, strict=True):
            found.update(dict(zip(places, values, strict=True)))
        return [found[place] for place in range(len(found))]


def fit_bank(batch: ImageBatch, members: Sequence[Fit], cache: BasisCache) -> Bank:
    passes: list[tuple[Filter, list[int]]] = []
    sharing: dict[Hashable, list[tuple[int, NLMSettings]]] = {}
    for place, member in enumerate(members):
        if isinstance(member, NLMSettings):
            key = member.sharing_key(batch)
            sharing.setdefault(place if key is None else key, []).append((place, member))
        else:
            passes.append((member(batch), [place]))
    for alike in sharing.values():
        if len(alike) > MAX_MEMBERS:  # a pass costs as much as its largest search window
            alike.sort(key=lambda entry: entry[1].search)
        for start in range(0, len(alike), MAX_MEMBERS):
            together = alike[start : start + MAX_MEMBERS]
            fitted = fit_nlm(batch, [settings for _, settings in together], cache)
            passes.append((fitted, [place for place, _ in together]))
    return Bank(passes=passes, reach=widest_reach([fitted for fitted, _ in passes]))


def estimates_inside(fitted: Filter, tile: ImageBatch, inner: Region) -> list[OutputAndSlope]:
    """A filter's estimates on a tile, without its halo."""
    return [
        OutputAndSlope(each.output[inner], each.slope[inner])
        for each in fitted.run_with_slopes(tile)
    ]
