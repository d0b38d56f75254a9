"""The slices in DICOM files, and which of them form a volume."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ..paging import Array
from . import dicom_values
from .dicom_pixels import frame_count
from .dicom_values import Span, Units

# A step between slices that is so many times the usual one is a gap.
_GAP = 1.5
# Direction cosines, and lengths in millimetres, that differ by less than this are the same.
_TOLERANCE = 0.01
# These order the slices that lie in one place. An enhanced file has the first few for each frame.
_REPEATS = (
    ("MREchoSequence", "EffectiveEchoTime"),
    ("FrameContentSequence", "TemporalPositionIndex"),
    ("FrameContentSequence", "DimensionIndexValues"),
    ("MRDiffusionSequence", "DiffusionBValue"),
    *(("", name) for name in ("EchoNumbers", "TemporalPositionIdentifier", "AcquisitionNumber")),
    ("", "InstanceNumber"),
)


class Slice(NamedTuple):
    """One frame of one of a series' files.

    Attributes:
        size: Rows, columns and samples.
        is_wide: Whether float32 can't hold its values.
        kind: All that has to be equal within a volume.
        geometry: The directions of its rows and columns, and then its pixels' spacing.
        position: In millimetres. None if it has no place.
        order: Among the slices that lie in one place.
        padding: The spans of stored values that mark pixels without data.
    """

    file: int
    frame: int
    size: tuple[int, int, int]
    is_wide: bool
    kind: tuple[Any, ...]
    geometry: tuple[float, ...]
    position: tuple[float, ...] | None
    order: tuple[tuple[float, ...], ...]
    units: Units
    padding: tuple[Span, ...]

    def is_padding(self, stored: Array) -> Array:
        is_padding = np.zeros(stored.shape, bool)
        for low, high in self.padding:
            is_padding |= (stored >= low) & (stored <= high)
        return is_padding


def slice_of(dataset: Any, file: int, frame: int) -> Slice:
    value = functools.partial(_value, dataset, frame)
    size = (dataset.Rows, dataset.Columns, dataset.SamplesPerPixel)
    is_wide = dataset.BitsAllocated > (32 if "FloatPixelData" in dataset else 16)
    directions = _numbers(value("PlaneOrientationSequence", "ImageOrientationPatient"))
    position = _numbers(value("PlanePositionSequence", "ImagePositionPatient"))
    spacing = _numbers(value("PixelMeasuresSequence", "PixelSpacing"))
    # Frames that share their file's one position are a film, or have places that it doesn't give.
    is_own = frame_count(dataset) == 1 or "PerFrameFunctionalGroupsSequence" in dataset
    has_place = len(directions) == 6 and len(position) == 3 and is_own
    types = (dataset.get("ImageType"), value("MRImageFrameTypeSequence", "FrameType"))
    look = (dataset.PhotometricInterpretation, *map(str, types), len(spacing))
    return Slice(
        file,
        frame,
        size,
        is_wide,
        (size, is_wide, look) if has_place else (file,),
        directions + spacing if has_place else (),
        position if has_place else None,
        tuple(_numbers(value(*names)) for names in _REPEATS),
        *dicom_values.meaning(dataset, value),
    )


def _value(dataset: Any, frame: int, group: str, name: str) -> Any:
    """An enhanced file has it in a functional group: of the frame, or one that all share."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    for groups in (*own, *dataset.get("SharedFunctionalGroupsSequence", []), dataset) * bool(group):
        for item in groups.get(group, [])[:1]:
            if name in item:
                return item.get(name)
    return dataset.get(name)


def _numbers(value: Any) -> tuple[float, ...]:
    return tuple(np.array([] if value in (None, "") else value, float).ravel().tolist())


def volumes(slices: list[Slice]) -> tuple[list[list[Slice]], int]:
    """Return each volume in its spatial order, and the number of gaps that part any.

    Slices that lie in one place, as echoes or times do, go to a volume each.
    """
    repeats = [volume for group in _parallel(slices) for volume in _repeats(group)]
    found = [part for volume in repeats for part in _between_gaps(volume)]
    return found, len(found) - len(repeats)


def _parallel(slices: list[Slice]) -> list[list[Slice]]:
    """Group the slices of each kind by their geometry."""
    by_kind: dict[tuple[Any, ...], list[list[Slice]]] = {}
    for each in slices:
        groups = by_kind.setdefault(each.kind, [])
        alike = (group for group in groups if _is_close(group[0].geometry, each.geometry))
        if (group := next(alike, None)) is None:
            groups.append(group := [])
        group.append(each)
    return [group for groups in by_kind.values() for group in groups]


def _is_close(first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    return all(abs(a - b) < _TOLERANCE for a, b in zip(first, second, strict=True))


def _repeats(group: list[Slice]) -> list[list[tuple[float, Slice]]]:
    """Return volumes, whose slices each come with their depth along the group's normal."""
    if group[0].position is None:
        return [[(0.0, each) for each in group]]
    normal = np.cross(group[0].geometry[:3], group[0].geometry[3:6])
    depths = np.array([each.position for each in group]) @ normal
    order = depths.argsort()
    found: list[list[tuple[float, Slice]]] = []
    for place in np.split(order, np.flatnonzero(np.diff(depths[order]) > _TOLERANCE) + 1):
        found += [[] for _ in range(len(place) - len(found))]
        in_order = sorted(place, key=lambda at: (group[at].order, at))
        for volume, at in zip(found, in_order, strict=False):
            volume.append((depths[at], group[at]))
    return found


def _between_gaps(volume: list[tuple[float, Slice]]) -> list[list[Slice]]:
    depths, slices = zip(*volume, strict=True)
    steps = np.diff(depths)
    usual = np.median(steps) if len(steps) else 0
    cuts = [at + 1 for at, step in enumerate(steps) if step > _GAP * usual]
    return [list(slices[lo:hi]) for lo, hi in itertools.pairwise([0, *cuts, len(slices)])]
