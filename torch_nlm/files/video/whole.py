"""Telling a truncated video from a short one. FFmpeg reads what there is, and says nothing."""

from collections.abc import Callable
from typing import BinaryIO

from .. import paging
from ..picture import BadFile

_MATROSKA, _SEGMENT = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"
_PACKET_SIZES = (188, 192, 204)
# Real files have a few parts, or one for each second or so.
_MOST_PARTS = 2**20


def check(file: BinaryIO, container: str) -> None:
    """Check the sizes that the container's outermost parts declare, and keep the file's place."""
    place = file.tell()
    _check_parts(file, container)
    file.seek(place)


def _check_parts(file: BinaryIO, container: str) -> None:
    length = paging.size_of(file)
    if container == "mpegts" and all(length % size for size in _PACKET_SIZES):
        raise BadFile("it is truncated: its last packet is incomplete")
    part_at = _PARTS.get(container)
    place = 0
    for _ in range(_MOST_PARTS if part_at else 0):
        assert part_at is not None
        size = part_at(paging.read_at(file, place, 16))
        if not size:
            return
        place += size
        if place > length:
            raise BadFile(f"it is truncated: at least {place - length:,} bytes are missing")


# Each takes the start of a part, and gives its whole size: zero if that isn't declared, or if
# what follows is no part.


def _box(start: bytes) -> int:
    if len(start) < 8 or not start[4:8].isalnum():
        return 0
    size = int.from_bytes(start[:4], "big")
    return int.from_bytes(start[8:16], "big") if size == 1 else size


def _element(start: bytes) -> int:
    if len(start) < 5 or start[:4] not in (_MATROSKA, _SEGMENT):
        return 0
    width = 9 - start[4].bit_length()
    unknown = (1 << 7 * width) - 1
    size = int.from_bytes(start[4 : 4 + width], "big") & unknown
    return 0 if size == unknown else 4 + width + size


def _chunk(start: bytes) -> int:
    size = int.from_bytes(start[4:8], "little")
    return 8 + size if start[:4] == b"RIFF" and size != 0xFFFFFFFF else 0


_PARTS: dict[str, Callable[[bytes], int]] = {"mov": _box, "matroska": _element, "avi": _chunk}
