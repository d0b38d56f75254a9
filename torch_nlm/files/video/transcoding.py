"""Copying a video with its frames denoised, a few at a time."""

import contextlib
import errno
from collections import deque
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, BinaryIO

import av
import numpy as np
from av.codec.context import Flags
from av.stream import Discard, Disposition
from av.video.frame import PictureType

from .. import paging
from ..picture import BadFile, ReadOptions
from . import Codec, Denoise, encoders, planes, whole

# Others, such as playlists, would have FFmpeg open further files.
_READABLE = "mov,matroska,avi,mpegts,yuv4mpegpipe"
_COLOUR_TAGS = ("colorspace", "color_range", "color_primaries", "color_trc")
# They describe the old encoding.
_STALE = ("encoder", "duration", "bps", "number_of_", "_statistics_")
_USUAL_RATE = 25
_FINEST_MPEG4_TICKS = 60_000


def transcode(
    source: BinaryIO,
    file: BinaryIO,
    container: str,
    denoise: Denoise,
    codec: Codec,
    limits: ReadOptions,
) -> list[str]:
    """`container` is FFmpeg's name for one."""
    length = paging.size_of(source)
    with _as_fault("the video is truncated or damaged"):
        first = _first_frame(source, limits)
        reader = _opened(source)
    writer = av.open(file, "w", container, container_options={"fflags": "+bitexact"})
    with _as_fault("the video can't be written as asked"), reader, writer:
        main, warnings = _main_stream(reader), list[str]()
        streams = {}
        for stream in reader.streams:
            if stream.index == main.index:
                streams[stream.index] = _encoding(writer, stream, first, codec)
            elif (copy := _copying(writer, stream, warnings)) is not None:
                streams[stream.index] = copy
        writer.metadata.update(_lasting(reader.metadata))
        writer.set_chapters(reader.chapters())
        encoded = streams.pop(main.index)
        writer.start_encoding()
        if unused := codec.options.keys() & encoded.codec_context.options.keys():
            raise BadFile(f"{encoded.codec_context.name} has no option {', '.join(sorted(unused))}")
        frames = _decoded(reader, main, first, length, lambda packet: _mux(writer, streams, packet))
        for frame in _denoised(frames, denoise):
            writer.mux(encoded.encode(frame))
        writer.mux(encoded.encode())
    return warnings


@contextlib.contextmanager
def _as_fault(what: str) -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        if isinstance(error, MemoryError) or error.errno == errno.ENOSPC:
            raise
        raise BadFile(f"{what}: {error.strerror}") from error


def _opened(source: BinaryIO) -> Any:
    source.seek(0)
    options = {"format_whitelist": _READABLE}
    return av.open(source, "r", container_options=options, metadata_errors="replace")


def _main_stream(reader: Any) -> Any:
    moving = [s for s in reader.streams.video if not s.disposition & Disposition.attached_pic]
    if not moving:
        raise BadFile("it holds no video")
    if moving[0].codec_context is None:
        raise BadFile("FFmpeg has no decoder for its video")
    return moving[0]


def _first_frame(source: BinaryIO, limits: ReadOptions) -> av.VideoFrame:
    """It tells more than the stream's header does."""
    with _opened(source) as reader:
        place = source.tell()
        whole.check(source, reader.format.name)
        source.seek(place)
        stream = _main_stream(reader)
        limits.admit(stream.width * stream.height)
        first = next(reader.decode(stream), None)
    if first is None:
        raise BadFile("it holds no whole frame, and may be truncated")
    return first


def _encoding(writer: Any, stream: Any, first: av.VideoFrame, codec: Codec) -> Any:
    encoder = encoders.choose(codec.name, stream, first.format, writer)
    rate = stream.average_rate or stream.guessed_rate or _USUAL_RATE
    # These containers have no times, only a rate.
    has_times = writer.format.name not in ("avi", "yuv4mpegpipe") and encoder.name != "mpeg2video"
    time_base = stream.time_base if has_times else 1 / Fraction(rate)
    if encoder.name == "mpeg4":
        time_base = (
            Fraction(1, min(time_base.denominator, _FINEST_MPEG4_TICKS)) * time_base.numerator
        )
    options = encoder.options | codec.options
    encoded = writer.add_stream(encoder.name, rate, options, time_base=time_base)
    context = encoded.codec_context
    context.width, context.height, context.pix_fmt = first.width, first.height, encoder.format
    for tag in _COLOUR_TAGS:
        setattr(context, tag, getattr(first, tag))
    if stream.sample_aspect_ratio:
        context.sample_aspect_ratio = stream.sample_aspect_ratio
    if first.interlaced_frame:
        context.field_order = stream.codec_context.field_order
        context.flags |= Flags.interlaced_dct | Flags.interlaced_me
    if (matrix := first.side_data.get("DISPLAYMATRIX")) is not None:
        encoded.set_display_matrix(np.frombuffer(bytes(matrix), np.int32).tolist())
    encoded.metadata.update(_lasting(stream.metadata))
    encoded.disposition = stream.disposition
    return encoded


def _copying(writer: Any, stream: Any, warnings: list[str]) -> Any:
    """None for data, such as a camera's telemetry, which FFmpeg seldom can write."""
    what = f"stream {stream.index} ({stream.type})"
    is_attached = stream.type == "attachment" and writer.format.name == "matroska"
    if stream.codec_context is None and not is_attached:
        if stream.type in ("audio", "subtitle"):
            raise BadFile(f"{what} can't be kept: FFmpeg doesn't know its codec")
        if stream.discard != Discard.all:  # as are the titles of chapters, which are written anew
            warnings.append(f"{what} is dropped")
        return None
    try:
        copy = writer.add_stream_from_template(stream, opaque=True)
    except ValueError as error:
        raise BadFile(f"{what} can't be kept: {error}; write it in its own container") from None
    if stream.type == "video" and not stream.disposition & Disposition.attached_pic:
        warnings.append(f"{what} is copied as it is: only the first video is denoised")
    copy.metadata.update(stream.metadata)
    copy.disposition = stream.disposition
    return copy


def _lasting(metadata: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in metadata.items() if not key.lower().startswith(_STALE)}


def _mux(writer: Any, streams: dict[int, Any], packet: av.Packet) -> None:
    if packet.size and packet.stream_index in streams:
        packet.stream = streams[packet.stream_index]
        writer.mux(packet)


def _decoded(
    reader: Any, main: Any, first: av.VideoFrame, length: int, copy: Callable[[av.Packet], None]
) -> Iterator[av.VideoFrame]:
    """Each in a planar format, in memory of its own. Other streams' packets go to `copy`."""
    packets, form = reader.demux(), (first.width, first.height, first.format.name)
    end, due = 0, 0
    while True:
        with _as_fault("the video is truncated or damaged"):
            packet = next(packets, None)
            frames = packet.decode() if packet is not None and packet.stream is main else []
        if packet is None:
            break
        if packet.stream is not main:
            copy(packet)
        end = max(end, (packet.pos or 0) + packet.size)
        for frame in frames:
            if frame.is_corrupt:
                raise BadFile(f"the video is damaged, at {frame.time or 0:.2f} s")
            if (frame.width, frame.height, frame.format.name) != form:
                raise BadFile(f"its frames change in size or format, at {frame.time or 0:.2f} s")
            # In AVI, frames that were stored out of order have no times of their own.
            has_time = frame.pts is not None and reader.format.name != "avi"
            frame.pts = frame.pts if has_time else due
            frame.time_base, frame.pict_type = main.time_base, PictureType.NONE
            due = frame.pts + (frame.duration or 1)
            frame = frame.reformat(format=planes.planar(frame.format.name))
            frame.make_writable()
            yield frame
    if reader.format.name == "yuv4mpegpipe" and end < length:
        raise BadFile("it is truncated: its last frame is incomplete")


def _denoised(frames: Iterator[av.VideoFrame], denoise: Denoise) -> Iterator[av.VideoFrame]:
    """Each part is a clip of its own, and all go in step."""
    first = next(frames)
    parts = planes.parts(first)
    waiting = [deque([first]) for _ in range(len(parts) + 1)]
    del first

    def series(own: deque[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        """As `itertools.tee` would, which holds on to dozens of items."""
        while True:
            if not own:
                if (frame := next(frames, None)) is None:
                    return
                for each in waiting:
                    each.append(frame)
            yield own.popleft()

    clips = [
        denoise(map(part.read, series(own))) for part, own in zip(parts, waiting, strict=False)
    ]
    for frame, *outputs in zip(series(waiting[-1]), *clips, strict=True):
        for part, output in zip(parts, outputs, strict=True):
            part.write(frame, output)
        yield frame
