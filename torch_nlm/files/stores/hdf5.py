"""HDF5, through h5py. The output is a copy of the file in which the named datasets are replaced."""

import contextlib
import json
import shutil
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..picture import BadFile, Picture, ReadOptions, blaming
from . import arrays

with contextlib.suppress(ImportError):
    import hdf5plugin  # noqa: F401  importing it registers its codecs


def read(paths: list[Path], options: ReadOptions) -> Picture:
    (path,) = paths
    picture = Picture("hdf5", [], source=path)
    with h5py.File(path, "r", locking=False) as file:
        datasets, outside = _contents(file)
        for pattern in options.datasets:
            if pattern.strip("/") in outside:
                raise _elsewhere(pattern)
        names = arrays.chosen(datasets, options.datasets)
        # Several links may lead to one.
        for name in {datasets[name].id: name for name in names}.values():
            dataset = datasets[name]
            if name in outside:
                raise _elsewhere(name)
            _check_readable(name, dataset)
            fill = dataset.fillvalue
            stack = arrays.add_stack(picture, name, dataset, _axis_names(dataset), fill, options)
            stack.holds_labels |= h5py.check_enum_dtype(dataset.dtype) is not None
    if outside:
        picture.warnings.append(f"{outside[0]} refers to other files, which are not copied with it")
    return picture


def _contents(file: h5py.File) -> tuple[dict[str, h5py.Dataset], list[str]]:
    """The datasets by name, and the names of whatever lies in other files."""
    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    outside = [name for name, link in links.items() if isinstance(link, h5py.ExternalLink)]
    datasets = {}
    for name in sorted(links.keys() - outside):
        try:
            found = file[name]
        except (KeyError, RuntimeError):
            if isinstance(links[name], h5py.HardLink):  # a soft link may lead nowhere
                raise
            continue
        if isinstance(found, h5py.Dataset):
            datasets[name] = found
            if found.is_virtual or found.external or found.file != file:
                outside.append(name)
    return datasets, outside


def _elsewhere(name: str) -> BadFile:
    return BadFile(f"the values of {name} lie in other files; denoise those")


def _check_readable(name: str, dataset: h5py.Dataset) -> None:
    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise BadFile(f"{name} needs HDF5's filter {code}: try pip install hdf5plugin")
    stored = dataset.id.get_storage_size()
    if not stored:
        raise BadFile(f"the values of {name} were never written")
    if stored > dataset.file.id.get_filesize():
        raise BadFile(f"the HDF5 data is damaged: {name} declares more bytes than the file has")


def _axis_names(dataset: h5py.Dataset) -> list[object]:
    """As HDF5's own labels, ilastik's tags or a plain attribute give them."""
    attributes = dataset.attrs
    with contextlib.suppress(KeyError, TypeError, ValueError):
        return [axis["key"] for axis in json.loads(attributes["axistags"])["axes"]]
    names = np.asarray(attributes.get("DIMENSION_LABELS", attributes.get("axes", []))).ravel()
    texts = [name.decode(errors="replace") if isinstance(name, bytes) else name for name in names]
    return list(str(texts[0])) if len(texts) == 1 else texts


def write(picture: Picture, paths: list[Path]) -> None:
    (path,) = paths
    shutil.copyfile(picture.source, path)
    with h5py.File(path, "r+", locking=False) as file:
        for stack in picture.stacks:
            if stack.result is not stack.values:
                arrays.write(file[stack.source], stack.result)
    with blaming("HDF5"), h5py.File(path, "r", locking=False) as file:
        _contents(file)  # the library's writing can spoil a file that was damaged before
