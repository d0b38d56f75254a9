"""What the stored values of a DICOM frame mean: their real units, and which of them are no data."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..paging import Array
from ..picture import BadFile

# Gives an element of one frame, by the keywords of its functional group and of itself.
Lookup = Callable[[str, str], Any]
Span = tuple[float, float]

_RESCALE, _REAL_WORLD = "PixelValueTransformationSequence", "RealWorldValueMappingSequence"


class Units(NamedTuple):
    """From stored values to real ones: a line, or a `table` for the values from `first` on."""

    slope: float = 1.0
    intercept: float = 0.0
    first: int = 0
    table: Array | None = None

    def real(self, stored: Array) -> Array:
        if self.table is None:
            return stored * self.slope + self.intercept
        return np.interp(stored, self.first + np.arange(len(self.table)), self.table)

    def stored(self, real: Array) -> Array:
        if self.table is None:
            return (real - self.intercept) / self.slope
        order = np.argsort(self.table, kind="stable")
        return np.interp(real, self.table[order], self.first + order)


def meaning(dataset: Any, value: Lookup) -> tuple[Units, tuple[Span, ...]]:
    """Return a frame's units, and the spans of its stored values that are no measurements."""
    units, mapped = _units(dataset, value)
    spans = _padding(dataset)
    if mapped is not None and mapped[0] < mapped[1]:
        spans += [(-math.inf, mapped[0] - 0.5), (mapped[1] + 0.5, math.inf)]
    # Values from a supplemental palette's first entry on are colours.
    is_supplemented = dataset.get("PixelPresentation") in ("COLOR", "MIXED")
    if is_supplemented and (palette := dataset.get("RedPaletteColorLookupTableDescriptor")):
        spans.append((palette[1], math.inf))
    return units, tuple(spans)


def _units(dataset: Any, value: Lookup) -> tuple[Units, Span | None]:
    """Return the units, and the first and last stored values that they apply to."""
    slope, intercept = (value(_RESCALE, f"Rescale{name}") for name in ("Slope", "Intercept"))
    rescale = Units(float(slope or 1), float(intercept or 0))
    if tables := dataset.get("ModalityLUTSequence"):
        (_, first, _), data = tables[0].LUTDescriptor, tables[0].LUTData
        order = "<" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">"
        return _by_table(
            first, np.frombuffer(data, f"{order}u2") if isinstance(data, bytes) else data
        )
    first, last, slope, intercept, table = (
        value(_REAL_WORLD, f"RealWorldValue{name}")
        for name in ("FirstValueMapped", "LastValueMapped", "Slope", "Intercept", "LUTData")
    )
    if rescale != Units() or not (slope or table):
        return rescale, None
    if table:
        return _by_table(first or 0, table)
    is_bounded = first is not None and last is not None and "PixelData" in dataset
    return Units(float(slope), float(intercept or 0)), (first, last) if is_bounded else None


def _by_table(first: int, entries: Any) -> tuple[Units, Span]:
    table = np.ravel(np.array(entries, float))
    if not ((np.diff(table) >= 0).all() or (np.diff(table) <= 0).all()):
        raise BadFile("its table of real values both rises and falls, so no result could be stored")
    return Units(first=first, table=table), (first, first + len(table) - 1)


def _padding(dataset: Any) -> list[Span]:
    for start in ("", "Float", "DoubleFloat"):
        names = (f"{start}PixelPaddingValue", f"{start}PixelPaddingRangeLimit")
        if ends := [dataset.get(name) for name in names if dataset.get(name) is not None]:
            if not start:  # writers mix up the signed type and the unsigned
                bits = np.array([_as_integer(end) for end in ends]).astype(np.uint16)
                ends = bits.view(np.int16 if dataset.PixelRepresentation else np.uint16).tolist()
            return [(min(ends), max(ends))]
    return []


def _as_integer(value: Any) -> int:
    return int.from_bytes(value, "little") if isinstance(value, bytes) else int(value)
