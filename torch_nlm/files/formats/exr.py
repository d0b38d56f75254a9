"""OpenEXR. Only the picture itself is denoised, since other layers may hold depths or IDs."""

import io
import math
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import OpenEXR

from .. import paging
from ..picture import BadFile, NotAPicture, Picture, ReadOptions
from ..stack import Stack

_LOSSLESS = ("NO", "RLE", "ZIPS", "ZIP", "PIZ", "HTJ2K32", "HTJ2K256")


def read(file: BinaryIO, options: ReadOptions) -> Picture:
    content = paging.read_at(file, 0)
    declared = OpenEXR.File(io.BytesIO(content), header_only=True).parts
    for part in declared:
        first, last = part.header["dataWindow"]
        options.check_size(math.prod(int(b) - int(a) + 1 for a, b in zip(first, last, strict=True)))
        has_levels = "tiles" in part.header and part.header["tiles"].mode != OpenEXR.ONE_LEVEL
        if has_levels or part.type() in (OpenEXR.deepscanline, OpenEXR.deeptile):
            raise BadFile("OpenEXR with deep pixels or several resolutions is not supported")
    parts = OpenEXR.File(io.BytesIO(content), separate_channels=True).parts
    if len(parts) < len(declared):  # The library leaves out a part that it can't read.
        raise BadFile("the OpenEXR data is truncated or damaged")
    stacks = [stack for part in parts for stack in _pictures(part.channels)]
    if not stacks:
        raise NotAPicture("it has no channels named R, G and B, or Y")
    picture = Picture("exr", stacks, source=parts, extras=["its attributes"])
    if others := sum(len(part.channels) for part in parts) - sum(len(s.source) for s in stacks):
        picture.warnings.append(f"{others} further channels are not denoised")
        picture.extras.append("those channels")
    return picture


def _pictures(channels: dict[str, Any]) -> Iterator[Stack]:
    """Yield the main layer, and those that Blender calls combined."""
    for layer in dict.fromkeys(name[: name.rfind(".") + 1] for name in channels):
        complete = (names for names in ("RGB", "Y") if all(layer + n in channels for n in names))
        if not (colours := next(complete, "")) or not (layer == "" or layer.endswith("Combined.")):
            continue
        like = channels[layer + colours[0]].pixels
        named = [channels[layer + name] for name in colours + "A" if layer + name in channels]
        alike = [each for each in named if each.pixels.dtype == like.dtype]
        if like.dtype.kind == "f" and alike[: len(colours)] == named[: len(colours)]:
            stack = Stack.from_pixels(np.dstack([each.pixels for each in alike]), False)
            stack.colour = "rgb" if colours == "RGB" else "grey"
            stack.alpha = "premultiplied" if len(alike) > len(colours) else None
            stack.source = alike
            yield stack


def write(picture: Picture, file: BinaryIO) -> None:
    if picture.format == "exr":
        parts = picture.source
        for stack in picture.stacks:
            for number, channel in enumerate(stack.source):
                channel.pixels[...] = stack.result[..., number]
        for part in parts:
            if part.header["compression"].name.removesuffix("_COMPRESSION") not in _LOSSLESS:
                part.header["compression"] = OpenEXR.ZIP_COMPRESSION
    else:
        pixels = picture.only_image("OpenEXR", ("float16", "float32"), ("grey", "rgb"), alpha=False)
        pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
        channels = {"Y" if pixels.ndim == 2 else "RGB": pixels}
        parts = [OpenEXR.Part({"compression": OpenEXR.ZIP_COMPRESSION}, channels)]
    OpenEXR.File(parts).write(content := io.BytesIO())
    file.write(content.getbuffer())
