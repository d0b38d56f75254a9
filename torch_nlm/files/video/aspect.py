"""Writing the pixels' aspect ratio into Matroska, AVI and Y4M.

Their muxers take it from a field of FFmpeg's stream that PyAV can't set.
"""

import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, BinaryIO

from .. import paging

_SEGMENT, _TRACKS, _TRACK_ENTRY, _VIDEO = map(bytes.fromhex, ("18538067", "1654ae6b", "ae", "e0"))
# Each pair has the element for the width, and then that for the height.
_DISPLAY, *_CROPS = [(b"T\xb0", b"T\xba"), (b"T\xcc", b"T\xbb"), (b"T\xdd", b"T\xaa")]
_DISPLAY_UNIT = b"T\xb2"
_TRACK_UID, _CRC, _VOID = map(bytes.fromhex, ("73c5", "bf", "ec"))
_HEADER_BYTES, _MOST_ABSORBED, _FINEST_IN_AVI = 2**20, 5, 2**12


def in_y4m_header(data: bytes, ratio: Fraction) -> bytes:
    return data.replace(b" A0:0", b" A%d:%d" % ratio.as_integer_ratio(), 1)


def _set_in_matroska(file: BinaryIO, width: int, height: int, ratio: Fraction) -> None:
    """Give the first video track a display size, without moving anything after its entry.

    FFmpeg writes the entry's size and its UID in eight bytes each, which leaves room.
    """
    head = paging.read_at(file, 0, _HEADER_BYTES)
    segment = next(start for name, _, start, _ in _elements(head) if name == _SEGMENT)
    _, _, start, end = next(each for each in _elements(head, segment) if each[0] == _TRACKS)
    tracks = bytearray(paging.read_at(file, start, end - start))
    first, last, parts = next(
        (first, last, parts)
        for name, first, body, last in _elements(tracks)
        if name == _TRACK_ENTRY and _VIDEO in (parts := _children(tracks[body:last]))
    )
    video = {k: v for k, v in _children(parts[_VIDEO]).items() if k != _DISPLAY_UNIT}
    # The display size is that of one view of a stereo pair, after any cropping.
    across, down = (
        _number(video, shown) or whole - _number(video, before) - _number(video, after)
        for shown, whole, before, after in zip(_DISPLAY, (width, height), *_CROPS, strict=True)
    )
    across *= ratio
    size = (across.numerator, down * across.denominator)
    video |= dict(zip(_DISPLAY, map(_unsigned, size), strict=True))
    parts |= {_VIDEO: _joined(video), _TRACK_UID: parts[_TRACK_UID].lstrip(b"\0")}
    content = _joined({name: part for name, part in parts.items() if name != _VOID})
    spare = last - first - len(_TRACK_ENTRY + _size(len(content)) + content)
    if spare < 0:
        return  # Reading the draft back then reports the loss.
    if spare > _MOST_ABSORBED:  # An empty element fills what a longer size field can't.
        content += _VOID + _size(spare - 4, 2) + bytes(spare - 4)
    width = last - first - len(_TRACK_ENTRY + content)
    tracks[first:last] = _TRACK_ENTRY + _size(len(content), width) + content
    if tracks.startswith(_CRC):
        tracks[2:6] = zlib.crc32(tracks[6:]).to_bytes(4, "little")
    file.seek(start)
    file.write(tracks)


def _elements(data: bytes | bytearray, place: int = 0) -> Iterator[tuple[bytes, int, int, int]]:
    """Yield each EBML element's ID, its start, and the start and the end of its content."""
    while place < len(data):
        size_at = place + 9 - data[place].bit_length()
        width = 9 - data[size_at].bit_length()
        size = int.from_bytes(data[size_at : size_at + width], "big") - (1 << 7 * width)
        yield bytes(data[place:size_at]), place, size_at + width, size_at + width + size
        place = size_at + width + size


def _children(data: bytes | bytearray) -> dict[bytes, bytes]:
    return {name: bytes(data[start:end]) for name, _, start, end in _elements(data)}


def _joined(children: dict[bytes, bytes]) -> bytes:
    return b"".join(name + _size(len(content)) + content for name, content in children.items())


def _size(value: int, width: int = 0) -> bytes:
    width = width or -(-(value + 1).bit_length() // 7)
    return (value | 1 << 7 * width).to_bytes(width, "big")


def _number(children: dict[bytes, bytes], name: bytes) -> Any:
    return int.from_bytes(children.get(name, b""), "big")


def _unsigned(value: int) -> bytes:
    return value.to_bytes(-(-value.bit_length() // 8), "big")


def _set_in_avi(file: BinaryIO, width: int, height: int, ratio: Fraction) -> None:
    """Add OpenDML's video properties to the first video stream's list.

    The padding that FFmpeg leaves before the frames shrinks by as much, so no frame moves.
    """
    head = bytearray(paging.read_at(file, 0, _HEADER_BYTES))
    shape = (ratio * width / height).limit_denominator(_FINEST_IN_AVI)
    frame = (0, 0, 0, width, height, shape.numerator << 16 | shape.denominator, width, height, 1)
    properties = struct.pack(
        "<4s18I", b"vprp", 68, *frame, height, width, height, width, 0, 0, 0, 0
    )
    streams, own = head.index(b"hdrl") - 8, head.index(b"strlstrh8\0\0\0vids") - 8
    padding = _chunk_end(head, streams)
    while head[padding : padding + 4] != b"JUNK":
        padding = _chunk_end(head, padding)
    end, frames = _chunk_end(head, own), _chunk_end(head, padding)
    for chunk, sign in ((streams, 1), (own, 1), (padding, -1)):
        size = _chunk_end(head, chunk) - chunk - 8
        struct.pack_into("<I", head, chunk + 4, size + sign * len(properties))
    file.seek(0)
    file.write(head[:end] + properties + head[end : frames - len(properties)])


def _chunk_end(data: bytearray, start: int) -> int:
    return start + 8 + struct.unpack_from("<I", data, start + 4)[0]


EDITORS = {"matroska": _set_in_matroska, "webm": _set_in_matroska, "avi": _set_in_avi}
