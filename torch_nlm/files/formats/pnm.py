"""PBM, PGM and PPM. Pillow would rescale their values, cut colour to 8 bits, and read only the
first image of several."""

import math
import re
from typing import BinaryIO

import numpy as np

from .. import paging
from ..paging import Array
from ..picture import BadFile, Picture, ReadOptions, check_length
from ..stack import Stack

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_COMMENT = re.compile(rb"#[^\r\n]*")
_NUMBER = rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)"
_HEADER = re.compile(rb"P(?:([14])%s|([2356])%s)(?:#[^\r\n]*)?\s" % (_NUMBER * 2, _NUMBER * 3))
_LONGEST_HEADER = 2**20
_BITMAP, _COLOUR, _FIRST_BINARY = (1, 4), (3, 6), 4
_VALUES_IN_LINE = 11  # lines may have 70 characters


def read(file: BinaryIO, options: ReadOptions) -> Picture:
    picture, pixels = Picture("pnm", []), 0
    at = len(_BYTE_ORDER_MARK) * (file.read(len(_BYTE_ORDER_MARK)) == _BYTE_ORDER_MARK)
    while (start := paging.read_at(file, at, _LONGEST_HEADER)).strip():
        gap = len(start) - len(start.lstrip())
        if not (header := _HEADER.match(start, gap)):
            raise BadFile(f"the PNM data is truncated or damaged: no header at byte {at + gap}")
        kind, width, height, white, *_ = (*(int(n) for n in header.groups() if n), 1)
        if not (width and height and 0 < white < 2**16):
            raise BadFile(f"the PNM header declares {width}x{height} values of up to {white}")
        pixels += width * height
        options.check_size(pixels)
        shape = (height, width, 3 if kind in _COLOUR else 1)
        read_values = _binary if kind >= _FIRST_BINARY else _plain
        values, at = read_values(file, at + header.end(), kind, shape, white)
        comments = _COMMENT.findall(header[0])
        picture.stacks.append(_stack(values, kind, white, comments))
        picture.extras += ["comment"] * bool(comments)
    return picture


def _type(white: int) -> np.dtype[np.unsignedinteger]:
    return np.dtype(">u2" if white > 255 else "u1")


def _binary(
    file: BinaryIO, at: int, kind: int, shape: tuple[int, ...], white: int
) -> tuple[Array, int]:
    """The values, and where they end."""
    stored = (shape[0], -(-shape[1] // 8), 1) if kind in _BITMAP else shape
    check_length(paging.size_of(file), at, stored, _type(white))
    values = paging.load(paging.view(file, at, stored, _type(white)))
    end = at + values.nbytes
    return np.unpackbits(values, 1, shape[1]) if kind in _BITMAP else values, end


def _plain(
    file: BinaryIO, at: int, kind: int, shape: tuple[int, ...], white: int
) -> tuple[Array, int]:
    """A file of text holds just one image."""
    text = _COMMENT.sub(b"", paging.read_at(file, at))
    if stray := re.search(rb"[^\d\s]\S{0,15}", text):
        raise BadFile(f"expected whole numbers in the PNM data, got {stray[0].decode('latin-1')!r}")
    words = re.findall(rb"\d", text) if kind in _BITMAP else text.split()
    if len(words) != math.prod(shape):
        counts = f"{len(words):,} values, not {math.prod(shape):,}"
        raise BadFile(f"the PNM data is truncated or damaged: it has {counts}")
    return np.array(words).astype(np.int64).reshape(shape), paging.size_of(file)


def _stack(values: Array, kind: int, white: int, comments: list[bytes]) -> Stack:
    if values.max() > white:
        raise BadFile(f"the PNM data has a value of {values.max()}, over its maximum of {white}")
    if kind in _BITMAP:  # in which one is black
        values, white, kind = 255 * (1 - values), 255, kind + 1
    stack = Stack.from_pixels(values.astype(_type(white).newbyteorder("=")), has_alpha=False)
    stack.white, stack.source = white, (kind, comments)
    return stack


def write(picture: Picture, file: BinaryIO) -> None:
    if picture.format == "pnm":
        for stack in picture.stacks:
            kind, comments = stack.source
            _write_image(file, paging.load(stack.result), kind, stack.white or 1, comments)
        return
    pixels = picture.only_image("PNM", ("uint8", "uint16"), ("grey", "rgb"), alpha=False)
    _write_image(file, pixels, 6 if pixels.ndim == 3 else 5, np.iinfo(pixels.dtype).max, [])


def _write_image(
    file: BinaryIO, pixels: Array, kind: int, white: int, comments: list[bytes]
) -> None:
    height, width = pixels.shape[:2]
    file.write(b"\n".join([b"P%d" % kind, *comments, b"%d %d\n%d\n" % (width, height, white)]))
    if kind >= _FIRST_BINARY:
        file.write(pixels.astype(_type(white)).tobytes())
        return
    words = [b"%d" % value for value in pixels.flat]
    for first in range(0, len(words), _VALUES_IN_LINE):
        file.write(b" ".join(words[first : first + _VALUES_IN_LINE]) + b"\n")
