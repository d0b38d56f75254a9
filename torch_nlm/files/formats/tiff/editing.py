"""Putting new pixels into a copy of a TIFF file.

All else stays where it is, so tags that we don't know, and any offsets in them, remain true.
"""

import shutil
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from tifffile import TIFF

from ... import paging
from ...paging import Array
from ...picture import BadFile, Picture, is_shortage
from ...stack import Stack
from . import decoding, segments, structure
from .decoding import RGB, becomes_rgb, packed_bits
from .segments import UNCOMPRESSED
from .structure import Plane

_BITS, _COMPRESSION, _PHOTOMETRIC, _FILL_ORDER, _SAMPLES, _PREDICTOR = 258, 259, 262, 266, 277, 317
_SAMPLE_FORMAT, _COMPLEX_INTEGER, _COMPLEX_FLOAT = 339, 5, 6
_STRIP_TAGS, _TILE_TAGS = (273, 279), (324, 325)
# What describes the old coding only: a lossy codec's tables, other colours, another depth.
_CODEC_TAGS = (347, *range(512, 522), 50674)
_COLOUR_TAGS, _RANGE_TAGS = (320, 529, 530, 531, 532), (280, 281)
DEFLATE = 8
_LOSSLESS = {UNCOMPRESSED, 5, DEFLATE, 32773, 32946, 34925, 50000}
_TYPES = {"H": 3, "I": 4, "Q": 16}

# For each tag that changes: a letter of `_TYPES` and the values, or None to remove it.
_Changes = dict[int, tuple[str, list[int]] | None]


def write(picture: Picture, file: BinaryIO) -> None:
    source, pages = picture.source
    source.seek(0)
    shutil.copyfileobj(source, file)
    changed = [stack for stack in picture.stacks if stack.result is not stack.values]
    if any(stack.source[0].page.bitspersample == 1 for stack in changed):
        picture.warnings.append("its pages of one bit are left unchanged")
        changed = [stack for stack in changed if stack.source[0].page.bitspersample != 1]
    if any(any(stack.nodata) and decoding.stretch(stack.source[0].page) != 1 for stack in changed):
        raise BadFile("a depth under 8 bits can't be denoised without losing its nodata value")
    editor = _Editor(file, pages, {plane.page.offset for s in changed for plane in s.source})
    for plane, pixels in _planes(changed):
        editor.replace(plane, pixels)
    _check(file, len(pages), changed)


def _planes(stacks: list[Stack]) -> Iterator[tuple[Plane, Array]]:
    """Each with its result."""
    for stack in stacks:
        results = stack.result.reshape(-1, *stack.result.shape[-3:])
        yield from zip(stack.source, map(paging.load, results), strict=True)


def _check(file: BinaryIO, count: int, changed: list[Stack]) -> None:
    """By reading it back. Where the parts of a file overlap, an edit of one can spoil another."""
    spoilt = "its TIFF structure is too irregular to take the result; --format npy avoids that"
    try:
        with np.errstate(all="ignore"), structure.open_tiff(file) as tiff:
            pages = structure.all_pages(tiff, file)
            segments.check_whole(pages, paging.size_of(file))
            structure.find_series(pages, file)
            by_offset = {page.offset: page for page in pages}
            is_right = len(pages) == count and all(
                _holds(plane._replace(page=by_offset[plane.page.offset]), file, pixels)
                for plane, pixels in _planes(changed)
            )
    except Exception as error:  # each codec has errors of its own
        if is_shortage(error):
            raise
        is_right = False
    if not is_right:
        raise BadFile(spoilt)


def _holds(plane: Plane, file: BinaryIO, pixels: Array) -> bool:
    if plane.page.size != pixels.size:
        return False
    is_written = segments.written(plane.page)
    stored = decoding.read(plane, file)
    is_same = (stored == pixels) | ((stored != stored) & (pixels != pixels)) | ~is_written
    return bool(is_same.all())


class _Editor:
    """Writes new segments into the room that the old ones leave, or else at the file's end."""

    def __init__(self, file: BinaryIO, pages: list[Any], to_change: set[int]) -> None:
        self.file, self.form = file, pages[0].parent.tiff
        self.boundaries = segments.boundaries(pages, paging.size_of(file))
        kept = [page for page in pages if page.offset not in to_change]
        self.taken = {0, *(start for page in kept for start in page.dataoffsets)}

    def replace(self, plane: Plane, pixels: Array) -> None:
        page = plane.page
        changes = _coding_changes(page, pixels)
        segments = list(_segments(page, pixels))
        if plane.number:
            if changes:
                raise BadFile("a stack of this kind needs a directory for each page")
            self._write_at(page.dataoffsets[0] + plane.number * page.nbytes, b"".join(segments))
            return
        offsets, counts = self._place(segments, self._vacate(page)), list(map(len, segments))
        if (offsets, counts) != (list(page.dataoffsets), list(page.databytecounts)):
            letter = "Q" if self.form.is_bigtiff else "I"
            offsets_tag, counts_tag = _TILE_TAGS if page.is_tiled else _STRIP_TAGS
            changes |= {offsets_tag: (letter, offsets), counts_tag: (letter, counts)}
        if changes:
            self._edit_directory(page.offset, changes)

    def _vacate(self, page: Any) -> list[list[int]]:
        """Erase a page's segments, and give the start and end of each stretch that they filled."""
        stretches: list[list[int]] = []
        for start, count in sorted(zip(page.dataoffsets, page.databytecounts, strict=False)):
            if start in self.taken or not count:
                continue
            self.taken.add(start)
            end = start + min(count, segments.room_at(start, self.boundaries))
            if page.compression == UNCOMPRESSED:
                end = min(end, start + page.dtype.itemsize * int(np.prod(page.chunks)))
            self._write_at(start, bytes(end - start))
            if stretches and stretches[-1][1] == start:
                stretches[-1][1] = end
            else:
                stretches.append([start, end])
        return stretches

    def _place(self, segments: list[bytes], room: list[list[int]]) -> list[int]:
        offsets, room = [], room[::-1]
        for segment in segments:
            if not segment:
                offsets.append(0)
                continue
            while room and room[-1][1] - room[-1][0] < len(segment):
                room.pop()
            if room:
                offsets.append(room[-1][0])
                self._write_at(room[-1][0], segment)
                room[-1][0] += len(segment)
            else:
                offsets.append(self._append(segment))
        return offsets

    def _edit_directory(self, offset: int, changes: _Changes) -> None:
        form, order = self.form, self.form.byteorder
        (count,) = struct.unpack(
            form.tagnoformat, paging.read_at(self.file, offset, form.tagnosize)
        )
        stored = [self.file.read(form.tagsize) for _ in range(count)]
        link = self.file.read(form.offsetsize)
        coded = [(struct.unpack_from(order + "H", entry)[0], entry) for entry in stored]
        entries = [(code, entry) for code, entry in coded if code not in changes]
        entries += [(code, self._entry(code, *new)) for code, new in changes.items() if new]
        if len(entries) > count:
            raise BadFile("its TIFF directory lacks tags that the standard requires")
        entries.sort(key=lambda pair: pair[0])
        head = struct.pack(form.tagnoformat, len(entries))
        self._write_at(offset, b"".join([head, *(entry for _, entry in entries), link]))

    def _entry(self, code: int, letter: str, values: list[int]) -> bytes:
        form = self.form
        body = struct.pack(f"{form.byteorder}{len(values)}{letter}", *values)
        if len(body) > form.offsetsize:
            body = struct.pack(form.offsetformat, self._append(body))
        head = struct.pack(form.tagformat1, code, _TYPES[letter])
        return head + struct.pack(form.tagformat2, len(values), body)

    def _append(self, content: bytes) -> int:
        end = paging.size_of(self.file)
        start = end + end % 2
        if not self.form.is_bigtiff and start + len(content) >= 2**32:
            raise BadFile("the result is over the 4 GB that this file can hold; save it as BigTIFF")
        self._write_at(start, content)
        return start

    def _write_at(self, offset: int, content: bytes) -> None:
        self.file.seek(offset)
        self.file.write(content)


def _coding(page: Any) -> tuple[int, int]:
    """The compression and the predictor to write with."""
    if page.compression not in _LOSSLESS:
        return DEFLATE, 1
    is_predictable = page.bitspersample == 8 * page.dtype.itemsize and not becomes_rgb(page)
    return int(page.compression), int(page.predictor) if is_predictable else 1


def _coding_changes(page: Any, pixels: Array) -> _Changes:
    changes: _Changes = {}
    removed: list[int] = []
    samples, bits = pixels.shape[-1], packed_bits(page) or 8 * pixels.itemsize
    compression, predictor = _coding(page)
    if compression != page.compression:
        changes[_COMPRESSION] = ("H", [compression])
        removed += _CODEC_TAGS
    if becomes_rgb(page):
        changes |= {_PHOTOMETRIC: ("H", [RGB]), _SAMPLES: ("H", [samples])}
        removed += _COLOUR_TAGS
    if (bits, samples) != (page.bitspersample, page.samplesperpixel):
        changes[_BITS] = ("H", [bits] * samples)
        removed += _RANGE_TAGS
    if page.sampleformat == _COMPLEX_INTEGER:
        changes[_SAMPLE_FORMAT] = ("H", [_COMPLEX_FLOAT] * samples)
    if predictor != page.predictor:
        removed.append(_PREDICTOR)
    if page.fillorder != 1:
        removed.append(_FILL_ORDER)
    return changes | dict.fromkeys(removed)


def _segments(page: Any, pixels: Array) -> Iterator[bytes]:
    """The page's strips or tiles, coded. Those that were never written are empty."""
    pixels = pixels.astype(pixels.dtype.newbyteorder(page.parent.byteorder), copy=False)
    (rows, columns), (compression, predictor) = segments.segment_size(page), _coding(page)
    for region, start in zip(segments.regions(page), page.dataoffsets, strict=False):
        if not start:
            yield b""
            continue
        part = pixels[region]
        if page.is_tiled:
            part = np.pad(part, ((0, rows - len(part)), (0, columns - part.shape[1]), (0, 0)))
        part = np.ascontiguousarray(part)
        if predictor != 1:
            part = TIFF.PREDICTORS[predictor](part, axis=-2)
        yield bytes(TIFF.COMPRESSORS[compression](_row_bytes(part, packed_bits(page))))


def _row_bytes(part: Array, bits: int | None) -> Array:
    if bits is None:
        return part.reshape(len(part), -1).view(np.uint8)
    big_endian = part.astype(part.dtype.newbyteorder(">"))[..., None].view(np.uint8)
    return np.packbits(np.unpackbits(big_endian, -1)[..., -bits:].reshape(len(part), -1), -1)
