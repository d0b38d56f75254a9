"""Judging each pair of files, and keeping crops of its worst regions."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core import display
from ..core.display import Array
from ..files.journal import Journal
from ..files.picture import NotAPicture, ReadOptions
from ..files.results import IN_DOUBT, cause_of, doubtful_fraction
from ..modules.denoise import Denoise
from . import evidence, pairs
from .pairs import Pair, Planes

# The most suspect results get lossless crops of the first side, and later ones JPEG crops of the
# second. Beyond the last count there are no pictures, so that a page of any job opens.
IN_FULL, WITH_PICTURES = 60, 2000
_SIDE, _SMALL_SIDE, _OVERVIEW_SIDE = 224, 80, 160
# A stack or a video shows this many planes.
_VIEWS = 3
# The estimator's doubt adds this to a result's severity. Any result with it deserves a look.
_FOR_DOUBT = 0.25
_DOUBT_IN_WORDS = "The noise was hard to measure, so a hand-set --sigma may do better."


class View(NamedTuple):
    """One plane's worst region as 8-bit crops: before, after, and what was removed.

    Attributes:
        overview: The whole plane after denoising, shrunk.
        region, size: The crop's rows and columns, and the plane's height and width.
        limit: The removed part is shown from minus this to plus this.
    """

    label: str
    crops: list[Array]
    overview: Array | None
    region: tuple[slice, ...]
    size: tuple[int, ...]
    limit: float

    def smaller(self, place: tuple[int, int]) -> "View":
        region = evidence.around(place, _SMALL_SIDE, self.size)
        pairs = zip(region, self.region, strict=True)
        inner = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
        crops = [each[inner].copy() for each in self.crops]
        return self._replace(crops=crops, overview=None, region=region)


@dataclass
class Entry:
    """A result on the page. Its `views` start with the worst plane, whose worst `place` this is."""

    source: Path
    output: Path
    severity: float = 0.0
    reasons: list[str] = field(default_factory=list)
    views: list[View] = field(default_factory=list)
    place: tuple[int, int] = (0, 0)
    is_unchanged: bool = False

    def __lt__(self, other: "Entry") -> bool:
        return self.severity < other.severity


def ranked(every: Iterable[Pair], options: ReadOptions, journal: Journal) -> list[Entry]:
    """Return the entries with the most suspect first. Only those keep their large crops."""
    entries: list[Entry] = []
    in_full: list[Entry] = []
    with_pictures: list[Entry] = []
    for pair in every:
        entries.append(entry := _judged(pair, options, journal))
        for heap, most in ((in_full, IN_FULL), (with_pictures, WITH_PICTURES)):
            heapq.heappush(heap, entry)
            if len(heap) > most:
                last = heapq.heappop(heap)
                last.views = [v.smaller(last.place) for v in last.views[: heap is in_full]]
    return sorted(entries, reverse=True)


def _judged(pair: Pair, options: ReadOptions, journal: Journal) -> Entry:
    entry = Entry(pair.sources[0].source, pair.outputs[0].source, is_unchanged=True)
    found: list[tuple[list[evidence.Sign], View]] = []
    is_doubtful = doubtful_fraction(journal.noise_of(entry.output)) >= IN_DOUBT
    try:
        for planes in _compared(pair, options):
            entry.is_unchanged &= np.array_equal(planes.before, planes.after, equal_nan=True)
            signs = evidence.signs(planes.before, planes.after)
            found.append((signs, _view(planes, signs[0].place)))
            if journal.folder is None and len(found) == 1:  # One named output has no record.
                is_doubtful = _is_doubtful(planes.before)
    except Exception as error:  # Each codec has errors of its own, and none may end the review.
        entry.severity, entry.is_unchanged = float("inf"), False
        entry.reasons = [f"The two files can't be compared: {cause_of(error)}"]
        return entry
    if not found:
        return entry
    signs, worst = max(found, key=lambda each: each[0][0].severity)
    others = [view for _, view in found if view is not worst]
    chosen = {(2 * at + 1) * len(others) // (2 * _VIEWS - 2) for at in range(_VIEWS - 1)}
    entry.views = [worst, *(view for at, view in enumerate(others) if at in chosen)]
    entry.severity, entry.place = signs[0].severity + _FOR_DOUBT * is_doubtful, signs[0].place
    entry.reasons = [sign.reason for sign in signs if sign.severity >= 1]
    entry.reasons += [_DOUBT_IN_WORDS] * is_doubtful
    return entry


def _compared(pair: Pair, options: ReadOptions) -> Iterator[Planes]:
    try:
        yield from pairs.planes_of(pair, options)
    except NotAPicture:  # A job copies such a file.
        return


def _is_doubtful(before: Array) -> bool:
    crop = before[(slice(None), *evidence.around((0, 0), 4 * _SIDE, before.shape[1:]))]
    profiles = Denoise("fast").analyze(crop, channel_axis=0, estimate_error=False).noise
    return profiles is not None and profiles[0].doubtful


def _view(planes: Planes, place: tuple[int, int]) -> View:
    size = planes.before.shape[1:]
    region = evidence.around(place, _SIDE, size)
    before, after = (each[(slice(None), *region)] for each in (planes.before, planes.after))
    window = display.window_of(before, planes.data_range)
    of_removed = display.window_of_removed(before - after)
    crops = [display.as_bytes(each, window) for each in (before, after)]
    crops.append(display.as_bytes(before - after, of_removed))
    overview = None
    if max(size) > _SIDE:
        step = -(-max(size) // _OVERVIEW_SIDE)
        shrunk = planes.after[:, ::step, ::step]
        overview = display.as_bytes(shrunk, display.window_of(shrunk, planes.data_range))
    return View(planes.label, crops, overview, region, size, of_removed[1])
