"""Axes that are named by letters, as in "TZCYX"."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

AXIS_ORDER = "NTCZYX"
_LETTERS = {"x": "X", "y": "Y", "z": "Z", "t": "T", "time": "T"}
_LETTERS |= {"lon": "X", "longitude": "X", "lat": "Y", "latitude": "Y"}
_LETTERS |= dict.fromkeys(["c", "channel", "channels", "band", "bands"], "C")


def letters_of(names: Sequence[object]) -> str:
    """Return a letter for each name of an axis. It is N for a name that says nothing to us."""
    return "".join(_LETTERS.get(str(name).lower(), "N") for name in names)


def checked_letters(axes: str) -> str:
    if not isinstance(axes, str):
        raise TypeError(f'axes must be a string such as "TZCYX", got {type(axes).__name__}')
    letters = axes.upper()
    is_repeated = any(letters.count(letter) > 1 for letter in AXIS_ORDER[1:])
    if is_repeated or not {"Y", "X"} <= set(letters) <= set(AXIS_ORDER):
        raise ValueError(
            "axes must have Y and X, at most one each of T (time), Z (depth) and C (channels), "
            f"and N for each axis of independent images; got {axes!r}"
        )
    return letters


class NamedAxes(NamedTuple):
    """Moves tensors, NumPy arrays and dask arrays to the layout (N, [T], C, [Z], Y, X), and back.

    A time or a depth of length one counts as N.
    """

    letters: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, axes: str, shape: Sequence[int]) -> "NamedAxes":
        letters = checked_letters(axes)
        if len(letters) != len(shape):
            raise ValueError(f"axes {axes!r} must have a letter for each axis of {tuple(shape)}")
        pairs = zip(letters, shape, strict=True)
        return cls("".join("N" if n == 1 and a in "TZ" else a for a, n in pairs), tuple(shape))

    @property
    def spatial_dims(self) -> int:
        return 2 + ("Z" in self.letters)

    def inward(self, name: str, part: Any) -> Any:
        """Arrange the input, or a mask or a sigma. Those may be of length one along any axis."""
        shape = tuple(getattr(part, "shape", ()))
        if not shape:
            return part
        if len(shape) != len(self.shape) or any(
            n not in (1, whole) for n, whole in zip(shape, self.shape, strict=True)
        ):
            raise ValueError(
                f"with named axes, {name} must have each axis of x, {self.shape}, at its full "
                f"length or at one; got {shape}"
            )
        count, moved = self.letters.count("N"), _permuted(part, self._order)
        if math.prod(moved.shape[:count]) != 1:
            moved = _broadcast(moved, (*self._moved_shape[:count], *moved.shape[count:]))
        lengths = dict(zip(self.letters, shape, strict=True))
        rest = [lengths.get(a, 1) for a in AXIS_ORDER[1:] if a in self.letters or a == "C"]
        return moved.reshape((math.prod(moved.shape[:count]), *rest))

    def outward(self, output: Any) -> Any:
        back = [self._order.index(axis) for axis in range(len(self.shape))]
        return _permuted(output.reshape(self._moved_shape), back)

    @property
    def _order(self) -> list[int]:
        return sorted(range(len(self.shape)), key=lambda axis: AXIS_ORDER.index(self.letters[axis]))

    @property
    def _moved_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self._order)


def _permuted(x: Any, order: list[int]) -> Any:
    return x.permute(order) if isinstance(x, Tensor) else x.transpose(order)


def _broadcast(x: Any, shape: tuple[int, ...]) -> Any:
    if x.shape == shape:
        return x
    return x.expand(shape) if isinstance(x, Tensor) else np.broadcast_to(x, shape)
