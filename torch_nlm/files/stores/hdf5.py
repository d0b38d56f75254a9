"""HDF5, through h5py. The output is a copy of the file in which the named datasets are replaced."""

import contextlib
import json
import re
import shutil
from collections import ChainMap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..picture import BadFile, Picture, ReadOptions, wrap_errors
from . import arrays
from .conventions import text
from .unfailing import UnfailingFile

with contextlib.suppress(ImportError):
    import hdf5plugin  # noqa: F401  importing it registers its codecs

# Imaris and BigDataViewer keep smaller copies of an image under these names.
_LEVELS = {r"(?<=/ResolutionLevel )0(?=/)": "1", r"(?<=/s\d\d/)0(?=/cells$)": "1"}


def _open(file: Any, mode: str) -> h5py.File:
    """Chunks are read and written whole, so a cache for each dataset would only take memory."""
    return h5py.File(file, mode, locking=False, rdcc_nbytes=0)


def _at(file: h5py.File, name: str) -> Any:
    """Names are bytes to HDF5, and needn't be UTF-8."""
    return file[name.encode(errors="surrogateescape")]


def read(paths: list[Path], options: ReadOptions) -> Picture:
    (path,) = paths
    picture = Picture("hdf5", [], source=path)
    with _open(path, "r") as file:
        datasets, outside = _contents(file)
        names = _chosen(file, datasets, outside, options.datasets)
        for name in names:
            if name in outside or _is_outside(datasets[name], file):
                raise _elsewhere(name)
            _check_readable(name, datasets[name])
        arrays.read(picture, [_source(name, datasets[name]) for name in names], options)
        for stack in picture.stacks:
            stack.holds_labels |= _holds_labels(datasets[stack.source.name])
    if outside:
        picture.warnings.append(f"{outside[0]} refers to other files, which are not copied with it")
    levels = {re.sub(*level, name) for name in names for level in _LEVELS.items()}
    if stale := sorted((levels - set(names)) & datasets.keys()):
        picture.warnings.append(
            f"its smaller levels, such as {stale[0]}, are not rebuilt or denoised"
        )
    return picture


def _links(file: h5py.File) -> dict[str, int]:
    """Return the type of each link, by its name."""
    links: dict[bytes, int] = {}
    file.id.links.visit(lambda name, info: links.__setitem__(name, info.type), info=True)
    return {name.decode(errors="surrogateescape"): links[name] for name in sorted(links)}


def _contents(file: h5py.File) -> tuple[dict[str, h5py.Dataset], list[str]]:
    """Return the datasets by name, and the names of whatever lies in other files."""
    datasets, outside = {}, []
    for name, kind in _links(file).items():
        if kind == h5py.h5l.TYPE_EXTERNAL:
            outside.append(name)
            continue
        try:
            found = _at(file, name)
        except (KeyError, RuntimeError):
            if kind == h5py.h5l.TYPE_HARD:  # a soft link may lead nowhere
                raise
            continue
        if isinstance(found, h5py.Dataset):
            datasets[name] = found
            outside += [name] * _is_outside(found, file)
    return datasets, outside


def _is_outside(dataset: h5py.Dataset, file: h5py.File) -> bool:
    files = {each.file_name for each in dataset.virtual_sources()} if dataset.is_virtual else set()
    return bool(files - {"."} or dataset.external or dataset.file != file)


def _chosen(
    file: h5py.File, datasets: dict[str, Any], outside: list[str], patterns: tuple[str, ...]
) -> list[str]:
    """Return one name for each dataset to denoise. Those that are named through a link to their
    group are added to `datasets`."""
    for name in (pattern.strip("/") for pattern in patterns):
        if any(f"{name}/".startswith(f"{link}/") for link in outside):
            raise _elsewhere(name)
        with contextlib.suppress(KeyError, RuntimeError, ValueError):
            if isinstance(found := _at(file, name), h5py.Dataset):
                datasets[name] = found
    names = arrays.chosen(datasets, patterns)
    # A virtual dataset shows the result of denoising the datasets that it is made of.
    stored = [name for name in names if name in outside or not datasets[name].is_virtual]
    if not stored:
        raise BadFile(f"{names[0]} is a virtual dataset; name the datasets that it is made of")
    return list({datasets[name].id: name for name in stored}.values())


def _elsewhere(name: str) -> BadFile:
    return BadFile(f"the values of {name} lie in other files; denoise those")


def _check_readable(name: str, dataset: h5py.Dataset) -> None:
    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise BadFile(f"{name} needs HDF5's filter {code}: try pip install hdf5plugin")
    if dataset.id.get_storage_size() > dataset.file.id.get_filesize():
        raise BadFile(f"the HDF5 data is damaged: {name} declares more bytes than the file has")


def _source(name: str, dataset: h5py.Dataset) -> arrays.Source:
    written = None if dataset.id.get_storage_size() else np.empty((0, dataset.ndim), int)
    if dataset.chunks and written is None:
        starts: list[tuple[int, ...]] = []
        dataset.id.chunk_iter(lambda chunk: starts.append(chunk.chunk_offset))
        written = np.array(starts) // dataset.chunks
    attributes: Any = dataset.attrs
    # netCDF marks missing data with the array's own fill value if it is given no other.
    if "DIMENSION_LIST" in attributes and dataset.fillvalue and dataset.dtype.itemsize > 1:
        attributes = ChainMap(attributes, {"_FillValue": dataset.fillvalue})
    return arrays.Source(
        name, dataset, attributes, _axis_names(dataset), dataset.fillvalue, written
    )


def _holds_labels(dataset: h5py.Dataset) -> bool:
    is_indexed = text(dataset.attrs.get("IMAGE_SUBCLASS", "")) == "IMAGE_INDEXED"
    return is_indexed or h5py.check_enum_dtype(dataset.dtype) is not None


def _axis_names(dataset: h5py.Dataset) -> list[str]:
    """Read them from ilastik's tags, HDF5's labels, NeXus's attribute or netCDF's dimensions."""
    attributes = dataset.attrs
    with contextlib.suppress(KeyError, TypeError, ValueError):
        return [axis["key"] for axis in json.loads(attributes["axistags"])["axes"]]
    for given in (attributes.get("DIMENSION_LABELS"), attributes.get("axes"), _of_group(dataset)):
        names = [] if given is None else list(map(text, np.ravel(given)))
        if len(names) == 1:
            names = re.split("[:,] ?", names[0]) if re.search("[:,]", names[0]) else list(names[0])
        if any(names):
            return names
    with contextlib.suppress(RuntimeError, KeyError, OSError):  # A scale may have been deleted.
        return [text(axis[0].name).rpartition("/")[2] if len(axis) else "" for axis in dataset.dims]
    return []


def _of_group(dataset: h5py.Dataset) -> Any:
    """NeXus names the axes of a group's signal in an attribute of the group."""
    attributes = dataset.parent.attrs if isinstance(dataset.name, str) else {}
    is_signal = text(attributes.get("signal", "")) == text(dataset.name).rpartition("/")[2]
    return attributes.get("axes") if is_signal else None


def write(picture: Picture, paths: list[Path]) -> None:
    (path,) = paths
    changed = [stack for stack in picture.stacks if stack.result is not stack.values]
    shutil.copyfile(picture.source, path)
    with UnfailingFile(path) as target, _open(target, "r+") as file:
        for stack in changed:
            dataset = _at(file, stack.source.name)
            for box, values in arrays.results(stack, dataset):
                dataset[box] = values
                target.raise_any_fault()
    with wrap_errors("HDF5"), _open(picture.source, "r") as source, _open(path, "r") as draft:
        for old, new in zip(_outline(source), _outline(draft), strict=True):
            if old != new:
                raise BadFile(f"writing it would change {old[0]}")
        for stack in changed:
            dataset = _at(draft, stack.source.name)
            arrays.check_written(
                picture, stack.source.name, dataset, arrays.results(stack, dataset)
            )


def _outline(file: h5py.File) -> Iterator[tuple[Any, ...]]:
    """Yield each link, with the attributes' names and the layout of what it leads to."""
    for name, kind in _links(file).items():
        found = _at(file, name) if kind == h5py.h5l.TYPE_HARD else None
        layout = [getattr(found, each, None) for each in ("shape", "chunks", "compression")]
        yield name, kind, layout, found is not None and list(found.attrs)
