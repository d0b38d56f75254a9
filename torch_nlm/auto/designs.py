"""What each quality level is made of. From searches on the training images for PSNR at a cost."""

from typing import NamedTuple


class Pass(NamedTuple):
    """One run of the windowed op on principal components: so many for one channel, then for
    several. Each member has a search size and an h / sigma."""

    patch: int
    components: tuple[int, int]
    aggregate: int
    members: tuple[tuple[int, float], ...]


class Groups(NamedTuple):
    """One run of the group filter. `patch` is for one channel, then for several."""

    patch: tuple[int, int]
    search: int
    group: int
    stride: int


class Polish(NamedTuple):
    """One run of `self_similar.smoothed`, with its h / sigma."""

    search: int
    spacing: int
    strength: float


class Design(NamedTuple):
    """The first level has a pass. Each further one starts from the level below, and has runs of
    the group filter, each guided by the one before. The mean of those results is polished."""

    first: Pass | None
    groups: tuple[Groups, ...]
    polish: tuple[Polish, ...]


_POLISH = {
    2: (Polish(7, 1, 1.1), Polish(9, 3, 0.45), Polish(9, 6, 0.2)),
    3: (Polish(5, 1, 0.6), Polish(5, 3, 0.25)),
}

DESIGNS = {
    ("fast", 2): Design(Pass(5, (8, 12), 3, ((9, 1.05), (5, 1.6))), (), (Polish(7, 4, 0.35),)),
    ("balanced", 2): Design(
        None,
        (Groups((8, 6), 31, 24, 8), Groups((5, 3), 15, 16, 5)),
        (Polish(5, 1, 1.1), Polish(7, 3, 0.45), Polish(7, 7, 0.2)),
    ),
    ("best", 2): Design(None, (Groups((11, 7), 47, 48, 5), Groups((5, 4), 31, 36, 3)), _POLISH[2]),
    ("fast", 3): Design(Pass(3, (4, 8), 3, ((5, 0.98), (3, 1.44))), (), (Polish(5, 2, 0.3),)),
    ("balanced", 3): Design(None, (Groups((5, 4), 11, 32, 5),), _POLISH[3]),
    ("best", 3): Design(None, (Groups((5, 4), 11, 48, 4), Groups((3, 3), 9, 32, 2)), _POLISH[3]),
}
