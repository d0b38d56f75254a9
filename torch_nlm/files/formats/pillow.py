"""Reading and writing through Pillow, and the two formats that need little else: WebP and BMP.

Pixels stay as stored, and the EXIF orientation goes with them. The plugins' classes are used
directly, so that our limit on pixels applies and not Pillow's.
"""

import io
import math
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, ImageFile, WebPImagePlugin

from .. import paging
from ..paging import Array
from ..picture import BadFile, Picture, ReadOptions
from ..stack import Stack

_WEBP_CHUNKS = {b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ICCP", b"EXIF", b"XMP ", b"ANIM", b"ANMF"}
_RIFF_HEADER = 12
# In a BMP file: where the header's size is, and in the longest header the profile's size.
_HEADER_SIZE_AT, _PROFILE_SIZE_AT, _LONGEST_HEADER = 14, 130, 124


def read(name: str, image: ImageFile.ImageFile, options: ReadOptions) -> Picture:
    options.check_size(math.prod(image.size))
    info = image.info
    widened = {"1": "L", "P": "RGB"}.get(image.mode)
    pixels = np.asarray(image.convert(widened) if widened else image)
    stack = Stack.from_pixels(
        pixels, image.mode == "RGBA", "cmyk" if image.mode == "CMYK" else None
    )
    return Picture(name, [stack], info.get("icc_profile"), info.get("exif"), info.get("xmp"))


def save(pixels: Array, picture: Picture, file: BinaryIO, name: str, **settings: Any) -> None:
    if picture.stacks[0].colour == "cmyk":
        image = Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())
    else:
        image = Image.fromarray(pixels)
    # Pillow would write to the descriptor itself, and miss a write that a full disk cuts short.
    image.save(content := io.BytesIO(), name, **settings)
    file.write(content.getbuffer())


def metadata(picture: Picture) -> dict[str, Any]:
    known = {"icc_profile": picture.icc, "exif": picture.exif, "xmp": picture.xmp}
    return {key: value for key, value in (known | {"dpi": picture.dpi}).items() if value}


def read_webp(file: BinaryIO, options: ReadOptions) -> Picture:
    image = WebPImagePlugin.WebPImageFile(file)
    if getattr(image, "n_frames", 1) > 1:
        raise BadFile("animated WebP is not supported; save its frames as files or as a TIFF")
    picture = read("webp", image, options)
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


def write_webp(picture: Picture, file: BinaryIO) -> None:
    pixels = picture.only_image("WebP", ("uint8",), ("grey", "rgb"))
    save(pixels, picture, file, "WEBP", lossless=True, exact=True, method=1, **metadata(picture))


def read_bmp(file: BinaryIO, options: ReadOptions) -> Picture:
    image = BmpImagePlugin.BmpImageFile(file)
    tile: Any = image.tile[0]
    decoder, _, offset, (layout, *rest) = tile
    picture = read("bmp", image, options)
    if layout == "BGRX":
        # The fourth byte is padding by the standard, yet many programs keep alpha in it.
        stored = paging.read_at(file, offset)
        with_fourth = np.asarray(
            Image.frombytes("RGBA", image.size, stored, decoder, "BGRA", *rest)
        )
        if with_fourth[..., 3].any():
            picture.stacks = [Stack.from_pixels(with_fourth, has_alpha=True)]
    if all(dpi := image.info.get("dpi", (0, 0))):
        picture.dpi = dpi
    (header_size,) = struct.unpack("<I", paging.read_at(file, _HEADER_SIZE_AT, 4))
    if header_size >= _LONGEST_HEADER and any(paging.read_at(file, _PROFILE_SIZE_AT, 4)):
        picture.warnings.append("its ICC profile is dropped")
    return picture


def write_bmp(picture: Picture, file: BinaryIO) -> None:
    # Few programs read alpha from the header that Pillow writes, so only a BMP's own is kept.
    pixels = picture.only_image("BMP", ("uint8",), ("grey", "rgb"), alpha=picture.format == "bmp")
    save(pixels, picture, file, "BMP", dpi=picture.dpi or (0, 0))
