"""DICOM, through pydicom. A series is denoised in its real units, and written as a derived one."""

import io
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid

from .. import axes, paging
from ..journal import digest
from ..paging import Array
from ..picture import BadFile, BadMembers, NotAPicture, Picture, ReadOptions, wrap_errors
from ..stack import Stack
from . import dicom_derived, dicom_pixels, dicom_slices
from .dicom_slices import Slice

_NOT_MEASURED = {"SEG": "a segmentation", "RTDOSE": "a dose plan"}


class _Bounded(io.BufferedReader):
    """Makes no room for more than the file has, whatever length an element declares."""

    def read(self, size: int | None = -1) -> bytes:
        if size is not None and size > io.DEFAULT_BUFFER_SIZE:
            size = min(size, max(os.fstat(self.fileno()).st_size - self.tell(), 0))
        return super().read(size)


def series_of(path: Path) -> object:
    dataset = _opened(path)
    _check_is_picture(dataset)
    others = (str(dataset.get(name)) for name in ("StudyInstanceUID", "PatientID"))
    return str(dataset.SeriesInstanceUID), *others


def _opened(path: Path) -> Any:
    with warnings.catch_warnings(), _Bounded(io.FileIO(os.fspath(path))) as file:
        warnings.simplefilter("ignore")  # of values that depart from the standard, and are kept
        dataset = pydicom.dcmread(file, force=True)
    if not dataset and dataset.file_meta:  # pydicom drops all if the pixels have no end.
        raise BadFile("the DICOM data is truncated or damaged: it ends early")
    if "SOPClassUID" not in dataset and "MediaStorageSOPClassUID" not in dataset.file_meta:
        raise BadFile("it is not a DICOM file, or its start is damaged")
    if "TransferSyntaxUID" not in dataset.file_meta:  # as before there was such a header
        is_implicit, is_little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = (
            uid.ImplicitVRLittleEndian if is_implicit else explicit
        )
    # Some writers leave out the types although their transfer syntax has them.
    if any(getattr(each, "is_implicit_VR", False) for each in dataset.values()):
        dataset.set_original_encoding(True, True, dataset.original_character_set)
    return dataset


def _check_is_picture(dataset: Any) -> None:
    kind = uid.UID(dataset.get("SOPClassUID") or dataset.file_meta.MediaStorageSOPClassUID).name
    if not any(name in dataset for name in dicom_pixels.ELEMENTS):
        if "Image Storage" in kind or "SOPClassUID" not in dataset:
            raise BadFile("the DICOM data is truncated or damaged: it ends before its pixels")
        raise NotAPicture(f"it is a DICOM object without pixels: {kind}")
    if held := _NOT_MEASURED.get(str(dataset.get("Modality"))):
        raise NotAPicture(f"it holds {held}")
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        raise NotAPicture("its values are places in a palette")


def read(paths: list[Path], options: ReadOptions) -> Picture:
    slices: list[Slice] = []
    _for_each(paths, lambda file: slices.extend(_slices(paths, file, options)))
    volumes, gaps = dicom_slices.volumes(_with_copies_apart(slices, paths))
    picture = Picture("dicom", _stacks(volumes, options), source=paths)
    if gaps:
        picture.warnings.append(
            "its series has gaps, and the parts between them are denoised apart"
        )
    places = _places(picture)

    def load(file: int) -> None:
        dataset = _opened(paths[file])
        for frame, (each, stack, at) in zip(dicom_pixels.words(dataset), places[file], strict=True):
            stored = dicom_pixels.values_in(frame, dataset)
            paging.copy(stack.values[at], each.units.real(stored))
            if stack.valid is not None:
                paging.copy(stack.valid[at], np.atleast_3d(~each.is_padding(stored).any(-1)))

    _for_each(paths, load)
    return picture


def _with_copies_apart(slices: list[Slice], paths: list[Path]) -> list[Slice]:
    """Folders that repeat an instance number hold different scans, although they share UIDs."""
    numbered = {(each.order, paths[each.file].parent) for each in slices if any(each.order)}
    if len(numbered) == len({order for order, _ in numbered}):
        return slices
    return [each._replace(kind=(*each.kind, paths[each.file].parent)) for each in slices]


def _for_each(paths: list[Path], read: Callable[[int], None]) -> None:
    """All are tried, so that every bad one is known at once."""
    errors: dict[Path, Exception] = {}
    for file, path in enumerate(paths):
        try:
            with wrap_errors("DICOM"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                read(file)
        except BadFile as error:
            errors[path] = error
    if errors:
        raise BadMembers(errors) if len(paths) > 1 else errors[paths[0]]


def _slices(paths: list[Path], file: int, options: ReadOptions) -> list[Slice]:
    dataset = _opened(paths[file])
    _check_is_picture(dataset)
    pixels, frames = dataset.Rows * dataset.Columns, dicom_pixels.frame_count(dataset)
    options.admit_stack(frames * pixels, pixels * dataset.SamplesPerPixel)
    if dataset.BitsAllocated == 1:
        raise NotAPicture("it has one bit for a pixel")
    size, syntax = paths[file].stat().st_size, dataset.file_meta.TransferSyntaxUID
    least = 1 if syntax.is_compressed or syntax.is_deflated else pixels
    if not pixels or not 0 < frames * least <= size:
        raise BadFile("the DICOM data is truncated or damaged: it declares more than it holds")
    return [dicom_slices.slice_of(dataset, file, frame) for frame in range(frames)]


def _stacks(volumes: list[list[Slice]], options: ReadOptions) -> list[Stack]:
    kinds = [
        ((len(volume), *volume[0].size), np.dtype("f8" if volume[0].is_wide else "f4"))
        for volume in volumes
    ]
    stacks = []
    for volume, values in zip(volumes, paging.allocate_all(kinds, options.scratch), strict=True):
        names = "tyxc" if volume[0].position is None else "zyxc"
        own_axes = options._replace(channel_axis=None, axes=None)
        letters = axes.of_array(values.shape, own_axes, names, is_time_declared=False)
        stacks.append(Stack(values, letters, source=volume))
    padded = [stack for stack in stacks if any(each.padding for each in stack.source)]
    masks = [((*stack.values.shape[:3], 1), np.dtype(bool)) for stack in padded]
    for stack, valid in zip(padded, paging.allocate_all(masks, options.scratch), strict=True):
        stack.valid = valid
    return stacks


def _places(picture: Picture) -> list[list[tuple[Slice, Stack, int]]]:
    """For each frame of each file: its slice, and where that lies in which stack."""
    places: list[list[tuple[Slice, Stack, int]]] = [[] for _ in picture.source]
    for stack in picture.stacks:
        for at, each in enumerate(stack.source):
            places[each.file].append((each, stack, at))
    return [sorted(frames, key=lambda place: place[0].frame) for frames in places]


def write(picture: Picture, paths: list[Path]) -> None:
    # The same result always gets the same UIDs, and another result others.
    result = digest(piece for stack in picture.stacks for piece in paging.pieces(stack.result))
    changes: dict[str, str] = {}
    for source, path, places in zip(picture.source, paths, _places(picture), strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            changes |= _write_one(source, path, places, result)
    picture.changes += [f"{name}: {how}" for name, how in changes.items()]


def _write_one(
    source: Path, path: Path, places: list[tuple[Slice, Stack, int]], result: str
) -> dict[str, str]:
    """Return what was changed besides the pixels, by each element's keyword."""
    dataset = _opened(source)
    frames = zip(dicom_pixels.words(dataset), places, strict=True)
    pixels = np.stack([_denoised(dataset, frame, *place) for frame, place in frames])
    changes = dicom_pixels.replace(dataset, pixels) | dicom_derived.derive(dataset, result)
    pydicom.dcmwrite(path, dataset, enforce_file_format=True)
    del dataset
    with wrap_errors("DICOM"):
        draft = _opened(path)
        dicom_derived.check_rest_is_kept(_opened(source), draft, {*changes, *dicom_pixels.ELEMENTS})
        if not np.array_equal(np.stack(list(dicom_pixels.words(draft))), pixels, equal_nan=True):
            raise BadFile("as DICOM it would not hold the values that were written")
    return changes


def _denoised(dataset: Any, frame: Array, each: Slice, stack: Stack, at: int) -> Array:
    """Return a frame's words with the result in them. Padding is where it was, and nowhere else."""
    old = dicom_pixels.values_in(frame, dataset)
    new = each.units.stored(paging.load(stack.result[at]).astype(float))
    if old.dtype.kind != "f":
        count, is_signed = 2**dataset.BitsStored, old.dtype.kind == "i"
        new = np.rint(new).clip(-is_signed * count // 2, count // (1 + is_signed) - 1)
    new = new.astype(old.dtype)
    new = np.where(each.is_padding(old) | each.is_padding(new), old, new)
    return dicom_pixels.with_values(frame, new, dataset)
