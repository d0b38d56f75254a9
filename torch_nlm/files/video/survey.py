"""Everything that a video file holds, in a form that can be compared with another file's."""

import hashlib
import struct
from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, BinaryIO

import av

from .. import paging
from ..picture import NO_LIMITS, BadFile, ReadOptions
from . import planes, reading, whole
from .checksum import Checksum

# FFmpeg's value for each of these when the file doesn't say.
UNSPECIFIED = {"colorspace": 2, "color_primaries": 2, "color_trc": 2, "color_range": 0}
# These tags describe the old encoding or the old container.
_STALE_TAGS = (
    *("encoder", "duration", "bps", "number_of_", "_statistics_", "alpha_mode"),
    *("major_brand", "minor_version", "compatible_brands", "vendor_id", "software"),
)
FIELD_ORDER = "field order"
_FIELD_ORDERS = {2: "top first", 4: "top first", 3: "bottom first", 5: "bottom first"}
# This side data describes how the frames were coded.
_STALE_SIDE_DATA = ("SEI_UNREGISTERED", "FILM_GRAIN_PARAMS", "PANSCAN", "GOP_TIMECODE")
_SIDE_DATA_NAMES = {
    "DISPLAYMATRIX": "rotation",
    "MASTERING_DISPLAY_METADATA": "HDR mastering display",
    "CONTENT_LIGHT_LEVEL": "HDR light levels",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "DOVI_RPU_BUFFER": "Dolby Vision metadata",
    "DOVI_METADATA": "Dolby Vision metadata",
    "A53_CC": "closed captions",
}
_PACKETS_KEPT = 8


@dataclass
class Track:
    """A stream that is copied. `start` and `end` are in seconds, and None if it has no times.

    Attributes:
        size, hidden_size: The bytes of its packets, and of those that an edit hides.
        first_packets: Enough of them for a muxer to describe the stream.
    """

    index: int
    kind: str
    digest: Any = field(default_factory=hashlib.sha256)
    size: int = 0
    hidden_size: int = 0
    start: Fraction | None = None
    end: Fraction | None = None
    first_packets: list[av.Packet] = field(default_factory=list)

    def add(self, packet: av.Packet) -> None:
        self.digest.update(packet)
        self.size += packet.size
        self.hidden_size += packet.size * packet.is_discard
        if len(self.first_packets) < _PACKETS_KEPT:
            self.first_packets.append(packet)
        if packet.pts is not None and self.kind != "cover":
            start, end = (packet.time_base * (packet.pts + n) for n in (0, packet.duration or 0))
            self.start = start if self.start is None else min(self.start, start)
            self.end = end if self.end is None else max(self.end, end)


@dataclass
class Survey:
    """What `survey` found.

    Attributes:
        first: The first frame, as it was decoded.
        format: A planar pixel format that holds every frame.
        times: When each frame starts, and then when the last one ends, in units of `tick`.
        tracks: The other streams, by names that don't depend on their order.
        facts: Whatever else the file says, by the name that a warning would give it.
    """

    container: str
    first: av.VideoFrame
    format: str
    tick: Fraction
    times: list[int]
    is_all_keyframes: bool
    checksum: Checksum
    tracks: dict[str, Track]
    facts: dict[str, Any]


def survey(file: BinaryIO, limits: ReadOptions) -> Survey:
    return _survey(file, limits, None, None)


def read_back(draft: BinaryIO, container: str, format: str) -> Survey:
    """Survey what we wrote, with a checksum of its frames in this planar format."""
    return _survey(draft, NO_LIMITS, container, format)


def _survey(file: BinaryIO, limits: ReadOptions, known: str | None, format: str | None) -> Survey:
    with reading.opened(file, known) as reader:
        container = reading.container_of(reader)
        whole.check(file, container)
        main = reading.main_stream(reader)
        limits.check_size(main.width * main.height)
        tracks = _tracks(reader, main)
        by_index, last_byte = {track.index: track for track in tracks.values()}, 0

        def note(packet: av.Packet) -> None:
            nonlocal last_byte
            last_byte = max(last_byte, (packet.pos or 0) + packet.size)
            if packet.stream_index in by_index:
                by_index[packet.stream_index].add(packet)

        first, formats, times, checksum, keyframes = None, set(), list[int](), Checksum(), 0
        for frame in reading.decoded(reader, note):
            first = first or frame
            _check_follows(frame, first, times)
            times.append(frame.pts)
            formats.add(planes.working_format(frame))
            keyframes += frame.key_frame
            if format is not None:
                checksum.add(planes.converted(frame, format))
        if first is None:
            raise BadFile("it holds no whole frame, and may be truncated")
        if container == "yuv4mpegpipe" and last_byte < paging.size_of(file):
            raise BadFile("it is truncated: its last frame is incomplete")
        is_all_keyframes = 1 < keyframes == len(times)
        times.append(_end(main, container, times, frame.duration))
        facts = _file_facts(reader) | _picture_facts(main, first) | _stream_facts("video", main)
        for name, track in tracks.items():
            facts |= _stream_facts(name, reader.streams[track.index])
        widest = max(formats, key=lambda name: len(av.VideoFormat(name).components))
        return Survey(
            container,
            first,
            widest,
            main.time_base,
            times,
            is_all_keyframes,
            checksum,
            tracks,
            facts,
        )


def _tracks(reader: Any, main: Any) -> dict[str, Track]:
    tracks, counts = {}, Counter[str]()
    for stream in reader.streams:
        kind = reading.kind_of(stream)
        if stream is main or kind == "chapters":
            continue
        # MP4 has one code for both of these layers of MPEG audio.
        codec = "mp2 or mp3" if reading.codec_of(stream) in ("mp2", "mp3") else None
        name = f"{kind} stream ({codec or reading.codec_of(stream)})"
        counts[name] += 1
        track = tracks[name + f" {counts[name]}" * (counts[name] > 1)] = Track(stream.index, kind)
        track.digest.update(stream.data if kind == "attachment" else b"")
    return tracks


def _check_follows(frame: av.VideoFrame, first: av.VideoFrame, times: list[int]) -> None:
    if any(getattr(frame, side) != getattr(first, side) for side in ("width", "height")):
        raise BadFile(f"its frames change in size, at {frame.time:.2f} s")
    if frame.format.name != first.format.name:
        raise BadFile(f"its frames change in pixel format, at {frame.time:.2f} s")
    if times and frame.pts < times[-1]:
        raise BadFile(
            f"its times run backwards after frame {len(times)}, as they do where recordings were "
            "joined; denoise the recordings one by one"
        )


def _end(stream: Any, container: str, times: list[int], last_duration: int) -> int:
    """MP4 and AVI declare a stream's length, which includes a last frame that is held."""
    declared = (stream.start_time or 0) + (stream.duration or 0)
    if container in ("mov", "avi") and declared > times[-1]:
        return declared
    return times[-1] + max(last_duration or (times[-1] - times[0]) // len(times), 1)


def lasting_tags(metadata: dict[str, str]) -> dict[str, str]:
    return {k: value for k, value in metadata.items() if not k.lower().startswith(_STALE_TAGS)}


def _file_facts(reader: Any) -> dict[str, Any]:
    facts: dict[str, Any] = {
        f"tag {k.lower()}": v for k, v in lasting_tags(reader.metadata).items()
    }
    chapters = [
        (round(float(each["start"] * each["time_base"]), 2), each["metadata"].get("title"))
        for each in reader.chapters()
    ]
    return facts | ({"chapters": chapters} if chapters else {})


def _stream_facts(name: str, stream: Any) -> dict[str, Any]:
    tags = {key.lower(): value for key, value in lasting_tags(stream.metadata).items()}
    # A muxer fills in a language and a handler's name where it was told none.
    tags = {k: v for k, v in tags.items() if v != "und" and not v.endswith("Handler")}
    if tags.get("creation_time", "") in stream.container.metadata.get("creation_time", ""):
        tags.pop("creation_time", None)  # MP4 repeats the file's in each stream.
    facts: dict[str, Any] = {f"{name}: tag {key}": value for key, value in tags.items()}
    has_choice = sum(each.type == stream.type for each in stream.container.streams) > 1
    for flag in type(stream.disposition):
        if flag in stream.disposition and (has_choice or flag.name != "default"):
            facts[f"{name}: flag {flag.name}"] = True
    if stream.type == "audio" and stream.codec_context is not None:
        facts[f"{name}: sample rate"] = stream.codec_context.sample_rate
        facts[f"{name}: channels"] = stream.codec_context.layout.nb_channels
    return facts


def colour_tags(stream: Any, frame: av.VideoFrame) -> dict[str, int]:
    """Return those that the frame or its stream specifies."""
    sources = (
        (tag, getattr(each, tag)) for each in (stream.codec_context, frame) for tag in UNSPECIFIED
    )
    return {tag: value for tag, value in sources if value != UNSPECIFIED[tag]}


def _picture_facts(stream: Any, first: av.VideoFrame) -> dict[str, Any]:
    context, tags = stream.codec_context, colour_tags(stream, first)
    is_full_range = tags.pop("color_range", None) == planes.FULL_RANGE
    if first.format.is_rgb or first.format.has_palette:
        tags.pop("colorspace", None)
    facts: dict[str, Any] = {
        "codec": reading.codec_of(stream),
        "codec profile": (context.profile or "").removeprefix("Constrained "),
        "codec tag": context.codec_tag * (reading.container_of(stream.container) in ("mov", "avi")),
        "pixel aspect ratio": (stream.sample_aspect_ratio or Fraction(1)).limit_denominator(200),
        "interlacing": first.interlaced_frame,
        FIELD_ORDER: first.interlaced_frame and _FIELD_ORDERS.get(context.field_order),
        "full range": is_full_range and planes.Kind.of(first.format)[:2] == (False, 3),
    }
    facts |= {f"colour tag {tag}": value for tag, value in tags.items()}
    for kind, data in first.side_data.items():
        if kind.name not in _STALE_SIDE_DATA:
            name = _SIDE_DATA_NAMES.get(kind.name, f"{kind.name.lower().replace('_', ' ')} data")
            facts[name] = _value_of(kind.name, bytes(data))
    return {name: value for name, value in facts.items() if value}


def _value_of(kind: str, data: bytes) -> Any:
    """Return the numbers in FFmpeg's structure, or True for kinds that only have to be present."""
    if kind == "MASTERING_DISPLAY_METADATA":
        ratios = struct.iter_unpack("2i", data[:80])
        return tuple(round(top / (bottom or 1), 4) for top, bottom in ratios)
    if kind == "CONTENT_LIGHT_LEVEL":
        return struct.unpack_from("2I", data)
    return struct.unpack_from("9i", data) if kind == "DISPLAYMATRIX" else True
