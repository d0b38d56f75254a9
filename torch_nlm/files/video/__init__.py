"""Video files, through PyAV. This file is the only one here that can do without it."""

import importlib.util
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from torch import Tensor

from ..picture import BadFile, ReadOptions

# By suffix: FFmpeg's name for the container, when it writes one.
CONTAINERS = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
    ".ts": "mpegts",
    ".mts": "mpegts",
    ".m2ts": "mpegts",
    ".y4m": "yuv4mpegpipe",
}
LOSSLESS = "lossless"

_NO_PYAV = 'video files need PyAV: pip install "torch-nlm[video]"'

Denoise = Callable[[Iterable[Tensor]], Iterator[Tensor]]


class Codec(NamedTuple):
    """The encoder that the user chose, if any, and options for it."""

    name: str | None
    options: dict[str, str]


def is_video(path: Path) -> bool:
    """By the name alone."""
    return path.suffix.lower() in CONTAINERS


def check(codec: Codec) -> None:
    if codec.name not in (None, LOSSLESS):
        if not _has_pyav():
            raise ValueError(_NO_PYAV)
        from . import encoders

        encoders.check(codec.name)


def transcode(
    source: BinaryIO,
    file: BinaryIO,
    target: Path,
    denoise: Denoise,
    codec: Codec,
    limits: ReadOptions,
) -> list[str]:
    """Write a copy with its frames denoised, in the container that `target`'s name asks for.
    Returns warnings, such as of what that can't hold."""
    if not is_video(target):
        raise BadFile(f"a video can't be written as {target.suffix}")
    if not _has_pyav():
        raise BadFile(_NO_PYAV)
    from . import transcoding

    container = CONTAINERS[target.suffix.lower()]
    return transcoding.transcode(source, file, container, denoise, codec, limits)


def _has_pyav() -> bool:
    return importlib.util.find_spec("av") is not None
