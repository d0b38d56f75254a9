"""Reading and writing through Pillow.

Pixels stay as stored, and the EXIF orientation goes with them. The plugins' classes are used
directly, so that our limit on pixels applies and not Pillow's.
"""

import io
import math
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageFile

from ..paging import Array
from ..picture import Picture, ReadOptions
from ..stack import Stack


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
