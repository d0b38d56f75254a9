"""A sliding window over a series of any length."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import TypeVar

_Item = TypeVar("_Item")


def windows(items: Iterable[_Item], before: int, after: int) -> Iterator[tuple[list[_Item], int]]:
    """Yield for each item a list of it and its neighbours, and its index in that list."""
    held: deque[_Item] = deque(maxlen=before + 1 + after)
    waiting = 0
    for item in items:
        held.append(item)
        waiting += 1
        if waiting > after:
            yield list(held), len(held) - waiting
            waiting -= 1
    for left in range(waiting, 0, -1):
        while len(held) - left > before:
            held.popleft()
        yield list(held), len(held) - left
