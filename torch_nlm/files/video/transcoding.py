"""Copying a video with its frames denoised, a few at a time."""

from collections import deque
from collections.abc import Iterator
from typing import BinaryIO

import av

from .. import paging
from ..picture import BadFile, ReadOptions
from . import comparing, parts, planes, planning, reading, survey
from .arguments import Codec, Denoiser, Told
from .planes import Kind
from .survey import Survey
from .writing import Plan, Writer

_M2TS_SUFFIXES, _M2TS_PACKET, _SYNC_BYTE = (".m2ts", ".mts"), 192, 0x47


def transcode(
    file: BinaryIO,
    output: BinaryIO,
    suffix: str,
    container: str,
    denoiser: Denoiser,
    codec: Codec,
    limits: ReadOptions,
) -> Told:
    """`container` is FFmpeg's name for the one that the output's `suffix` stands for."""
    source = survey.survey(file, limits)
    muxer_options = {}
    if container == "mpegts":
        is_m2ts = _is_m2ts(file) if source.container == "mpegts" else suffix in _M2TS_SUFFIXES
        muxer_options["mpegts_m2ts_mode"] = str(int(is_m2ts))
    with reading.opened(file) as reader:
        plan = planning.Planner(reader, source, codec).plan(container, muxer_options)
        name = planning.name_of(container)
        with (
            reading.as_fault(f"FFmpeg failed to complete the {name} file"),
            Writer(reader, source, plan, output) as writer,
        ):
            frames = reading.decoded(reader, lambda each: writer.copy(each, each.stream_index))
            planar = (planes.converted(frame, source.format) for frame in frames)
            for frame in _denoised(planar, denoiser):
                writer.encode(frame)
    output.flush()
    try:
        draft = survey.read_back(output, container, source.format)
    except BadFile as error:
        raise BadFile(f"as {name} it could not be read again") from error
    losses = comparing.in_whole(source, draft, keeps_codec=codec.name is None)
    if not writer.checksum.matches(draft.checksum, is_lossless=plan.encoder.is_lossless):
        losses.essential.append("the values that were written")
    if losses.essential:
        raise BadFile(f"as {name} it would not keep {'; '.join(losses.essential)}")
    return _told(source, draft, plan, losses.others)


def _is_m2ts(file: BinaryIO) -> bool:
    """Blu-ray and AVCHD put four bytes of time before each packet."""
    return set(paging.read_at(file, 4, 3 * _M2TS_PACKET)[::_M2TS_PACKET]) == {_SYNC_BYTE}


def _told(source: Survey, draft: Survey, plan: Plan, losses: list[str]) -> Told:
    name = planning.name_of(plan.container)
    warnings = [f"as {name} it does not keep {'; '.join(losses)}"] if losses else []
    warnings += [
        f"its {name} is copied as it is: only the first video is denoised"
        for name, track in source.tracks.items()
        if track.kind == "video"
    ]
    old, new = source.first.format.name, draft.first.format.name
    changes = [f"pixel format: {new} in place of {old}"] * (old != new)
    if (bits := Kind.of_name(plan.encoder.format).bits) < Kind.of_name(old).bits:
        changes.append(f"bit depth: {plan.encoder.name} encodes from {bits} bits")
    return Told(warnings, changes)


def _denoised(frames: Iterator[av.VideoFrame], denoiser: Denoiser) -> Iterator[av.VideoFrame]:
    """Each part is a clip of its own, and all go in step."""
    first = next(frames)
    every = parts.parts(first, denoiser.fit)
    waiting = [deque([first]) for _ in range(len(every) + 1)]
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
        denoiser.denoise(map(part.read, series(own)), isinstance(part, parts.Displayed))
        for part, own in zip(every, waiting, strict=False)
    ]
    for frame, *outputs in zip(series(waiting[-1]), *clips, strict=True):
        frame.make_writable()
        for part, output in zip(every, outputs, strict=True):
            part.write(frame, output)
        yield frame
