"""Video files, through PyAV. Only this file and arguments.py can do without it."""

import importlib.util
from collections.abc import Generator
from pathlib import Path
from typing import BinaryIO

from ..picture import BadFile, ReadOptions
from ..stack import Stack
from .arguments import LOSSLESS, Codec, Denoiser, Fit, Told

__all__ = ["LOSSLESS", "Codec", "Denoiser", "Fit", "Told"]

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

_NO_PYAV = 'video files need PyAV, and so Python 3.11 or later: pip install "torch-nlm[video]"'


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
    denoiser: Denoiser,
    codec: Codec,
    limits: ReadOptions,
) -> Told:
    """Write a copy with its frames denoised, in the container that `target`'s name asks for."""
    if not is_video(target):
        raise BadFile(f"a video can't be written as {target.suffix}")
    if not _has_pyav():
        raise BadFile(_NO_PYAV)
    from . import transcoding

    suffix = target.suffix.lower()
    return transcoding.transcode(source, file, suffix, CONTAINERS[suffix], denoiser, codec, limits)


def sample_pictures(file: BinaryIO, limits: ReadOptions) -> Generator[Stack, None, None]:
    """Yield frames from all over a video, as the grey or RGB pictures that a fit is made on."""
    if not _has_pyav():
        raise BadFile(_NO_PYAV)
    from . import sampling

    return sampling.pictures(file, limits)


def _has_pyav() -> bool:
    return importlib.util.find_spec("av") is not None
