"""The slices in DICOM files: what their values mean, and which of them form a volume."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ..paging import Array

# A step between slices that is so many times the usual one is a gap.
_GAP = 1.5
# Directions, and places in millimetres, that agree to so many decimals are the same.
_DECIMALS = 2
# These order the slices that lie in one place.
_REPEATS = ("EchoNumbers", "TemporalPositionIdentifier", "AcquisitionNumber", "InstanceNumber")


class Slice(NamedTuple):
    """One frame of one of a series' files.

    Attributes:
        size: Rows, columns and samples.
        is_wide: Whether float32 can't hold its values.
        kind: All that has to agree within a volume.
        depth: In millimetres, along its normal. None if it has no place.
        order: Among the slices that have the same.
        slope, intercept: From stored values to real ones.
        padding: The least and the greatest stored value that mark pixels without data.
    """

    file: int
    frame: int
    size: tuple[int, int, int]
    is_wide: bool
    kind: tuple[Any, ...]
    depth: float | None
    order: tuple[float, ...]
    slope: float
    intercept: float
    padding: tuple[float, float] | None

    def is_padding(self, stored: Array) -> Array:
        if self.padding is None:
            return np.zeros(stored.shape, bool)
        return (stored >= self.padding[0]) & (stored <= self.padding[1])


def frame_count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def slice_of(dataset: Any, file: int, frame: int) -> Slice:
    value = functools.partial(_value, dataset, frame)
    size = (dataset.Rows, dataset.Columns, dataset.SamplesPerPixel)
    is_wide = dataset.BitsAllocated > (32 if "FloatPixelData" in dataset else 16)
    directions = _numbers(value("PlaneOrientationSequence", "ImageOrientationPatient"))
    position = _numbers(value("PlanePositionSequence", "ImagePositionPatient"))
    spacing = _numbers(value("PixelMeasuresSequence", "PixelSpacing"))
    # Frames that share their file's one position are a film, or have places that it doesn't give.
    is_own = frame_count(dataset) == 1 or "PerFrameFunctionalGroupsSequence" in dataset
    depth = None
    if len(directions) == 6 and len(position) == 3 and is_own:
        depth = round(float(np.cross(directions[:3], directions[3:]) @ position), _DECIMALS)
    look = (dataset.PhotometricInterpretation, str(dataset.get("ImageType")))
    geometry = (*directions.round(_DECIMALS), *spacing.round(_DECIMALS))
    return Slice(
        file,
        frame,
        size,
        is_wide,
        kind=(file,) if depth is None else (size, is_wide, look, geometry),
        depth=depth,
        order=tuple(float(np.ravel(dataset.get(name) or 0)[0]) for name in _REPEATS),
        slope=float(value("PixelValueTransformationSequence", "RescaleSlope") or 1),
        intercept=float(value("PixelValueTransformationSequence", "RescaleIntercept") or 0),
        padding=_padding(dataset),
    )


def _value(dataset: Any, frame: int, group: str, name: str) -> Any:
    """An enhanced file has it in a functional group: of the frame, or one that all share."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    for groups in (*own, *dataset.get("SharedFunctionalGroupsSequence", [])):
        for item in groups.get(group, []):
            if name in item:
                return item.get(name)
    return dataset.get(name)


def _numbers(value: Any) -> Array:
    return np.array([] if value is None else value, float).ravel()


def _padding(dataset: Any) -> tuple[float, float] | None:
    for start in ("", "Float", "DoubleFloat"):
        names = (f"{start}PixelPaddingValue", f"{start}PixelPaddingRangeLimit")
        if ends := [dataset.get(name) for name in names if dataset.get(name) is not None]:
            if not start:  # writers mix up the signed type and the unsigned
                bits = np.array([_as_integer(end) for end in ends]).astype(np.uint16)
                ends = bits.view(np.int16 if dataset.PixelRepresentation else np.uint16).tolist()
            return min(ends), max(ends)
    return None


def _as_integer(value: Any) -> int:
    return int.from_bytes(value, "little") if isinstance(value, bytes) else int(value)


def volumes(slices: list[Slice]) -> tuple[list[list[Slice]], int]:
    """Each in its spatial order, and the number of gaps that part any. Slices that lie in one
    place, as echoes or times do, go to a volume each."""
    repeats: dict[tuple[Any, ...], list[Slice]] = {}
    counts: dict[tuple[Any, ...], int] = {}
    for each in sorted(
        slices, key=lambda each: (each.depth or 0, each.order, each.file, each.frame)
    ):
        place = (each.kind, each.depth)
        counts[place] = 0 if each.depth is None else counts.get(place, -1) + 1
        repeats.setdefault((each.kind, counts[place]), []).append(each)
    found = [part for volume in repeats.values() for part in _between_gaps(volume)]
    return found, len(found) - len(repeats)


def _between_gaps(volume: list[Slice]) -> list[list[Slice]]:
    steps = np.diff([each.depth or 0 for each in volume])
    usual = np.median(steps) if len(steps) else 0
    cuts = [at + 1 for at, step in enumerate(steps) if step > _GAP * usual]
    return [volume[lo:hi] for lo, hi in itertools.pairwise([0, *cuts, len(volume)])]
