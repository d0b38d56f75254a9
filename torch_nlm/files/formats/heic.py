"""HEIC, through pillow-heif. That turns the pixels upright, so the orientation tag is reset."""

import io
import math
from typing import BinaryIO

import numpy as np
import pillow_heif

from ..picture import BadFile, Picture, ReadOptions
from ..stack import Stack
from . import pillow

# Alpha is coded at the same quality as the colours, and must not change.
_QUALITY, _LOSSLESS = 90, -1
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


def read(file: BinaryIO, options: ReadOptions) -> Picture:
    images = pillow_heif.open_heif(file, convert_hdr_to_8bit=False)
    if len(images) > 1:
        raise BadFile("HEIC with several pictures is not supported; save them as files")
    options.check_size(math.prod(images.size))
    info, stack = images.info, Stack.from_pixels(np.asarray(images), images.has_alpha)
    pillow_heif.set_orientation(info)
    stack.alpha = "premultiplied" if images.premultiplied_alpha else stack.alpha
    picture = Picture("heic", [stack], info.get("icc_profile"), info.get("exif"), info.get("xmp"))
    picture.source = info.get("nclx_profile")
    if picture.source and not picture.icc and picture.source["color_primaries"] > 2:
        picture.extras.append("its colour space")
    if info.get("depth_images") or info.get("aux"):
        picture.warnings.append("its further images, such as a depth or gain map, are dropped")
    if info["bit_depth"] > 10:
        picture.warnings.append("as HEIC it keeps only 10 bits; write it as PNG or TIFF for all")
    return picture


def write(picture: Picture, file: BinaryIO) -> None:
    is_own = picture.format == "heic"
    pixels = picture.only_image("HEIC", ("uint8", *["uint16"] * is_own), ("grey", "rgb"))
    mode = _MODES[np.atleast_3d(pixels).shape[2]] + ";16" * (pixels.itemsize > 1)
    image = pillow_heif.from_bytes(mode, pixels.shape[1::-1], pixels.tobytes())
    image.info.update(pillow.metadata(picture))
    if is_own and picture.source:
        image.info["nclx_profile"] = picture.source
    quality = _LOSSLESS if picture.stacks[0].alpha else _QUALITY
    image.save(content := io.BytesIO(), quality=quality, chroma=444)
    file.write(content.getbuffer())
