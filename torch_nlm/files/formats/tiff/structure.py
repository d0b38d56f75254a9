"""Accounting for every image in a TIFF file, and for the axes along which they lie."""

import json
import math
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from ... import paging
from ...picture import BadFile
from .segments import DAMAGED

_SUB_DIRECTORIES, _DNG_VERSION, _STK_PLANES = 330, 50706, 33629
_RAW_PHOTOMETRICS = (32803, 34892)
# Tags that list places in the file: of strips, tiles and sub-images, with the first two's sizes.
_LISTS = (273, 279, 324, 325, _SUB_DIRECTORIES)
# Of the files that are an OME data set together with this one. tifffile makes a list of them all.
_MOST_PLANES_ELSEWHERE = 2**20
# The axes that a volume may lie along, by preference: depth, time, and those of no stated meaning.
_DEPTHS = "ZTIQ"


class Plane(NamedTuple):
    """A page, or one of the further planes that follow its values without a directory."""

    page: Any
    number: int = 0


class Series(NamedTuple):
    """Planes of one kind, with the sizes and tifffile's letters of the axes that they lie along."""

    planes: list[Plane]
    shape: tuple[int, ...]
    axes: str

    def depth_axis(self, but: int | None = None) -> int | None:
        return self._first_of(_DEPTHS, but)

    def declared(self, letter: str) -> int | None:
        return self._first_of(letter)

    def time_axis(self) -> int | None:
        return self._first_of(_DEPTHS.removeprefix("Z"))

    def _first_of(self, letters: str, but: int | None = None) -> int | None:
        long = {self.axes[at]: at for at, n in enumerate(self.shape) if n > 1 and at != but}
        return next((long[letter] for letter in letters if letter in long), None)


def open_tiff(file: BinaryIO) -> Any:
    """So that tifffile looks at no other file, and at no page but the first until it is asked."""
    file.seek(0)
    kinds = ("mmstack", "ndtiff", "lsm", "ndpi", "scanimage")
    flags = {f"is_{kind}": False for kind in kinds}
    return tifffile.TiffFile(file, name="picture.tif", _multifile=False, **flags)


def all_pages(tiff: Any, file: BinaryIO) -> list[Any]:
    """Sub-images too. tifffile only logs damage, and goes on with the pages that it found."""
    pages, entries, length = [], 0, paging.size_of(file)
    for page in _with_sub_images(tiff.pages, set(), frozenset()):
        pages.append(page)
        entries += sum(tag.count if tag.code in _LISTS else 1 for tag in page.tags)
        if entries > length:
            raise BadFile(f"{DAMAGED}: its directories list more than the file can hold")
    if not pages or any(paging.read_at(file, tiff.pages.next_page_offset, tiff.tiff.offsetsize)):
        raise BadFile(DAMAGED)
    has_mosaic = len(pages) > 1 and any(page.photometric in _RAW_PHOTOMETRICS for page in pages)
    is_canon_raw = pages[0].offset > 8 and paging.read_at(file, 8, 3) == b"CR\2"
    if has_mosaic or is_canon_raw or _DNG_VERSION in pages[0].tags:
        raise BadFile("it is a camera's raw file; develop it to TIFF or PNG first")
    if pages[0].is_ndpi or pages[0].is_lsm:
        raise BadFile("LSM and NDPI files depart from the TIFF standard; export it as OME-TIFF")
    if any(page.imagedepth > 1 for page in pages):
        raise BadFile("TIFF pages with depth are not supported; save the slices as pages")
    return pages


def _with_sub_images(chain: Any, seen: set[int], above: frozenset[int]) -> Iterator[Any]:
    """Each once: a sub-image may be in the main chain too. `above` are the chain's parents."""
    in_chain = set()
    for page in chain:
        if page.offset in above or (page.offset in in_chain and not above):
            raise BadFile(f"{DAMAGED}: its directories form a loop")
        in_chain.add(page.offset)
        if page.offset in seen:
            continue
        seen.add(page.offset)
        page = page.aspage()
        yield page
        if _SUB_DIRECTORIES in page.tags:
            if len(page.pages) < len(page.subifds):
                raise BadFile(DAMAGED)
            yield from _with_sub_images(page.pages, seen, above | {page.offset})


def find_series(pages: list[Any], file: BinaryIO) -> list[Series]:
    """Those that the file declares, and then one for each kind of page that is left."""
    if pages[0].is_ome:
        _check_ome(pages[0].description, len(pages))
    by_offset = {page.offset: page for page in pages}
    found = []
    # Looking for series changes how tifffile reads pages, so it gets a reader of its own.
    with open_tiff(file) as tiff:
        for level in (level for series in tiff.series for level in series.levels):
            series = _declared(level, by_offset, paging.size_of(file))
            if series is not None:
                found.append(series)
                for plane in series.planes:
                    by_offset.pop(plane.page.offset, None)
    alike: dict[Any, list[Plane]] = {}
    for page in by_offset.values():
        alike.setdefault(_kind(page), []).append(Plane(page))
    found += [Series(planes, (len(planes),), "I") for planes in alike.values()]
    if _planes_promised(pages[0]) > sum(len(series.planes) for series in found):
        raise BadFile(f"{DAMAGED}: it declares more planes than can be read")
    order = {page.offset: place for place, page in enumerate(pages)}
    return sorted(found, key=lambda series: order[series.planes[0].page.offset])


def _check_ome(description: str, pages: int) -> None:
    try:
        elements = list(ElementTree.fromstring(description).iter())
    except ElementTree.ParseError:  # tifffile then ignores it
        return
    declared = 0.0
    for element in elements:
        name, given = element.tag.rpartition("}")[2], element.attrib
        if name == "Pixels":
            declared += abs(math.prod(float(given.get(f"Size{axis}", 1)) for axis in "ZCT"))
        elif name == "TiffData":
            declared += abs(float(given.get("PlaneCount", given.get("NumPlanes", 0))))
        elif name.startswith("ModuloAlong") and "Start" in given:
            span = float(given.get("End", 0)) - float(given["Start"])
            declared += abs(span / float(given.get("Step", 1)))
    if not declared <= 2 * (pages + _MOST_PLANES_ELSEWHERE):  # each plane was counted twice
        raise BadFile(f"{DAMAGED}: its OME metadata declares far more planes than it has")


def _kind(page: Any) -> tuple[Any, ...]:
    return (
        *(page.imagelength, page.imagewidth, page.samplesperpixel, page.dtype, page.bitspersample),
        *(page.photometric, page.extrasamples, page.is_reduced, page.is_mask),
        None if page.colormap is None else page.colormap.tobytes(),
    )


def _declared(level: Any, by_offset: dict[int, Any], length: int) -> Series | None:
    if level.kind in ("generic", "uniform"):
        return None
    pages = [None if page is None else by_offset.get(page.offset) for page in level.pages]
    present = [page for page in pages if page is not None]
    count = level.size // max(level.keyframe.size, 1)
    sizes = np.cumprod(level.shape).tolist()
    if count < 2 or count not in sizes or len({_kind(page) for page in present}) != 1:
        return None
    leading = sizes.index(count) + 1
    shape, axes = tuple(level.shape[:leading]), level.axes[:leading]
    if len(pages) == 1:
        first = present[0]
        if not first.is_final or first.dataoffsets[0] + count * first.nbytes > length:
            return None
        return Series([Plane(first, number) for number in range(count)], shape, axes)
    if len(pages) != count or len({page.offset for page in present}) < len(present):
        return None
    # An OME data set may be spread over files, each with some of its channels or times.
    places = np.nonzero(np.reshape([page is not None for page in pages], shape))
    shape = tuple(len(set(along)) for along in places)
    is_whole = math.prod(shape) == len(present)
    return Series([Plane(page) for page in present], shape, axes) if is_whole else None


def _planes_promised(first: Any) -> int:
    """By the kinds of file that may have one directory for all planes."""
    if _STK_PLANES in first.tags:
        return int(first.tags[_STK_PLANES].count)
    if first.is_imagej:
        return int(first.parent.imagej_metadata.get("images", 1))
    if first.is_shaped and '"truncated"' in first.shaped_description:
        return int(math.prod(json.loads(first.shaped_description)["shape"]) // first.size)
    return 1
