"""Zarr and OME-Zarr, through zarr. All but the chunks that are denoised is copied as it is."""

import fnmatch
import json
import re
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs.numcodecs
import numpy as np
import zarr

from .. import trees
from ..paging import Array
from ..picture import BadFile, Picture, ReadOptions
from ..stack import Stack
from . import ZARR_METADATA, arrays, ome
from .chunks import Box

_CHUNK_KEY = re.compile(r"c?[0-9./]+")
# Blosc's header has the sizes of a chunk before and after compression, which it takes on trust.
_BLOSC_SIZES = struct.Struct("<4xI4xI")


class _Source(NamedTuple):
    """`chunks` has the files of each array, and `pyramids` the levels that are made from each."""

    path: Path
    files: list[Path]
    chunks: dict[str, list[Path]]
    pyramids: dict[str, list[ome.Pyramid]]


def read(paths: list[Path], options: ReadOptions) -> Picture:
    (path,) = paths
    if not path.is_dir():
        raise BadFile("a Zarr store must be a folder; unpack it first")
    files = trees.files_in(path)
    found, groups, unreadable = _nodes(path, files)
    for name, error in unreadable.items():
        if not name or any(fnmatch.fnmatch(name, each.strip("/")) for each in options.datasets):
            raise error
    images = ome.images(groups, found, unreadable)
    names = _chosen(found, images, options.datasets)
    source = _Source(path, files, _chunks(files, found), {})
    picture = Picture("zarr", [], source=source)

    def checked(name: str) -> Any:
        _check_codecs(found[name], [path / file for file in source.chunks[name]])
        options.check_size(arrays.values_in_chunk(found[name]))
        return found[name]

    sources = [
        _source(name, checked(name), source.chunks[name], images.get(name)) for name in names
    ]
    arrays.read(picture, sources, options)
    for stack in picture.stacks:
        name = stack.source.name
        stack.holds_labels |= ome.is_label(name, groups)
        if name in images and name not in source.pyramids:
            source.pyramids[name] = [
                ome.pyramid_of(levels, found[name], checked(levels[0].name), stack)
                for levels in images[name].pyramids
            ]
    return picture


def _nodes(
    path: Path, files: list[Path]
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Exception]]:
    """Return the arrays, the groups' attributes, and why zarr can't open the rest, by name."""
    found, groups, unreadable = {}, {}, dict[str, Exception]()
    imagecodecs.numcodecs.register_codecs(verbose=False)
    for folder in sorted({file.parent for file in files if file.name in ZARR_METADATA}):
        try:
            node = _open(path / folder, "r")
        except Exception as error:  # It may well be an array that only has to be copied.
            unreadable[_name(folder)] = _why_unreadable(path / folder, error)
            continue
        if isinstance(node, zarr.Array):
            found[_name(folder)] = node
        else:
            groups[_name(folder)] = node.attrs.asdict()
    return found, groups, unreadable


def _why_unreadable(folder: Path, error: Exception) -> Exception:
    """Metadata that is valid JSON is taken to be sound."""
    try:
        for file in filter(Path.is_file, (folder / name for name in ZARR_METADATA)):
            json.loads(file.read_bytes())
    except ValueError:
        return BadFile(f"the Zarr data is truncated or damaged: see {file.name} in {folder.name}")
    return BadFile(
        f"zarr can't open {folder.name}, or lacks a codec or type that it needs: {error}"
    )


def _chosen(found: dict[str, Any], images: dict[str, ome.Image], patterns: Any) -> list[str]:
    """Return the names of the arrays to denoise. Levels that are rebuilt are not among them."""
    if "" in found:
        if not arrays.is_image(found[""]):
            raise arrays.no_picture(found[""])
        return [""]
    is_named = any(arrays.matching(found, pattern) for pattern in patterns)
    names = list(images) if images and not is_named else arrays.chosen(found, patterns)
    pyramids = (levels for name in names if name in images for levels in images[name].pyramids)
    rebuilt = {level.name for levels in pyramids for level in levels}
    return [name for name in names if name not in rebuilt]


def _source(name: str, array: Any, files: list[Path], image: ome.Image | None) -> arrays.Source:
    attributes = array.attrs.asdict()
    axes = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
    axes = image.axes if image else axes if isinstance(axes, (list, tuple)) else ()
    # In format 2, xarray and GDAL take the array's own fill value for the mark of missing data.
    if "_ARRAY_DIMENSIONS" in attributes and image is None and array.metadata.zarr_format == 2:
        attributes.setdefault("_FillValue", array.metadata.fill_value)
    keys = (re.findall("[0-9]+", file.relative_to(name).as_posix()) for file in files)
    written = np.array([key for key in keys if len(key) == array.ndim], int)
    return arrays.Source(
        name, array, attributes, axes, array.fill_value, written.reshape(-1, array.ndim)
    )


def _name(folder: Path) -> str:
    return "/".join(folder.parts)


def _open(folder: Path, mode: Any) -> Any:
    return zarr.open(zarr.storage.LocalStore(folder, read_only=mode == "r"), mode=mode)


def _chunks(files: list[Path], found: dict[str, Any]) -> dict[str, list[Path]]:
    chunks: dict[str, list[Path]] = {name: [] for name in found}
    for file in files:
        array = next((folder for folder in file.parents if _name(folder) in found), None)
        if array is not None and _CHUNK_KEY.fullmatch(file.relative_to(array).as_posix()):
            chunks[_name(array)].append(file)
    return chunks


def _check_codecs(array: Any, chunks: list[Path]) -> None:
    is_blosc = array.compressors and "blosc" in type(array.compressors[-1]).__name__.lower()
    if not is_blosc or array.shards:
        return
    most = 2 * arrays.values_in_chunk(array) * max(array.dtype.itemsize, 8)  # filters may widen it
    for chunk in chunks:
        with chunk.open("rb") as file:
            header = file.read(_BLOSC_SIZES.size).ljust(_BLOSC_SIZES.size, b"\xff")
        plain, packed = _BLOSC_SIZES.unpack(header)
        if packed > chunk.stat().st_size or plain > most:
            raise BadFile(f"the Zarr data is truncated or damaged: see its chunk {chunk}")


def write(picture: Picture, paths: list[Path]) -> None:
    (path,), source = paths, picture.source
    changed: dict[str, list[Stack]] = {}
    for stack in picture.stacks:
        if stack.result is not stack.values:
            changed.setdefault(stack.source.name, []).append(stack)
    # A part of an array may have been left as it is, as one that holds labels is.
    partly = {stack.source.name for stack in picture.stacks if stack.result is stack.values}
    replaced = {file for name in changed.keys() - partly for file in source.chunks[name]}
    trees.copy(source.path, path, [file for file in source.files if file not in replaced])
    for name, stacks in changed.items():
        array = _open(path / name, "r+")
        for stack in stacks:
            _write_and_check(picture, name, array, arrays.results(stack, array))
        for pyramid in source.pyramids.get(name, ()):
            larger, boxes = array, [stack.source.box for stack in stacks]
            for level in pyramid.levels:
                smaller = _open(path / level.name, "r+")
                boxes = [ome.box_in(smaller, larger, box) for box in boxes]
                pieces = ome.reduced(larger, smaller, level, pyramid.averages, boxes)
                _write_and_check(picture, level.name, smaller, pieces)
                larger = smaller
            how = "averaging" if pyramid.averages else "subsampling"
            picture.changes.append(f"{', '.join(e.name for e in pyramid.levels)}: rebuilt by {how}")


def _write_and_check(
    picture: Picture, name: str, array: Any, pieces: Iterable[tuple[Box, Array]]
) -> None:
    for box, values in pieces:
        array[box] = values
        arrays.check_written(picture, name, array, [(box, values)])
