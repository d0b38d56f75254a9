"""Comparing a video that was written with its source."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .planes import Kind
from .survey import FIELD_ORDER, Survey, Track

# Containers round times to milliseconds at worst.
_ROUNDING_SECONDS = 0.0021
# A container may trim this much padding from the end of a sound.
_TRIMMED_SECONDS = 0.05
# These containers have a frame rate but no times.
RATE_ONLY = ("avi", "yuv4mpegpipe")
_ESSENTIAL_KINDS = ("audio", "subtitle", "video")
_CODEC_FACTS = ("codec", "codec profile", "codec tag")


class Losses(NamedTuple):
    """What a draft lacks, from the worst to the least.

    Attributes:
        essential: Any of these makes the draft a failure.
        tracks: The names of the streams that are missing.
    """

    essential: list[str]
    tracks: list[str]
    others: list[str]

    def weight(self) -> list[int]:
        return list(map(len, self))


def is_essential(track: Track) -> bool:
    return track.kind in _ESSENTIAL_KINDS and bool(track.first_packets)


def in_headers(source: Survey, draft: Survey, *, keeps_codec: bool) -> Losses:
    """Compare all that is known once a draft has its first frame and each stream's first packet."""
    losses = Losses([], [name for name in source.tracks if name not in draft.tracks], [])
    pictures = [(s.first.width, s.first.height, Kind.of_name(s.format)) for s in (source, draft)]
    if pictures[0][:2] != pictures[1][:2] or not pictures[1][2].holds(pictures[0][2]):
        losses.essential.append("its size, bit depth, chroma or alpha")
    ignored: tuple[str, ...] = () if keeps_codec else _CODEC_FACTS
    if (source.container, source.facts["codec"]) != (draft.container, draft.facts["codec"]):
        ignored += _CODEC_FACTS[1 + (source.facts["codec"] == draft.facts["codec"]) :]
    for name, value in source.facts.items():
        is_named = name in ignored or name.rpartition(": ")[0] in losses.tracks
        # A decoder doesn't always tell which field comes first.
        if not is_named and draft.facts.get(name, value if name == FIELD_ORDER else None) != value:
            now = f" ({value} became {draft.facts.get(name)})" * (name in _CODEC_FACTS)
            losses.others.append(f"its {name}{now}")
    return losses


def in_whole(source: Survey, draft: Survey, *, keeps_codec: bool) -> Losses:
    losses = in_headers(source, draft, keeps_codec=keeps_codec)
    _compare_times(source, draft, losses)
    for name in losses.tracks:
        (losses.essential if is_essential(source.tracks[name]) else losses.others).append(
            f"its {name}"
        )
    origins = [each.times[0] * each.tick for each in (source, draft)]
    for name in filter(draft.tracks.__contains__, source.tracks):
        old, new = source.tracks[name], draft.tracks[name]
        start, end = (
            _distance(getattr(old, edge), getattr(new, edge), origins) for edge in ("start", "end")
        )
        is_alike = _has_same_content(old, new, {source.container, draft.container})
        if not (is_alike and abs(end - start) < _TRIMMED_SECONDS):
            (losses.essential if is_essential(old) else losses.others).append(f"all of its {name}")
        elif abs(start) > _ROUNDING_SECONDS:
            losses.others.append(f"the start of its {name}, which moves by {start:.3f} s")
    return losses


def _has_same_content(old: Track, new: Track, containers: set[str]) -> bool:
    if old.digest.digest() == new.digest.digest():
        return True
    # MPEG-TS wraps packets in headers of its own, and may start or end within one.
    if "mpegts" in containers:
        return old.start is not None
    # MP4 omits packets that an edit hides, and pads the gaps between subtitles.
    is_whole = old.kind == "subtitle" or new.size >= old.size - old.hidden_size
    return "mov" in containers and old.start is not None and is_whole


def _distance(old: Fraction | None, new: Fraction | None, origins: list[Fraction]) -> float:
    if old is None or new is None:
        return 0.0 if old is new else np.inf
    return float((new - origins[1]) - (old - origins[0]))


def _compare_times(source: Survey, draft: Survey, losses: Losses) -> None:
    if len(source.times) != len(draft.times):
        losses.essential.append(f"its {len(source.times) - 1} frames")
        return
    old, new = ((np.array(s.times) - s.times[0]) * float(s.tick) for s in (source, draft))
    errors, period = abs(new - old), np.median(np.diff(old))
    if (worst := errors[:-1].max()) > _ROUNDING_SECONDS:
        is_excused = draft.container in RATE_ONLY or worst < period
        named = f"the times of its frames, which move by up to {worst:.3f} s"
        (losses.others if is_excused else losses.essential).append(named)
    elif errors[-1] > max(period / 2, _ROUNDING_SECONDS) and source.container != "mpegts":
        # In MPEG-TS, which stores no lengths, the source's was only a guess.
        losses.others.append(f"the length of its last frame, {old[-1] - old[-2]:.3f} s")
