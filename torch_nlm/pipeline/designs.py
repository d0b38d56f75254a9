"""The sizes of each quality level. They come from searches for PSNR per cost on training images."""

from typing import NamedTuple

from ..methods.range_filter import RangeFilter


class NLMPass(NamedTuple):
    """One run of NLM on principal components.

    `components` has their number for one channel, and then for several. Each member has a search
    size and an h / sigma.
    """

    patch: int
    components: tuple[int, int]
    aggregate: int
    members: tuple[tuple[int, float], ...]


class GroupPass(NamedTuple):
    """One run of the group filter, as in `Grouping`. A stride is at most the patch's side.

    The pilot still holds some noise, and `overstated` makes up for that.
    """

    patch: int
    search: int
    group: int
    stride: int
    flat: float = 0.0
    overstated: float = 1.0


class Design(NamedTuple):
    """The first level has an NLM pass, and each further level has runs of the group filter.

    The first of those is guided by the level below, and each later one by the run before. The range
    filters smooth the mean of the results.
    """

    first: NLMPass | None = None
    groups: tuple[GroupPass, ...] = ()
    groups_of_several: tuple[GroupPass, ...] = ()
    range_filters: tuple[RangeFilter, ...] = ()


_VOLUME_RANGE_FILTERS = (
    RangeFilter(search=5, spacing=1, strength=0.6),
    RangeFilter(search=5, spacing=3, strength=0.25),
)

# The keys are the quality and the number of spatial axes.
DESIGNS = {
    ("fast", 2): Design(
        first=NLMPass(patch=5, components=(8, 12), aggregate=3, members=((9, 1.05), (5, 1.6))),
        range_filters=(RangeFilter(search=7, spacing=4, strength=0.35),),
    ),
    ("balanced", 2): Design(
        groups=(
            GroupPass(patch=5, search=15, group=12, stride=4, flat=0.1, overstated=1.2),
            GroupPass(patch=11, search=31, group=24, stride=11, flat=0.003, overstated=2.0),
        ),
        groups_of_several=(
            GroupPass(patch=3, search=15, group=16, stride=3, flat=0.1),
            GroupPass(patch=7, search=23, group=24, stride=7, flat=0.003, overstated=2.0),
        ),
        range_filters=(
            RangeFilter(search=5, spacing=1, strength=1.1),
            RangeFilter(search=5, spacing=4, strength=0.8),
            RangeFilter(search=5, spacing=9, strength=0.2),
        ),
    ),
    ("best", 2): Design(
        groups=(
            GroupPass(patch=12, search=47, group=48, stride=8),
            GroupPass(patch=5, search=47, group=20, stride=3, flat=0.1),
        ),
        groups_of_several=(
            GroupPass(patch=8, search=47, group=48, stride=8),
            GroupPass(patch=4, search=39, group=24, stride=3, flat=0.1),
        ),
        range_filters=(
            RangeFilter(search=7, spacing=1, strength=1.1),
            RangeFilter(search=9, spacing=3, strength=0.45),
            RangeFilter(search=11, spacing=6, strength=0.2),
        ),
    ),
    ("fast", 3): Design(
        first=NLMPass(patch=3, components=(4, 8), aggregate=3, members=((5, 0.98), (3, 1.44))),
        range_filters=(RangeFilter(search=5, spacing=2, strength=0.3),),
    ),
    ("balanced", 3): Design(
        groups=(GroupPass(patch=5, search=11, group=32, stride=5),),
        groups_of_several=(GroupPass(patch=4, search=11, group=32, stride=4),),
        range_filters=_VOLUME_RANGE_FILTERS,
    ),
    ("best", 3): Design(
        groups=(
            GroupPass(patch=5, search=11, group=48, stride=4),
            GroupPass(patch=3, search=9, group=32, stride=2),
        ),
        groups_of_several=(
            GroupPass(patch=4, search=11, group=48, stride=4),
            GroupPass(patch=3, search=9, group=32, stride=2),
        ),
        range_filters=_VOLUME_RANGE_FILTERS,
    ),
}
