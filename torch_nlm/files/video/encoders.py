"""The encoders that a video may be written with, and their settings."""

import os
import sys
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import av

from . import reading
from .arguments import LOSSLESS, Codec
from .planes import Kind
from .survey import Survey
from .timing import Timeline

# By the input's codec, where its encoder has another name.
_ENCODERS = {
    "h264": "libx264",
    "hevc": "libx265",
    "vp8": "libvpx",
    "vp9": "libvpx-vp9",
    "av1": "libsvtav1",
    "msmpeg4v3": "msmpeg4",
    "flv1": "flv",
}
_OTHERS = ("libx264", "libx264rgb", "libvpx-vp9", "ffv1", "libsvtav1")
_QUANTISED = "mpeg4 mpeg2video mpeg1video mjpeg msmpeg4 msmpeg4v2 wmv1 wmv2 h263 h263p flv speedhq"
# These leave about no loss that can be seen. The encoders' own defaults leave much.
_QUALITY = {
    "libx264": {"crf": "14"},
    "libx264rgb": {"crf": "14"},
    "libx265": {"crf": "14"},
    "libvpx": {"crf": "6", "b": "1G", "auto-alt-ref": "0"},
    "libvpx-vp9": {"crf": "14", "b": "0"},
    "libsvtav1": {"crf": "14"},
    **{name: {"qmin": "2", "qmax": "2"} for name in _QUANTISED.split()},
}
# By preference: more players know H.264 in MP4 than FFV1.
_LOSSLESS: dict[str, dict[str, str]] = {
    "ffv1": {},
    "libx264": {"qp": "0"},
    "libx264rgb": {"qp": "0"},
    "libvpx-vp9": {"lossless": "1"},
    "rawvideo": {},
}
# DNxHD has a few nominal bit rates for each size, which lie within this fraction of the real ones.
_NOMINAL_RATE_RANGE = 0.12
_PRORES_BITS = 10


class Encoder(NamedTuple):
    """One way to encode a video.

    Attributes:
        inherits: Whether the new stream starts as a copy of the old one's description. That keeps
            the profile, and what the container says of HDR, stereo and projection.
        tag: The four characters that name the codec in MP4 and AVI, or "" for the usual ones.
    """

    name: str
    format: str
    options: dict[str, str]
    is_lossless: bool
    rate: Fraction
    inherits: bool = False
    tag: str = ""


def check(codec: str) -> None:
    if (found := _encoder(codec)) is None or found.type != "video":
        raise ValueError(
            f'codec must be "{LOSSLESS}" or one of FFmpeg\'s video encoders, such as libx264, '
            f"libx265, libvpx-vp9, prores_ks or ffv1; got {codec!r}"
        )


def open_encoder(context: Any) -> None:
    """Open an encoder, and keep this thread's priority.

    Under root on Linux, SVT-AV1 makes its caller a real-time thread. The threads that torch and the
    other encoders start would inherit that, and their spinning can freeze the whole machine.
    """
    if sys.platform != "linux":
        context.open()
        return
    before = os.sched_getscheduler(0), os.sched_getparam(0)
    try:
        context.open()
    finally:
        if os.sched_getscheduler(0) != before[0]:
            os.sched_setscheduler(0, *before)


def _encoder(name: str) -> Any:
    try:
        return av.Codec(name, "w")
    except ValueError:
        return None


def candidates(
    asked: Codec, stream: Any, source: Survey, timeline: Timeline, container: str
) -> Iterator[Encoder]:
    """Yield those that keep the depth, the chroma and any alpha, with the most faithful first."""
    own = _encoder(stream.codec_context.codec.name)
    for name, quality, is_lossless in _by_preference(asked.name, stream, source, container):
        codec = _encoder(name)
        format = codec and _format_for(codec, source)
        if not format:
            continue
        format = source.format if container == "yuv4mpegpipe" else format
        rates = codec.frame_rates or [timeline.rate]
        rate = min(rates, key=lambda each: abs(each - timeline.rate))
        options = quality | _hdr_options(codec.name, source)
        if source.is_all_keyframes:  # Editors rely on that.
            options["g"] = "1"
        if container == "avi" or not timeline.is_even:  # Reordering would shift the durations.
            options["bf"] = "0"
        plain = Encoder(codec.name, format, options, is_lossless and not asked.options, rate)
        is_same_codec = codec.canonical_name == source.facts["codec"]
        # Matroska would go on declaring Dolby Vision, whose metadata no encoder here writes.
        is_stale = container == "matroska" and "Dolby Vision metadata" in source.facts
        inherits = own is not None and own.name == codec.name and not is_stale
        is_same_family = source.container == reading.family_of(container)
        tag = source.facts.get("codec tag", "") if is_same_codec and is_same_family else ""
        profiles = _profile_options(codec.name, stream, timeline) if is_same_codec else []
        for each in [
            *(plain._replace(options=options | p, inherits=inherits, tag=tag) for p in profiles),
            plain._replace(inherits=inherits, tag=tag),
            plain,
        ]:
            yield each._replace(options=_with_the_users(each.options, asked.options))


def _with_the_users(options: dict[str, str], asked: dict[str, str]) -> dict[str, str]:
    """A list of parameters that the user gives is added to ours, and other options replace ours."""
    lists = (key for key in options.keys() & asked.keys() if key.endswith("-params"))
    return options | asked | {key: f"{options[key]}:{asked[key]}" for key in lists}


def _by_preference(
    asked: str | None, stream: Any, source: Survey, container: str
) -> list[tuple[str, dict[str, str], bool]]:
    """Return encoders' names, each with its options for quality and whether it is lossless."""
    if container == "yuv4mpegpipe" and asked in (None, LOSSLESS):
        return [("rawvideo", {}, True)]
    codec, own = stream.codec_context.codec, source.facts["codec"]
    own = _ENCODERS.get(own, own)
    # H.264 uses its 4:4:4 profile for subsampled chroma only when it is lossless.
    is_subsampled = Kind.of_name(source.format).shrunk != (1, 1)
    is_lossless = codec.lossless and not codec.lossy
    is_lossless |= is_subsampled and source.facts.get("codec profile", "").startswith("High 4:4:4")
    if asked == LOSSLESS or (asked is None and is_lossless):
        first = [own] * is_lossless + ["libx264"] * (container == "mp4")
        return [(name, _LOSSLESS.get(name, {}), True) for name in (*first, *_LOSSLESS)]
    names = [_ENCODERS.get(asked, asked)] if asked else [own, *_OTHERS]
    return [(name, _QUALITY.get(name, {}), name == "ffv1") for name in names]


def _format_for(codec: Any, source: Survey) -> str | None:
    taken, kind = [each.name for each in codec.video_formats or ()], Kind.of_name(source.format)
    own = source.first.format
    if own.has_palette and kind.colours > 1:  # Denoising makes colours that the palette lacks.
        own = av.VideoFormat("bgra" if kind.has_alpha else "bgr24")
    if not taken or own.name in taken:
        return own.name
    if codec.canonical_name == "prores":  # It is encoded from 10 bits, and decoded to up to 12.
        kind = kind._replace(bits=min(kind.bits, _PRORES_BITS))
    alike = (
        each.name
        for each in codec.video_formats
        if each.components and not (each.has_palette or each.is_bayer)
        if Kind.of(each) == kind and min(component.bits for component in each.components) >= 8
    )
    return next(alike, None)


def _profile_options(name: str, stream: Any, timeline: Timeline) -> list[dict[str, str]]:
    """Return the settings to try, for the encoders that can't inherit a profile."""
    profile = (stream.codec_context.profile or "").lower()
    if name == "libx264" and profile.endswith("baseline"):
        return [{"profile": "baseline"}]
    if name != "dnxhd":
        return []
    if profile.startswith("dnxhr"):
        return [{"profile": profile.replace(" ", "_")}]
    megabits = round((stream.bit_rate or stream.container.bit_rate) / 1e6)
    reach = round(_NOMINAL_RATE_RANGE * megabits)
    return [{"b": f"{megabits + step}M"} for step in sorted(range(-reach, reach + 1), key=abs)]


def _hdr_options(name: str, source: Survey) -> dict[str, str]:
    """Return options that put the source's HDR levels into the coded stream."""
    display, light = (
        source.facts.get(f"HDR {key}") for key in ("mastering display", "light levels")
    )
    keys = {
        "libx264": ("x264-params", "mastering-display", "cll"),
        "libx265": ("x265-params", "master-display", "max-cll"),
        "libsvtav1": ("svtav1-params", "mastering-display", "content-light"),
    }
    if name not in keys:
        return {}
    option, display_key, light_key = keys[name]
    settings = ["log-level=none"] * (name == "libx265")
    if display:
        if name != "libsvtav1":  # H.264 and HEVC count in these units.
            display = [round(v * (50_000 if at < 8 else 10_000)) for at, v in enumerate(display)]
        text = "G({2},{3})B({4},{5})R({0},{1})WP({6},{7})L({9},{8})".format(*display)
        settings.append(f"{display_key}={text}")
    if light:
        settings.append(f"{light_key}={light[0]},{light[1]}")
    return {option: ":".join(settings)} if settings else {}
