"""Arithmetic on sizes, which have a number for each of depth, height and width."""

from collections.abc import Sequence


def radii(sides: Sequence[int]) -> tuple[int, ...]:
    return tuple(side // 2 for side in sides)


def cube(side: int, dims: int) -> tuple[int, ...]:
    """Return the size that has this side along every spatial axis."""
    return (side if dims == 3 else 1, side, side)


def widest(sizes: Sequence[Sequence[int]]) -> tuple[int, ...]:
    return tuple(max(size[axis] for size in sizes) for axis in range(3))


def added(*sizes: Sequence[int]) -> tuple[int, ...]:
    return tuple(sum(size[axis] for size in sizes) for axis in range(3))
