"""Choosing the codec that a video is written with."""

from typing import Any, NamedTuple

import av

from ..picture import BadFile
from . import LOSSLESS
from .planes import Kind

# By the input's codec, where its encoder has another name.
_ENCODERS = {
    "h264": "libx264",
    "hevc": "libx265",
    "vp8": "libvpx",
    "vp9": "libvpx-vp9",
    "av1": "libsvtav1",
}
# These leave about no loss that can be seen. The encoders' own defaults leave much.
_FINE = {"qmin": "2", "qmax": "2"}
_OPTIONS = {
    "libx264": {"crf": "14"},
    "libx264rgb": {"crf": "14"},
    "libx265": {"crf": "14", "x265-params": "log-level=none"},
    "libvpx": {"crf": "6", "b": "1G"},
    "libvpx-vp9": {"crf": "14", "b": "0"},
    "libsvtav1": {"crf": "14"},
    **dict.fromkeys(("mpeg4", "mpeg2video", "mpeg1video", "mjpeg", "msmpeg4"), _FINE),
}
# By preference: more players know H.264 in MP4 than FFV1.
_LOSSLESS: dict[str, dict[str, str]] = {
    "ffv1": {},
    "libx264": {"qp": "0"},
    "libx264rgb": {"qp": "0"},
    "libvpx-vp9": {"lossless": "1"},
    "rawvideo": {},
}


class Encoder(NamedTuple):
    name: str
    format: str
    options: dict[str, str]


def check(codec: str) -> None:
    try:
        is_known = av.Codec(codec, "w").type == "video"
    except ValueError:
        is_known = False
    if not is_known:
        raise ValueError(
            f'codec must be "{LOSSLESS}" or one of FFmpeg\'s video encoders, such as libx264, '
            f"libx265, libvpx-vp9, prores_ks or ffv1; got {codec!r}"
        )


def choose(codec: str | None, stream: Any, format: av.VideoFormat, output: Any) -> Encoder:
    """The first that the container takes, and that keeps the depth, the chroma and any alpha."""
    for name, options in _candidates(codec, stream, output).items():
        if (
            name in av.codecs_available
            and _fits(name, output)
            and (kept := _format_for(name, format))
        ):
            return Encoder(name, kept, options)
    raise BadFile(
        f"{codec or 'its own codec'} can't hold {format.name} in {output.format.name}; "
        f"write .mkv with --codec {LOSSLESS}"
    )


def _candidates(codec: str | None, stream: Any, output: Any) -> dict[str, dict[str, str]]:
    if output.format.name == "yuv4mpegpipe" and codec in (None, LOSSLESS):
        return {"rawvideo": {}}
    own = stream.codec_context.codec
    is_lossless = own.lossless and not own.lossy
    if codec == LOSSLESS or (codec is None and is_lossless):
        first = [own.canonical_name] * is_lossless + ["libx264"] * (output.format.name == "mp4")
        return {name: _LOSSLESS.get(name, {}) for name in (*first, *_LOSSLESS)}
    names = (
        [codec] if codec else [own.canonical_name, "libx264", "libx264rgb", "libvpx-vp9", "ffv1"]
    )
    return {
        _ENCODERS.get(name, name): _OPTIONS.get(_ENCODERS.get(name, name), {}) for name in names
    }


def _fits(name: str, output: Any) -> bool:
    try:
        codec = av.Codec(name, "w")
    except ValueError:  # it can only be decoded
        return False
    if output.format.name == "yuv4mpegpipe":
        return name == "rawvideo"
    if output.format.name == "mpegts":  # it takes anything, as private data that nothing reads
        return codec.canonical_name in ("h264", "hevc", "mpeg2video", "mpeg4")
    return codec.name in output.supported_codecs or codec.canonical_name in output.supported_codecs


def _format_for(name: str, format: av.VideoFormat) -> str | None:
    taken = av.Codec(name, "w").video_formats
    if not taken or format.name in [each.name for each in taken]:
        return format.name
    alike = [
        each for each in taken if not each.has_palette and each.components and not each.is_bayer
    ]
    alike = [
        each
        for each in alike
        if Kind.of(each) == Kind.of(format) and min(c.bits for c in each.components) >= 8
    ]
    return alike[0].name if alike else None
