"""BMP, through Pillow."""

import struct
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image

from .. import paging
from ..picture import Picture, ReadOptions
from ..stack import Stack
from . import pillow

# These are the positions of the header's size and of the profile's size, which only the longest
# header has.
_HEADER_SIZE_AT, _PROFILE_SIZE_AT, _LONGEST_HEADER = 14, 130, 124


def read(file: BinaryIO, options: ReadOptions) -> Picture:
    image = BmpImagePlugin.BmpImageFile(file)
    tile: Any = image.tile[0]
    decoder, _, offset, (layout, *rest) = tile
    picture = pillow.read("bmp", image, options)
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


def write(picture: Picture, file: BinaryIO) -> None:
    # Few programs read alpha from the header that Pillow writes, so only a BMP's own is kept.
    pixels = picture.only_image("BMP", ("uint8",), ("grey", "rgb"), alpha=picture.format == "bmp")
    pillow.save(pixels, picture, file, "BMP", dpi=picture.dpi or (0, 0))
