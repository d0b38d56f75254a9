"""WebP, through Pillow. It is written without loss."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

from PIL import WebPImagePlugin

from .. import paging
from ..picture import BadFile, Picture, ReadOptions
from . import pillow

_WEBP_CHUNKS = {b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ICCP", b"EXIF", b"XMP ", b"ANIM", b"ANMF"}
_RIFF_HEADER = 12


def read(file: BinaryIO, options: ReadOptions) -> Picture:
    image = WebPImagePlugin.WebPImageFile(file)
    if getattr(image, "n_frames", 1) > 1:
        raise BadFile("animated WebP is not supported; save its frames as files or as a TIFF")
    picture = pillow.read("webp", image, options)
    if others := sorted(set(_chunk_names(file)) - _WEBP_CHUNKS):
        names = b", ".join(others).decode("latin-1")
        picture.warnings.append(f"these WebP chunks are dropped: {names}")
    return picture


def _chunk_names(file: BinaryIO) -> Iterator[bytes]:
    at = _RIFF_HEADER
    while len(header := paging.read_at(file, at, 8)) == 8:
        name, length = struct.unpack("<4sI", header)
        yield name
        at += 8 + length + length % 2


def write(picture: Picture, file: BinaryIO) -> None:
    pixels = picture.only_image("WebP", ("uint8",), ("grey", "rgb"))
    pillow.save(
        pixels,
        picture,
        file,
        "WEBP",
        lossless=True,
        exact=True,
        method=1,
        **pillow.metadata(picture),
    )
