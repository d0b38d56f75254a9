"""What the axes of an array are, in the letters of `Stack.axes`."""

import math
from collections.abc import Sequence

from ..core.axes import letters_of
from .picture import BadFile, ReadOptions

_MOST_CHANNELS = 4


def with_channels(others: str, place: int) -> str:
    return f"{others[:place]}C{others[place:]}"


def of_array(
    shape: tuple[int, ...],
    options: ReadOptions,
    names: Sequence[object] = (),
    *,
    is_time_declared: bool = True,
) -> str:
    """Go by their `names`, if those include x and y. Refuse an array that is over the limit.

    Without `is_time_declared`, an axis named t is taken for time only if the user asks for that.
    """
    letters = letters_of(names)
    if options.axes is not None:
        axes = options.axes_for(shape)
    elif len(letters) == len(shape) and letters.count("X") == letters.count("Y") == 1:
        takes_time = options.finds_time or (is_time_declared and options.follows_files)
        axes = _declared(shape, letters, options, takes_time)
    else:
        axes = _guessed(shape, options)
    sizes = dict(zip(axes, shape, strict=True))
    options.admit_stack(math.prod(shape), sizes.get("C", 1) * sizes["Y"] * sizes["X"])
    return axes


def _guessed(shape: tuple[int, ...], options: ReadOptions) -> str:
    """A last axis of up to four is channels. Failing that, so is the axis before the spatial ones,
    unless it is the first and longer than four; then it counts images."""
    dims = options.spatial_dims or 2
    space, others = "ZYX"[-dims:], len(shape) - dims
    if others < 0:
        raise BadFile(f"expected {dims} spatial axes, got shape {shape}")
    if options.channel_axis is not None:
        axes = with_channels(space.rjust(len(shape) - 1, "N"), options.channels_among(shape, dims))
    elif others and shape[-1] <= _MOST_CHANNELS:
        axes = "N" * (others - 1) + space + "C"
    elif others == 1:
        axes = ("N" if shape[0] > _MOST_CHANNELS else "C") + space
    else:
        axes = ("C" * bool(others) + space).rjust(len(shape), "N")
    return "T".join(axes.rsplit("N", 1)) if options.finds_time else axes


def _declared(shape: tuple[int, ...], letters: str, options: ReadOptions, takes_time: bool) -> str:
    """A depth makes a volume. Each channel is an image of its own, but for colours at the end."""
    axes = [letter if letter in "YX" else "N" for letter in letters]
    if options.channel_axis is not None:
        place = options.channels_among(shape, 2)
        if axes[place] != "N":
            raise BadFile(f"axis {options.channel_axis} of shape {shape} is its rows or columns")
        axes[place] = "C"
    elif letters.endswith("C") and shape[-1] <= _MOST_CHANNELS:
        axes[-1] = "C"
    free = {letters[at]: at for at, n in enumerate(shape) if n > 1 and axes[at] == "N"}
    if takes_time and "T" in free:
        axes[free["T"]] = "T"
    if options.spatial_dims != 2:
        depths = "ZTN" if options.spatial_dims == 3 else "Z"
        if depth := next((letter for letter in depths if letter in free), None):
            axes[free[depth]] = "Z"
    return "".join(axes)
