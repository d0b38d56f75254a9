"""PNG, through libpng, which keeps 16-bit colour. Chunks that still hold are copied over."""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs

from .. import paging
from ..picture import EXIF_PREFIX, BadFile, Picture, ReadOptions
from ..stack import Stack

SIGNATURE = b"\x89PNG\r\n\x1a\n"

_Chunk = tuple[bytes, bytes]

# These say how the pixels were coded.
_CODING = {b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"sBIT", b"hIST", b"iDOT"}
# These hold for any pixels, though their names don't say so.
_LASTING = {b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"cICP", b"mDCV", b"cLLI", b"sCAL", b"pCAL"}
_LASTING |= {b"tIME", b"sPLT", b"sTER"}
_NAMES = {b"tEXt": "text", b"iTXt": "text", b"zTXt": "text", b"gAMA": "gamma"}
_XMP = b"XML:com.adobe.xmp\0\0\0\0\0"  # not compressed, and in no language
_SIZE, _DEPTH_AND_COLOUR, _HEADER_END = slice(16, 24), slice(24, 26), 33
_INCH = 0.0254
_LARGEST_PROFILE = 2**26


def _split(content: bytes) -> tuple[list[_Chunk], bytes]:
    """The chunks, without their pixels, and whatever follows them."""
    chunks, at, name = [], len(SIGNATURE), b""
    while name != b"IEND":
        length, name = struct.unpack(">I4s", content[at : at + 8].ljust(8, b"\0"))
        if at + 12 + length > len(content):
            raise BadFile("the PNG data is truncated")
        chunks.append((name, b"" if name == b"IDAT" else content[at + 8 : at + 8 + length]))
        at += 12 + length
    return chunks, content[at:]


def read(file: BinaryIO, options: ReadOptions) -> Picture:
    options.check_size(math.prod(struct.unpack(">II", file.read(_HEADER_END)[_SIZE])))
    content = paging.read_at(file, 0)
    chunks, trailer = _split(content)
    if b"acTL" in dict(chunks):
        raise BadFile("animated PNG is not supported; save its frames as files or as a TIFF")
    pixels = imagecodecs.png_decode(content)
    stack = Stack.from_pixels(pixels, pixels.ndim == 3 and pixels.shape[-1] in (2, 4))
    chunks = [chunk for chunk in chunks if chunk[0] not in _CODING]
    picture = Picture("png", [stack], source=(content[_DEPTH_AND_COLOUR], chunks, trailer))
    for chunk in chunks:
        _note(picture, *chunk)
    if trailer:
        picture.extras.append("what follows the image")
    return picture


def _note(picture: Picture, name: bytes, body: bytes) -> None:
    """For other formats."""
    if name == b"iCCP":
        try:
            packed = body.partition(b"\0")[2][1:]
            picture.icc = zlib.decompressobj().decompress(packed, _LARGEST_PROFILE)
        except zlib.error:
            picture.extras.append("an unreadable ICC profile")
    elif name == b"eXIf":
        picture.exif = EXIF_PREFIX + body
    elif name == b"iTXt" and body.startswith(_XMP):
        picture.xmp = body.removeprefix(_XMP)
    elif name == b"pHYs" and body[8:] == b"\1":
        across, down = struct.unpack_from(">II", body)
        picture.dpi = (across * _INCH, down * _INCH)
    else:
        picture.extras.append(_NAMES.get(name, f"chunk {name.decode('latin-1')}"))


def _new_chunks(picture: Picture) -> Iterator[_Chunk]:
    if picture.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)
    if picture.exif:
        yield b"eXIf", picture.exif.removeprefix(EXIF_PREFIX)
    if picture.xmp:
        yield b"iTXt", _XMP + picture.xmp
    if picture.dpi:
        yield b"pHYs", struct.pack(">IIB", *(round(dpi / _INCH) for dpi in picture.dpi), 1)


def _kept_chunks(picture: Picture, chunks: list[_Chunk], is_coded_alike: bool) -> Iterator[_Chunk]:
    for name, body in chunks:
        is_safe_to_copy = name[3:].islower()
        if is_safe_to_copy or name in _LASTING or (name == b"bKGD" and is_coded_alike):
            yield name, body
        else:
            label = name.decode("latin-1")
            picture.warnings.append(f"its {label} chunk doesn't fit the new pixels, and is dropped")


def write(picture: Picture, file: BinaryIO) -> None:
    pixels = picture.only_image("PNG", ("uint8", "uint16"), ("grey", "rgb"))
    encoded = bytes(imagecodecs.png_encode(pixels, level=3))
    chunks, trailer = _new_chunks(picture), b""
    if picture.format == "png":
        coding, stored, trailer = picture.source
        chunks = _kept_chunks(picture, stored, coding == encoded[_DEPTH_AND_COLOUR])
    file.write(encoded[:_HEADER_END])
    for name, body in chunks:
        checksum = zlib.crc32(name + body)
        file.write(struct.pack(">I", len(body)) + name + body + struct.pack(">I", checksum))
    file.write(encoded[_HEADER_END:] + trailer)
