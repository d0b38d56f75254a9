"""AVIF. Pillow keeps its metadata, but only imagecodecs keeps over 8 bits and a colour space."""

import re
import struct
from typing import BinaryIO

import imagecodecs
from PIL import AvifImagePlugin, ExifTags

from .. import paging
from ..picture import BadFile, Picture, ReadOptions
from ..stack import Stack
from . import pillow

# Alpha is coded at the same quality as the colours, and must not change.
_QUALITY, _LOSSLESS, _SPEED = 95, 100, 8
# The boxes that describe the pictures come before their data, within this many bytes.
_HEAD_BYTES = 2**20
# These codes of primaries and transfer (ITU-T H.273) mean sRGB, or say nothing.
_PLAIN_PRIMARIES, _PLAIN_TRANSFERS = (1, 2), (2, 13)
_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20


def read(file: BinaryIO, options: ReadOptions) -> Picture:
    image = AvifImagePlugin.AvifImageFile(file)
    if image.n_frames > 1:
        raise BadFile("animated AVIF is not supported; save its frames as files or as a TIFF")
    picture, head = pillow.read("avif", image, options), paging.read_at(file, 0, _HEAD_BYTES)
    head = head.partition(b"mdat")[0]
    codes = re.search(b"colrnclx(....)", head, re.DOTALL)
    space = struct.unpack(">HH", codes[1]) if codes else (2, 2)
    is_plain = picture.icc or (space[0] in _PLAIN_PRIMARIES and space[1] in _PLAIN_TRANSFERS)
    flags = head[head.index(b"av1C") + 6]
    bits = 8 if not flags & _HIGH_DEPTH else 12 if flags & _TWELVE_BITS else 10
    if bits > 8:
        pixels = imagecodecs.avif_decode(paging.read_at(file, 0))
        picture.stacks = [Stack.from_pixels(pixels, pixels.shape[2:] in ((2,), (4,)))]
        picture.stacks[0].white = 2**bits - 1
    if bits > 8 or not is_plain:
        is_turned = image.getexif().get(ExifTags.Base.Orientation, 1) != 1
        picture.source = bits, space, is_turned
    picture.extras += ["its colour space"] * (not is_plain)
    if b"tmap" in head:
        picture.warnings.append("its gain map is dropped")
    return picture


def write(picture: Picture, file: BinaryIO) -> None:
    quality = _LOSSLESS if picture.stacks[0].alpha else _QUALITY
    if picture.format != "avif" or picture.source is None:
        pixels = picture.only_image("AVIF", ("uint8",), ("grey", "rgb"))
        kept = {key: value for key, value in pillow.metadata(picture).items() if key != "dpi"}
        sampling = "4:0:0" if pixels.ndim == 2 else "4:4:4"
        settings = {"quality": quality, "speed": _SPEED, "subsampling": sampling, **kept}
        return pillow.save(pixels, picture, file, "AVIF", **settings)
    bits, (primaries, transfer), is_turned = picture.source
    if picture.icc or is_turned:
        raise BadFile(
            "this kind of AVIF can't be written with its ICC profile or its orientation; "
            "write it as PNG or TIFF"
        )
    settings = {"bitspersample": bits, "primaries": primaries, "transfer": transfer}
    pixels = paging.load(picture.stacks[0].result)
    file.write(imagecodecs.avif_encode(pixels, quality, speed=_SPEED, **settings))
    return None
