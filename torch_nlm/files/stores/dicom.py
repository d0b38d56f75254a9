"""DICOM, through pydicom. A series is denoised in its real units, and written as a derived one."""

import hashlib
import io
import os
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid

from ...version import __version__
from .. import axes, paging
from ..paging import Array
from ..picture import BadFile, NotAPicture, Picture, ReadOptions, blaming
from ..stack import Stack
from . import BadMembers, dicom_slices
from .dicom_slices import Slice

_PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_NOT_MEASURED = {"SEG": "a segmentation", "RTDOSE": "a dose plan"}
# These describe the old values, or their coding.
_OUTDATED = (
    *(f"{end}ImagePixelValue" for end in ("Smallest", "Largest")),
    *(f"{end}PixelValueInSeries" for end in ("Smallest", "Largest")),
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths"),
    *("DigitalSignaturesSequence", "MACParametersSequence"),
)
_LONGEST_DESCRIPTION, _DENOISED = 64, " denoised"
_UUID_ROOT = "2.25"


class _Bounded(io.BufferedReader):
    """Makes no room for more than the file has, whatever length an element declares."""

    def read(self, size: int | None = -1) -> bytes:
        if size is not None and size > io.DEFAULT_BUFFER_SIZE:
            size = min(size, max(os.fstat(self.fileno()).st_size - self.tell(), 0))
        return super().read(size)


def series_of(path: Path) -> object:
    dataset = _opened(path)
    _check_is_picture(dataset)
    return path.parent, str(dataset.SeriesInstanceUID)


def _opened(path: Path) -> Any:
    with warnings.catch_warnings(), _Bounded(io.FileIO(path)) as file:
        warnings.simplefilter("ignore")  # of values that depart from the standard, and are kept
        dataset = pydicom.dcmread(file, force=True)
    if "SOPClassUID" not in dataset and "MediaStorageSOPClassUID" not in dataset.file_meta:
        raise BadFile("it is not a DICOM file, or its start is damaged")
    if "TransferSyntaxUID" not in dataset.file_meta:  # as before there was such a header
        is_implicit, is_little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = (
            uid.ImplicitVRLittleEndian if is_implicit else explicit
        )
    return dataset


def _check_is_picture(dataset: Any) -> None:
    kind = uid.UID(dataset.get("SOPClassUID") or dataset.file_meta.MediaStorageSOPClassUID).name
    if not any(name in dataset for name in _PIXELS):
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
    volumes, gaps = dicom_slices.volumes(slices)
    picture = Picture("dicom", [_stack(volume, options) for volume in volumes], source=paths)
    if gaps:
        picture.warnings.append(
            "its series has gaps, and the parts between them are denoised apart"
        )
    places = _places(picture)

    def load(file: int) -> None:
        frames = _frames(_opened(paths[file]))
        for stored, (each, stack, at) in zip(frames, places[file], strict=True):
            paging.copy(stack.values[at], stored * each.slope + each.intercept)
            if stack.valid is not None:
                paging.copy(stack.valid[at], np.atleast_3d(~each.is_padding(stored).any(-1)))

    _for_each(paths, load)
    return picture


def _for_each(paths: list[Path], read: Callable[[int], None]) -> None:
    """All are tried, so that every bad one is known at once."""
    errors: dict[Path, Exception] = {}
    for file, path in enumerate(paths):
        try:
            with blaming("DICOM"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                read(file)
        except BadFile as error:
            errors[path] = error
    if errors:
        raise BadMembers(errors) if len(paths) > 1 else errors[paths[0]]


def _slices(paths: list[Path], file: int, options: ReadOptions) -> list[Slice]:
    dataset = _opened(paths[file])
    _check_is_picture(dataset)
    pixels, frames = dataset.Rows * dataset.Columns, dicom_slices.frame_count(dataset)
    options.admit_stack(frames * pixels, pixels * dataset.SamplesPerPixel)
    if dataset.BitsAllocated == 1:
        raise NotAPicture("it has one bit for a pixel")
    size, syntax = paths[file].stat().st_size, dataset.file_meta.TransferSyntaxUID
    least = 1 if syntax.is_compressed or syntax.is_deflated else pixels
    if not pixels or not 0 < frames * least <= size:
        raise BadFile("the DICOM data is truncated or damaged: it declares more than it holds")
    return [dicom_slices.slice_of(dataset, file, frame) for frame in range(frames)]


def _stack(volume: list[Slice], options: ReadOptions) -> Stack:
    first = volume[0]
    shape = (len(volume), *first.size)
    names = "tyxc" if first.depth is None else "zyxc"
    letters = axes.of_array(shape, options._replace(channel_axis=None), names)
    values = paging.allocate(shape, np.float64 if first.is_wide else np.float32, options.scratch)
    stack = Stack(values, letters, source=volume)
    if any(each.padding for each in volume):
        stack.valid = paging.allocate((*shape[:3], 1), bool, options.scratch)
    return stack


def _places(picture: Picture) -> list[list[tuple[Slice, Stack, int]]]:
    """For each frame of each file: its slice, and where that lies in which stack."""
    places: list[list[tuple[Slice, Stack, int]]] = [[] for _ in picture.source]
    for stack in picture.stacks:
        for at, each in enumerate(stack.source):
            places[each.file].append((each, stack, at))
    return [sorted(frames, key=lambda place: place[0].frame) for frames in places]


def _frames(dataset: Any) -> Iterator[Array]:
    """Each as (H, W, samples), in RGB if it has colour."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax.is_compressed and not pydicom.pixels.get_decoder(syntax).is_available:
        raise BadFile(f"{syntax.name} needs a decoder: pip install python-gdcm")
    frames = pydicom.pixels.iter_pixels(dataset, allow_excess_frames=False)
    return (frame.reshape(dataset.Rows, dataset.Columns, -1) for frame in frames)


def write(picture: Picture, paths: list[Path]) -> None:
    # The same result always gets the same UIDs, and another result others.
    result = hashlib.sha256()
    for stack in picture.stacks:
        for piece in paging.pieces(stack.result):
            result.update(piece)
    changes: list[str] = []
    for source, path, places in zip(picture.source, paths, _places(picture), strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dataset = _opened(source)
            frames = zip(_frames(dataset), places, strict=True)
            pixels = np.stack([_stored(dataset, old, *place) for old, place in frames])
            changes += _replace_pixels(dataset, pixels) + _derive(dataset, result.hexdigest())
            dataset.save_as(path, enforce_file_format=True)
            if not np.array_equal(np.stack(list(_frames(_opened(path)))), pixels, equal_nan=True):
                raise BadFile("as DICOM it could not be read again")
    picture.changes += dict.fromkeys(changes)


def _stored(dataset: Any, old: Array, each: Slice, stack: Stack, at: int) -> Array:
    """The frame's result, in which padding is where it was and nowhere else."""
    new = (paging.load(stack.result[at]).astype(float) - each.intercept) / each.slope
    if old.dtype.kind != "f":
        count, is_signed = 2**dataset.BitsStored, old.dtype.kind == "i"
        new = np.rint(new).clip(-is_signed * count // 2, count // (1 + is_signed) - 1)
    new = new.astype(old.dtype)
    return np.where(each.is_padding(old) | each.is_padding(new), old, new)


def _replace_pixels(dataset: Any, pixels: Array) -> list[str]:
    """Returns what else had to change."""
    changes = [f"{name}: dropped" for name in _OUTDATED if name in dataset]
    for name in filter(dataset.__contains__, _OUTDATED):
        del dataset[name]
    if dataset.file_meta.TransferSyntaxUID.is_compressed:
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        changes.append("TransferSyntaxUID: no longer compressed")
        if any(
            icon["PixelData"].is_undefined_length for icon in dataset.get("IconImageSequence", [])
        ):
            del dataset.IconImageSequence
            changes.append("IconImageSequence: dropped")
    settings: dict[str, Any] = {"BitsAllocated": 8 * pixels.itemsize}
    if dataset.SamplesPerPixel == 3:
        settings |= {"PhotometricInterpretation": "RGB", "PlanarConfiguration": 0}
    for name, value in settings.items():
        if dataset.get(name) != value:
            setattr(dataset, name, value)
            changes.append(f"{name}: {value}")
    order: Any = "<" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">"
    content = pixels.astype(pixels.dtype.newbyteorder(order)).tobytes()
    name = next(filter(dataset.__contains__, _PIXELS))
    kind = dataset[name].VR if pixels.dtype.kind == "f" else "OB" if pixels.itemsize == 1 else "OW"
    dataset.add_new(name, kind, content + bytes(len(content) % 2))
    return changes


def _derive(dataset: Any, result: str) -> list[str]:
    """Returns what that changes."""
    source = pydicom.Dataset()
    source.ReferencedSOPClassUID = dataset.SOPClassUID
    source.ReferencedSOPInstanceUID = dataset.SOPInstanceUID
    dataset.SourceImageSequence = [source]
    for name in ("SeriesInstanceUID", "SOPInstanceUID"):
        unique = uuid.uuid5(uuid.NAMESPACE_OID, f"{name} {dataset.get(name)} {result}")
        setattr(dataset, name, f"{_UUID_ROOT}.{unique.int}")
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    types = dataset.get("ImageType") or ["DERIVED", "SECONDARY"]
    dataset.ImageType = ["DERIVED", *np.ravel(types).tolist()[1:]]
    for name in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        for element in (each for groups in dataset.get(name, []) for each in groups.iterall()):
            if element.keyword == "FrameType":
                element.value = ["DERIVED", *np.ravel(element.value).tolist()[1:]]
    steps = [dataset.get("DerivationDescription"), f"Denoised by torch-nlm {__version__}"]
    dataset.DerivationDescription = "; ".join(filter(None, steps))
    start = str(dataset.get("SeriesDescription") or "")[: _LONGEST_DESCRIPTION - len(_DENOISED)]
    dataset.SeriesDescription = (start + _DENOISED).strip()
    return [
        "SeriesInstanceUID, SOPInstanceUID: new",
        "ImageType, FrameType: DERIVED",
        "SourceImageSequence, DerivationDescription, SeriesDescription: tell of the denoising",
    ]
