"""What each quality level does through time."""

from typing import NamedTuple


class GroupPass(NamedTuple):
    """One run of a filter on groups of patches, which are sought in `reach` frames on either side.

    Attributes:
        weight: How far the estimate is moved toward its result.
        patch: The side for one channel, then for several.
        depth: How many frames a patch goes through.
        learns: Whether a group's components come from its noisy patches, not from the pass before.
    """

    weight: float
    patch: tuple[int, int]
    depth: int
    search: int
    reach: int
    group: int
    stride: int
    learns: bool = False


class Design(NamedTuple):
    """`lags` are those of the rounds of merging, and `steps` is how often each flow is refined.

    The passes in `groups` follow the filter of single frames.
    """

    lags: tuple[int, ...]
    steps: int
    groups: tuple[GroupPass, ...] = ()

    @property
    def delay(self) -> int:
        return sum(self.lags) + sum(2 * run.reach + 1 for run in self.groups)


DESIGNS = {
    "fast": Design(lags=(1, 3), steps=1),
    "balanced": Design(
        lags=(1, 3, 9),
        steps=2,
        groups=(GroupPass(1.0, patch=(10, 7), depth=1, search=7, reach=5, group=24, stride=8),),
    ),
    "best": Design(
        lags=(1, 3, 9),
        steps=3,
        groups=(
            GroupPass(0.75, (10, 10), depth=1, search=9, reach=5, group=48, stride=8, learns=True),
            GroupPass(0.8, (8, 6), depth=2, search=15, reach=5, group=56, stride=4),
        ),
    ),
}
