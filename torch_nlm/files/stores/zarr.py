"""Zarr and OME-Zarr, through zarr. All but the chunks that are denoised is copied as it is."""

import re
import struct
from pathlib import Path
from typing import Any, NamedTuple

import zarr

from .. import trees
from ..picture import BadFile, Picture, ReadOptions
from . import ZARR_METADATA, arrays, ome

_CHUNK_KEY = re.compile(r"c?[0-9./]+")
# Blosc's header has the sizes of a chunk before and after compression, which it takes on trust.
_BLOSC_SIZES = struct.Struct("<4xI4xI")


class _Source(NamedTuple):
    """`chunks` has the files of each array, and `pyramids` each image whose levels are rebuilt."""

    path: Path
    files: list[Path]
    chunks: dict[str, list[Path]]
    pyramids: dict[str, ome.Pyramid]
    scratch: Path


def read(paths: list[Path], options: ReadOptions) -> Picture:
    (path,) = paths
    if not path.is_dir():
        raise BadFile("a Zarr store must be a folder; unpack it first")
    files = trees.files_in(path)
    folders = sorted({file.parent for file in files if file.name in ZARR_METADATA})
    nodes = {_name(folder): _open(path / folder, "r") for folder in folders}
    found = {name: node for name, node in nodes.items() if isinstance(node, zarr.Array)}
    groups = {name: node.attrs.asdict() for name, node in nodes.items() if name not in found}
    images = ome.images(groups, found)
    if "" in found:
        if not arrays.is_image(found[""]):
            raise arrays.no_picture(found[""])
        names = [""]
    elif images and not any(arrays.matching(found, pattern) for pattern in options.datasets):
        names = list(images)
    else:
        names = arrays.chosen(found, options.datasets)
    rebuilt = {level for name in names if name in images for level in images[name].levels}
    source = _Source(path, files, _chunks(files, found), {}, options.scratch)
    picture = Picture("zarr", [], source=source)
    for name in (name for name in names if name not in rebuilt):
        array, image = found[name], images.get(name)
        _check_codecs(array, [path / file for file in source.chunks[name]])
        axes = image.axes if image else _axis_names(array)
        stack = arrays.add_stack(picture, name, array, axes, array.fill_value, options)
        stack.holds_labels |= ome.is_label(name, groups)
        if image and image.levels:
            second = found[image.levels[0]]
            _check_codecs(second, [path / file for file in source.chunks[image.levels[0]]])
            options.admit(arrays.values_in_chunk(second))
            source.pyramids[name] = ome.pyramid_of(image, stack, second)
    return picture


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


def _axis_names(array: Any) -> Any:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return names if isinstance(names, (list, tuple)) else ()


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
    changed = [stack for stack in picture.stacks if stack.result is not stack.values]
    pyramids = [source.pyramids.get(stack.source) for stack in changed]
    names = [stack.source for stack in changed]
    names += [level for pyramid in filter(None, pyramids) for level in pyramid.levels]
    replaced = {file for name in names for file in source.chunks[name]}
    trees.copy(source.path, path, [file for file in source.files if file not in replaced])
    for stack, pyramid in zip(changed, pyramids, strict=True):
        values = stack.result
        arrays.write(_open(path / stack.source, "r+"), values)
        for name in pyramid.levels if pyramid else ():
            level = _open(path / name, "r+")
            values = ome.reduced(values, level.shape, pyramid.averages, source.scratch)
            arrays.write(level, values)
        if pyramid:
            how = "averaging" if pyramid.averages else "subsampling"
            picture.changes.append(f"{', '.join(pyramid.levels)}: rebuilt by {how}")
