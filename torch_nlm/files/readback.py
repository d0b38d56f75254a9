"""Comparing a draft, as its format's reader sees it, with the pictures that were written."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from . import paging
from .journal import digest
from .paging import Array
from .picture import NO_LIMITS, BadFile, Picture, ReadOptions, displayed, wrap_errors
from .stack import Stack

# These formats change values by less than this fraction of their range on average, and a wrong
# colour space by more.
LOSSY, _LOSSY_ERROR = ("jpeg", "avif", "heic"), 12 / 255
_BARE_ARRAYS = ("npy", "nifti", "mrc")


def check(
    picture: Picture, name: str, read: Callable[[ReadOptions], Picture], scratch: Path
) -> Picture:
    """Return the draft that `read` gives. Raise `BadFile` unless it holds the picture's results."""
    try:
        with wrap_errors(name):
            draft = read(NO_LIMITS._replace(scratch=scratch))
    except BadFile as error:
        raise BadFile(f"as {name} it could not be read again: {error}") from None
    if draft.format in _BARE_ARRAYS:
        is_right = _digest(_stored_parts(picture, draft.format)) == _digest(
            [draft.stacks[0].values]
        )
    else:
        is_same = picture.format == draft.format
        pairs = ((picture, "result"), (draft, "values"))
        planes = itertools.zip_longest(*(_planes(*pair, as_stored=is_same) for pair in pairs))
        is_right = all(old and new and _is_alike(old, new, name) for old, new in planes)
    if not is_right:
        raise BadFile(f"as {name} it would not hold the values that were written")
    return draft


def _stored_parts(picture: Picture, format: str) -> Iterable[Array]:
    """An array's own format keeps its layout, and a conversion writes plane after plane."""
    if picture.format == format:
        return [picture.stacks[0].result]
    return (plane for _, plane in _planes(picture, "result"))


def _digest(arrays: Iterable[Array]) -> str:
    return digest(piece for array in arrays for piece in paging.pieces(array))


def _planes(
    picture: Picture, which: str, *, as_stored: bool = False
) -> Iterator[tuple[Stack, Array]]:
    """With `as_stored`, their order doesn't depend on which axes are taken for depth and time."""
    for stack in picture.stacks:
        ordered = replace(stack, axes=re.sub("[TZ]", "N", stack.axes)) if as_stored else stack
        yield from ((stack, plane) for plane in ordered.planes(getattr(stack, which)))


def _is_alike(written: tuple[Stack, Array], read: tuple[Stack, Array], name: str) -> bool:
    """A format may hold grey as RGB, and leave out an alpha that is opaque."""
    old, new = displayed(*written), displayed(*read)
    if old.shape[:2] != new.shape[:2]:
        return False
    (old, old_alpha), (new, new_alpha) = _split(old, written[0]), _split(new, read[0])
    if old.shape[2] not in (1, new.shape[2]) or not np.all(old_alpha == new_alpha):
        return False
    if name in LOSSY:
        return bool(abs(old.astype(np.int32) - new).mean() < _LOSSY_ERROR * np.iinfo(old.dtype).max)
    return bool(((old == new) | ((old != old) & (new != new))).all())


def _split(pixels: Array, stack: Stack) -> tuple[Array, Array | int]:
    """Return the colours, and the alpha."""
    if stack.alpha:
        return pixels[..., :-1], pixels[..., -1]
    return pixels, np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
