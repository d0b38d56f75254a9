"""PNG, through libpng, which keeps 16-bit colour. Chunks about display are copied over."""

import struct
import zlib
from collections.abc import Iterator

import imagecodecs

from .picture import EXIF_PREFIX, BadFile, Page, Picture, ReadOptions

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_KEPT = {b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"cICP", b"mDCV", b"cLLI", b"pHYs", b"oFFs", b"sCAL"}
_KEPT |= {b"eXIf", b"tEXt", b"iTXt", b"zTXt"}
_HEADER_END = 33
_INCH = 0.0254


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = len(SIGNATURE)
    while True:
        length, name = (
            struct.unpack_from(">I4s", content, at) if at + 8 <= len(content) else (0, b"")
        )
        if at + 12 + length > len(content):
            raise BadFile("the PNG data is truncated")
        yield name, b"" if name == b"IDAT" else content[at + 8 : at + 8 + length]
        if name == b"IEND":
            return
        at += 12 + length


def read(content: bytes, options: ReadOptions) -> Picture:
    if len(content) >= 24:
        options.admit(struct.unpack_from(">II", content, 16))
    chunks = list(_chunks(content))
    named = dict(chunks)
    if b"acTL" in named:
        raise BadFile("animated PNG is not supported; save its frames as files or as a TIFF")
    pixels = imagecodecs.png_decode(content)
    page = Page.from_pixels(pixels, pixels.ndim == 3 and pixels.shape[-1] in (2, 4))
    picture = Picture("png", [page], source=[chunk for chunk in chunks if chunk[0] in _KEPT])
    if b"iCCP" in named:
        picture.icc = zlib.decompressobj().decompress(named[b"iCCP"].partition(b"\0")[2][1:], 2**26)
    if b"eXIf" in named:
        picture.exif = EXIF_PREFIX + named[b"eXIf"]
    if named.get(b"pHYs", b"")[8:] == b"\1":
        across, down = struct.unpack_from(">II", named[b"pHYs"])
        picture.dpi = (across * _INCH, down * _INCH)
    return picture


def _new_chunks(picture: Picture) -> Iterator[tuple[bytes, bytes]]:
    if picture.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)
    if picture.exif:
        yield b"eXIf", picture.exif.removeprefix(EXIF_PREFIX)
    if picture.dpi:
        yield b"pHYs", struct.pack(">IIB", *(round(dpi / _INCH) for dpi in picture.dpi), 1)


def write(picture: Picture) -> bytes:
    page = picture.only_page("PNG", ("uint8", "uint16"), ("grey", "rgb"))
    encoded = bytes(imagecodecs.png_encode(page.pixels(), level=3))
    extra = b"".join(
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in (picture.source if picture.format == "png" else _new_chunks(picture))
    )
    return encoded[:_HEADER_END] + extra + encoded[_HEADER_END:]
