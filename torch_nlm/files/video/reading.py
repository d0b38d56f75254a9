"""Opening a video, and decoding its main stream into frames that have times."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import av
from av.stream import Discard, Disposition

from ..picture import BadFile

# Other containers, such as playlists, would have FFmpeg open further files.
_READABLE = "mov,matroska,avi,mpegts,yuv4mpegpipe"
# FFmpeg's own decoders skip the alpha that Matroska stores beside each frame.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
DAMAGED = "the video is truncated or damaged"


@contextlib.contextmanager
def as_fault(cause: str) -> Iterator[None]:
    """Give a cause to FFmpeg's errors, whose own texts are as bare as "Invalid argument"."""
    try:
        yield
    except av.FFmpegError as error:
        if isinstance(error, MemoryError):
            raise
        if isinstance(error, av.error.PatchWelcomeError):
            raise BadFile("the video uses a feature that FFmpeg does not support") from error
        raise BadFile(cause) from error


def opened(file: BinaryIO, container: str | None = None) -> Any:
    """FFmpeg guesses the container unless it is named, and guesses wrong for a very short file."""
    file.seek(0)
    options = {"format_whitelist": _READABLE}
    with as_fault(f"{DAMAGED}: FFmpeg can't read its header"):
        return av.open(
            file, "r", container, container_options=options, metadata_errors="surrogateescape"
        )


def container_of(reader: Any) -> str:
    """Return "mov" for MP4 too, and "matroska" for WebM too."""
    return family_of(reader.format.name.split(",")[0])


def family_of(container: str) -> str:
    return {"mp4": "mov", "webm": "matroska"}.get(container, container)


def kind_of(stream: Any) -> str:
    """Return a stream's type, or "cover", or "chapters" for the track of their titles."""
    if stream.disposition & Disposition.attached_pic:
        return "cover"
    return "chapters" if stream.discard == Discard.all else stream.type


def codec_of(stream: Any) -> str:
    if stream.codec_context is not None:
        return stream.codec_context.codec.canonical_name
    names = (stream.metadata.get(key) for key in ("filename", "timecode", "handler_name"))
    return next(filter(None, names), "unknown")


def main_stream(reader: Any) -> Any:
    moving = [stream for stream in reader.streams if kind_of(stream) == "video"]
    if not moving:
        raise BadFile("it holds no video")
    if moving[0].codec_context is None:
        raise BadFile("FFmpeg has no decoder for its video")
    return moving[0]


def decoded(reader: Any, on_packet: Callable[[av.Packet], None]) -> Iterator[av.VideoFrame]:
    """Yield the main stream's frames, and pass the packets of all streams to `on_packet`."""
    main, packets = main_stream(reader), reader.demux()
    decoder, is_avi = _decoder_for(main), container_of(reader) == "avi"
    # AVI has times for its chunks but not for its frames, which may be stored out of order.
    chunk_times, due, has_started = deque[int](), 0, False
    while True:
        with as_fault(f"{DAMAGED}, after {float(due * main.time_base):.2f} s"):
            packet = next(packets, None)
            is_main = packet is not None and packet.stream is main
            frames: list[av.VideoFrame] = []
            # A recording of a broadcast starts anywhere, so its first packets may be of no use.
            is_early = not has_started and container_of(reader) == "mpegts"
            with contextlib.suppress(*[av.InvalidDataError] * is_early):
                frames = decoder.decode(packet) if is_main else []
            has_started |= bool(frames)
        if packet is None:
            return
        if is_main and is_avi and packet.size:
            chunk_times.append(packet.dts)
            if len(chunk_times) > decoder.reorder_depth + 1:  # An earlier chunk held no frame.
                chunk_times.popleft()
        if packet.size:
            on_packet(packet)
        for frame in frames:
            time = frame.dts if is_avi else frame.best_effort_timestamp
            time = chunk_times.popleft() if chunk_times and decoder.reorder_depth else time
            frame.pts, frame.time_base = due if time is None else time, main.time_base
            due = frame.pts + (frame.duration or 1)
            if frame.is_corrupt:
                raise BadFile(f"the video is damaged, at {frame.time:.2f} s")
            yield frame


def _decoder_for(stream: Any) -> Any:
    tags = {key.lower(): value for key, value in stream.metadata.items()}
    name = _ALPHA_DECODERS.get(codec_of(stream))
    if name is None or tags.get("alpha_mode") != "1":
        return stream.codec_context
    return av.CodecContext.create(name, "r")
