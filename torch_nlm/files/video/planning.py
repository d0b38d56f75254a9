"""Finding the way to write a video that loses least, before any frame is denoised.

Each way is rehearsed: two frames and each stream's first packets are written to memory, read back,
and compared with the source. So no table has to say what each container can hold.
"""

import contextlib
import io
from typing import Any

import av

from ..picture import BadFile
from . import comparing, encoders, planes, reading, survey, timing
from .arguments import LOSSLESS, Codec
from .comparing import Losses
from .survey import Survey
from .writing import Plan, Writer

# Each is used if the rehearsal loses less with it.
_MP4_OPTIONS = ({"movflags": "use_metadata_tags"}, {"strict": "unofficial"})
_OPTIONAL = {
    "mov": _MP4_OPTIONS,
    "mp4": _MP4_OPTIONS,
    "mpegts": ({"mpegts_m2ts_mode": "1"}, {"mpegts_m2ts_mode": "0"}),
}
_ALWAYS = {"yuv4mpegpipe": {"strict": "unofficial"}, "avi": {"avoid_negative_ts": "disabled"}}
_NAMES = {"matroska": "Matroska", "webm": "WebM", "mpegts": "MPEG-TS", "yuv4mpegpipe": "Y4M"}


def name_of(container: str) -> str:
    return _NAMES.get(container, container.upper())


class Planner:
    """`reader` is the open source, which `source` describes."""

    def __init__(self, reader: Any, source: Survey, codec: Codec) -> None:
        self._reader, self._source, self._codec = reader, source, codec

    def plan(self, container: str, muxer_options: dict[str, str]) -> Plan:
        """Raises `BadFile` if the container can't hold the frames, the sound or the subtitles."""
        plan = self._with_an_encoder(container, _ALWAYS.get(container, {}) | muxer_options)
        tracks = self._source.tracks
        full, losses = self._improved(plan._replace(tracks=frozenset(tracks)))
        if not (losses.essential or losses.tracks):
            return full
        # Some stream is refused or spoilt, so they are added one by one.
        for name in sorted(tracks, key=lambda name: not comparing.is_essential(tracks[name])):
            larger, losses = self._improved(plan._replace(tracks=plan.tracks | {name}))
            if not losses.essential and larger.tracks.isdisjoint(losses.tracks):
                plan = larger
            elif comparing.is_essential(tracks[name]):
                where = name_of(container)
                raise BadFile(f"its {name} can't be kept in {where}; choose another container")
        return self._improved(plan)[0]

    def _with_an_encoder(self, container: str, muxer_options: dict[str, str]) -> Plan:
        stream, source = reading.main_stream(self._reader), self._source
        timeline = timing.timeline(self._reader, stream, source, container)
        for encoder in encoders.candidates(self._codec, stream, source, timeline, container):
            plan = Plan(container, muxer_options, encoder, frozenset(), timeline)
            if not self._rehearse(plan).essential:
                return plan
        asked = " with these options" * bool(self._codec.options)
        raise BadFile(
            f"{self._codec.name or 'its own codec'}{asked} can't hold {source.first.format.name} "
            f"of {source.first.width}x{source.first.height} in {name_of(container)}; "
            f"write .mkv with --codec {LOSSLESS}"
        )

    def _improved(self, plan: Plan) -> tuple[Plan, Losses]:
        losses = self._rehearse(plan)
        for options in _OPTIONAL.get(plan.container, ()):
            if any(losses):
                other = plan._replace(muxer_options=plan.muxer_options | options)
                tried = ((plan, losses), (other, self._rehearse(other)))
                plan, losses = min(tried, key=lambda each: each[1].weight())
        return plan, losses

    def _rehearse(self, plan: Plan) -> Losses:
        source, file = self._source, io.BytesIO()
        unknown_options: set[str] = set()
        losses = Losses(["everything"], [], [])
        with contextlib.suppress(BadFile, av.FFmpegError, ValueError):
            with Writer(self._reader, source, plan, file) as writer:
                unknown_options = writer.unknown_options & self._codec.options.keys()
                for _ in source.times[1:3]:
                    writer.encode(planes.converted(source.first, source.format))
                for track in map(source.tracks.__getitem__, sorted(plan.tracks)):
                    for packet in track.first_packets:
                        writer.copy(packet, track.index)
            draft = survey.read_back(file, plan.container, source.format)
            losses = comparing.in_headers(source, draft, keeps_codec=self._codec.name is None)
            if not writer.checksum.matches(draft.checksum, is_lossless=plan.encoder.is_lossless):
                losses.essential.append("its values")
        if unknown_options:
            raise BadFile(f"{plan.encoder.name} has no option {', '.join(sorted(unknown_options))}")
        return losses
