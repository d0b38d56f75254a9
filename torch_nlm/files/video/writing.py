"""Writing a video's frames and its other streams according to a plan."""

import functools
import itertools
import mimetypes
from collections.abc import Callable, Iterator
from fractions import Fraction
from types import TracebackType
from typing import Any, BinaryIO, NamedTuple

import av
from av.codec.context import Flags
from av.video.frame import PictureType

from ..picture import BadFile
from . import aspect, planes, reading
from .checksum import Checksum
from .encoders import Encoder, open_encoder
from .survey import Survey, colour_tags, lasting_tags
from .timing import Timeline

_UNKNOWN_LEVEL = -99
# No codec reorders more frames than this.
_MOST_DELAY = 16
_FRAMED_SOUND = ("mp2", "mp3", "ac3", "eac3", "aac")


class Plan(NamedTuple):
    """How a video is written.

    Attributes:
        container: FFmpeg's name for the muxer.
        tracks: The names of the streams that are copied.
    """

    container: str
    muxer_options: dict[str, str]
    encoder: Encoder
    tracks: frozenset[str]
    timeline: Timeline


class _Sink:
    """The file that FFmpeg writes to. It keeps a fault, such as a full disk, until it is asked.

    PyAV prints a traceback for each exception that FFmpeg's further writes would raise.
    """

    def __init__(self, file: BinaryIO, edit_header: Callable[[bytes], bytes]) -> None:
        self._file, self._edit_header = file, edit_header
        self._fault: OSError | None = None
        self.tell = file.tell

    def write(self, data: bytes) -> None:
        self._attempt(self._file.write, data if self.tell() else self._edit_header(data))

    def seek(self, offset: int, whence: int) -> int:
        return self._attempt(self._file.seek, offset, whence) or offset

    def raise_any_fault(self) -> None:
        if self._fault is not None:
            raise self._fault

    def _attempt(self, method: Callable[..., int], *arguments: Any) -> int:
        try:
            return 0 if self._fault else method(*arguments)
        except OSError as fault:
            self._fault = fault
            return 0


class Writer:
    """Takes frames in the source's planar format, and the packets of the source's other streams.

    Attributes:
        checksum: Of the frames that it has encoded.
    """

    def __init__(self, reader: Any, source: Survey, plan: Plan, file: BinaryIO) -> None:
        self._source, self._plan, self._file = source, plan, file
        self.checksum, self._count = Checksum(), 0
        main = reading.main_stream(reader)
        self._ratio = main.sample_aspect_ratio or Fraction(1)
        in_y4m = functools.partial(aspect.in_y4m_header, ratio=self._ratio)
        self._sink = _Sink(file, in_y4m if plan.container == "yuv4mpegpipe" else bytes)
        self._output = av.open(
            self._sink,
            "w",
            plan.container,
            container_options={"fflags": "+bitexact"} | plan.muxer_options,
            metadata_errors="surrogateescape",
        )
        self._output.metadata.update(lasting_tags(reader.metadata))
        self._output.set_chapters(reader.chapters())
        self._add_streams(reader, main)
        open_encoder(self._video.codec_context)
        # AVI stores only the times of decoding.
        self._due: Iterator[int] | None = itertools.count() if plan.container == "avi" else None
        self.unknown_options = set(self._video.codec_context.options)
        self._output.start_encoding()

    def __enter__(self) -> "Writer":
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        try:
            if error is None:
                self._mux_encoded(None)
        finally:
            self._output.close()
        self._sink.raise_any_fault()
        if error is None and self._ratio != 1 and self._plan.container in aspect.EDITORS:
            first = self._source.first
            aspect.EDITORS[self._plan.container](self._file, first.width, first.height, self._ratio)

    def encode(self, frame: av.VideoFrame) -> None:
        self.checksum.add(frame)
        frame = planes.converted(frame, self._plan.encoder.format)
        frame.pts, frame.time_base = self._count, self._video.codec_context.time_base
        frame.duration, frame.pict_type = 1, PictureType.NONE
        self._count += 1
        self._mux_encoded(frame)
        self._sink.raise_any_fault()

    def copy(self, packet: av.Packet, index: int) -> None:
        """`index` is that of the packet's stream in the source."""
        if (stream := self._copies.get(index)) is None:
            return
        shift = round(self._plan.timeline.origin / packet.time_base)
        copy = av.Packet(bytes(packet))
        copy.stream, copy.time_base, copy.is_keyframe = stream, packet.time_base, packet.is_keyframe
        copy.pts, copy.dts = (None if t is None else t - shift for t in (packet.pts, packet.dts))
        copy.duration = packet.duration or 0
        for side_data in packet.iter_sidedata():
            copy.set_sidedata(side_data)
        seconds = float((packet.pts or 0) * packet.time_base)
        with reading.as_fault(
            f"its {stream.type} can't be written at {seconds:.2f} s, where its times run backwards "
            "or its data is invalid"
        ):
            self._output.mux(copy)

    def _mux_encoded(self, frame: av.VideoFrame | None) -> None:
        with reading.as_fault(f"{self._plan.encoder.name} failed to write frame {self._count}"):
            for packet in self._video.encode(frame):
                if self._due is None:  # x265 leaves this undefined in a clip of one or two frames.
                    self._due = itertools.count(packet.dts if -_MOST_DELAY <= packet.dts < 0 else 0)
                self._plan.timeline.stamp(packet, next(self._due))
                self._output.mux(packet)

    def _add_streams(self, reader: Any, main: Any) -> None:
        """Keep the streams in their order."""
        kept = {self._source.tracks[name].index: name for name in self._plan.tracks}
        self._copies: dict[int, Any] = {}
        for stream in reader.streams:
            if stream is main:
                added = self._video = self._add_video(stream)
            elif stream.index not in kept:
                continue
            elif reading.kind_of(stream) == "cover" and self._plan.container == "matroska":
                self._attach_cover(stream, self._source.tracks[kept[stream.index]].first_packets[0])
                continue
            else:
                added = self._copies[stream.index] = self._add_copy(stream)
            added.metadata.update(lasting_tags(stream.metadata))
            added.disposition = stream.disposition

    def _add_copy(self, stream: Any) -> Any:
        if stream.codec_context is None and stream.type in ("audio", "subtitle", "video"):
            raise BadFile("FFmpeg doesn't know its codec")
        codec = reading.codec_of(stream)
        if self._plan.container == "avi" and codec in _FRAMED_SOUND:
            # A template would bring a block size along, by which AVI then miscounts the time.
            bits = stream.bit_rate or 0
            added = self._output.add_stream(codec, stream.rate, layout=stream.layout, bit_rate=bits)
            added.codec_context.open()
            added.codec_context.extradata = stream.codec_context.extradata
            return added
        return self._output.add_stream_from_template(stream, opaque=True)

    def _attach_cover(self, stream: Any, picture: av.Packet) -> None:
        usual_name = f"cover.{reading.codec_of(stream).replace('mjpeg', 'jpg')}"
        name = stream.metadata.get("filename", usual_name)
        media_type = stream.metadata.get("mimetype") or mimetypes.guess_type(usual_name)[0]
        added = self._output.add_attachment(name, media_type, bytes(picture))
        added.metadata.update(stream.metadata)

    def _add_video(self, stream: Any) -> Any:
        encoder, timeline, first = self._plan.encoder, self._plan.timeline, self._source.first
        if encoder.inherits:
            added = self._output.add_stream_from_template(stream, opaque=False)
            context = added.codec_context
            context.extradata, context.bit_rate, context.level = None, 0, _UNKNOWN_LEVEL
            context.reorder_depth, context.flags = 0, 0
            if self._output.format.flags & av.format.Flags.global_header.value:
                context.flags |= Flags.global_header
        else:
            added = self._output.add_stream(encoder.name)
            context = added.codec_context
        added.time_base, context.options = timeline.tick, dict(encoder.options)
        context.framerate, context.time_base = encoder.rate, 1 / encoder.rate
        context.width, context.height, context.pix_fmt = first.width, first.height, encoder.format
        if encoder.tag:
            context.codec_tag = encoder.tag
        for tag, value in colour_tags(stream, first).items():
            setattr(context, tag, value)
        if stream.sample_aspect_ratio:
            context.sample_aspect_ratio = stream.sample_aspect_ratio
        if first.interlaced_frame:
            context.field_order = stream.codec_context.field_order
            context.flags |= Flags.interlaced_dct | Flags.interlaced_me
        if matrix := self._source.facts.get("rotation"):
            added.set_display_matrix(matrix)
        return added
