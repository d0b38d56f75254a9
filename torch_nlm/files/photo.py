"""JPEG and WebP, through Pillow. Pixels stay as stored, and the EXIF orientation goes with them."""

import io
from typing import Any

import numpy as np
from PIL import Image, ImageFile, JpegImagePlugin, WebPImagePlugin

from .picture import BadFile, Page, Picture, ReadOptions

JPEG_QUALITY = 95


def _read(name: str, image: ImageFile.ImageFile, options: ReadOptions) -> Picture:
    options.admit(image.size)
    page = Page.from_pixels(
        np.asarray(image), image.mode == "RGBA", "cmyk" if image.mode == "CMYK" else None
    )
    info = image.info
    # Without a unit in the header Pillow makes a resolution up; any real one is in the EXIF.
    dpi = info.get("dpi") if info.get("jfif_unit") else None
    kept = {key: info[key] for key in ("xmp", "comment") if info.get(key)}
    return Picture(name, [page], info.get("icc_profile"), info.get("exif"), dpi, kept)


# The plugins' classes are used directly, so that our limit on pixels applies and not Pillow's.
def read_jpeg(content: bytes, options: ReadOptions) -> Picture:
    return _read("jpeg", JpegImagePlugin.JpegImageFile(io.BytesIO(content)), options)


def read_webp(content: bytes, options: ReadOptions) -> Picture:
    image = WebPImagePlugin.WebPImageFile(io.BytesIO(content))
    if getattr(image, "n_frames", 1) > 1:
        raise BadFile("animated WebP is not supported; save its frames as files or as a TIFF")
    return _read("webp", image, options)


def _write(picture: Picture, page: Page, name: str, **settings: Any) -> bytes:
    pixels = page.pixels()
    if page.colour == "cmyk":
        image = Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())
    else:
        image = Image.fromarray(pixels)
    known = {"icc_profile": picture.icc, "exif": picture.exif, "dpi": picture.dpi}
    settings |= {key: value for key, value in known.items() if value}
    if picture.format in ("jpeg", "webp"):
        settings |= picture.source
    buffer = io.BytesIO()
    image.save(buffer, name, **settings)
    return buffer.getvalue()


def write_jpeg(picture: Picture) -> bytes:
    page = picture.only_page("JPEG", ("uint8",), ("grey", "rgb", "cmyk"), alpha=False)
    return _write(picture, page, "JPEG", quality=JPEG_QUALITY, subsampling=0)


def write_webp(picture: Picture) -> bytes:
    page = picture.only_page("WebP", ("uint8",), ("grey", "rgb"))
    return _write(picture, page, "WEBP", lossless=True, exact=True, method=1)
