"""JPEG. Pillow codes the pixels; every other segment, and whatever follows, is copied over."""

import io
import re
import struct
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import JpegImagePlugin

from .. import paging
from ..paging import Array
from ..picture import BadFile, Picture, ReadOptions
from . import pillow

QUALITY = 95

_START, _END = b"\xff\xd8", 0xD9
_APP0, _APP15, _COMMENT = 0xE0, 0xEF, 0xFE
# Any marker that has a length or ends the image. Coded pixels hold no such pair of bytes.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_HEAD = 4  # a segment's marker and length
# Segments are told apart by how their bodies begin.
_ADOBE, _INDEX, _XMP = b"Adobe", b"MPF\0", b"http://ns.adobe.com/xap/1.0/\0"
_PORTABLE = (b"JFIF", b"JFXX", b"Exif\0", b"ICC_PROFILE", _XMP, _ADOBE, _INDEX)
_LONGEST_BODY = 2**16 - 3
_INDEX_ENTRIES, _ENTRY_BYTES = 0xB002, 16
_PADDING, _MORE_BYTES = 128, bytes(range(0x80, 0xC0))


class _Parts(NamedTuple):
    """A file: its first image's metadata segments, the rest of that image, and what follows."""

    metadata: list[bytes]
    coded: bytes
    trailer: bytes


def _split(content: bytes) -> _Parts:
    metadata: list[bytes] = []
    coded, at = [], len(_START)
    while (found := _MARKER.search(content, at)) and found[0][1] != _END:
        start = found.start()
        end = found.end() + int.from_bytes(content[found.end() : found.end() + 2], "big")
        coded.append(content[at:start])
        is_metadata = _APP0 <= found[0][1] <= _APP15 or found[0][1] == _COMMENT
        # Adobe's segment says how the colours are coded, and so belongs with the pixels.
        is_kept = is_metadata and not content.startswith(_ADOBE, start + _HEAD)
        (metadata if is_kept else coded).append(content[start:end])
        at = end
    end = found.end() if found else len(content)
    return _Parts(metadata, b"".join([*coded, content[at:end]]), content[end:])


def read(file: BinaryIO, options: ReadOptions) -> Picture:
    image = JpegImagePlugin.JpegImageFile(file)
    picture = pillow.read("jpeg", image, options)
    # Without a unit in the header Pillow makes a resolution up; any real one is in the EXIF.
    picture.dpi = image.info.get("dpi") if image.info.get("jfif_unit") else None
    picture.source = parts = _split(paging.read_at(file, 0))
    _check_whole(parts, picture.stacks[0].values)
    for segment in parts.metadata:
        if segment.startswith(_XMP, _HEAD):
            picture.xmp = segment[_HEAD + len(_XMP) :]
        elif not segment.startswith(_PORTABLE, _HEAD):
            names = {_COMMENT: "comment", _APP0 + 13: "IPTC"}
            picture.extras.append(names.get(segment[1], f"segment APP{segment[1] - _APP0}"))
    if parts.trailer.strip(b"\0\xff"):
        picture.extras.append("what follows the first image, such as a gain map or a second view")
    return picture


def _check_whole(parts: _Parts, pixels: Array) -> None:
    """libjpeg paints grey whatever the coded pixels end before. Only then do more bytes matter."""
    if np.abs(pixels[-1, -1].astype(int) - _PADDING).max() > 1:
        return
    longer = parts.coded[:-2] + _MORE_BYTES + parts.coded[-2:]
    given, extended = (
        JpegImagePlugin.JpegImageFile(io.BytesIO(_START + coded)).tobytes()
        for coded in (parts.coded, longer)
    )
    if given != extended:
        raise BadFile("the JPEG data is truncated: it ends before the picture does")


def write(picture: Picture, file: BinaryIO) -> None:
    pixels = picture.only_image("JPEG", ("uint8",), ("grey", "rgb", "cmyk"), alpha=False)
    settings = {} if picture.format == "jpeg" else pillow.metadata(picture)
    xmp, buffer = settings.pop("xmp", b""), io.BytesIO()
    pillow.save(pixels, picture, buffer, "JPEG", quality=QUALITY, subsampling=0, **settings)
    new = _split(buffer.getvalue())
    if picture.format == "jpeg":
        new = picture.source._replace(coded=new.coded)
    elif len(_XMP + xmp) > _LONGEST_BODY:
        picture.extras.append("XMP")
    elif xmp:
        new.metadata.append(struct.pack(">BBH", 0xFF, _APP0 + 1, len(_XMP + xmp) + 2) + _XMP + xmp)
    if _START + b"\xff" in new.trailer:
        picture.warnings.append(
            "its further images, such as a gain map or a second view, are kept but not denoised"
        )
    try:
        metadata = _reindexed(new)
    except struct.error:
        metadata = [segment for segment in new.metadata if not segment.startswith(_INDEX, _HEAD)]
        picture.warnings.append("the index of its images is damaged, and is dropped")
    file.writelines([_START, *metadata, new.coded, new.trailer])


def _reindexed(parts: _Parts) -> list[bytes]:
    """The metadata, with any index of the file's images (CIPA DC-007) true to their new places."""
    segments, at = list(parts.metadata), len(_START)
    first_size = at + sum(map(len, segments)) + len(parts.coded)
    gap = parts.trailer.find(_START + b"\xff")
    for number, segment in enumerate(segments):
        if segment.startswith(_INDEX, _HEAD) and gap >= 0:
            skipped = _HEAD + len(_INDEX)
            second_offset = first_size + gap - (at + skipped)
            segments[number] = segment[:skipped] + _moved(
                segment[skipped:], first_size, second_offset
            )
        at += len(segment)
    return segments


def _moved(index: bytes, first_size: int, second_offset: int) -> bytes:
    """The index is a small TIFF directory, with a size and an offset for each image."""
    order, moved = "<" if index.startswith(b"II") else ">", bytearray(index)
    (directory,) = struct.unpack_from(order + "I", index, 4)
    (count,) = struct.unpack_from(order + "H", index, directory)
    tags = struct.iter_unpack(order + "HHII", index[directory + 2 :][: 12 * count])
    length, start = next((tag[2:] for tag in tags if tag[0] == _INDEX_ENTRIES), (0, 0))
    places = range(start + _ENTRY_BYTES + 8, start + length, _ENTRY_BYTES)
    offsets = {at: struct.unpack_from(order + "I", index, at)[0] for at in places}
    if present := {at: offset for at, offset in offsets.items() if offset}:
        struct.pack_into(order + "I", moved, start + 4, first_size)
        for at, offset in present.items():
            struct.pack_into(order + "I", moved, at, offset + second_offset - min(present.values()))
    return bytes(moved)
