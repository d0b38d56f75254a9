"""What an array's attributes say about its values, by netCDF's CF conventions and by xarray's."""

import base64
import contextlib
import math
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..stack import Stack

_MISSING = ("_FillValue", "missing_value", "nodata")


def value_type(dtype: np.dtype[Any], attributes: Mapping[str, Any]) -> np.dtype[Any]:
    """Return the type of the values, which `_Unsigned` may give another sign than the array's."""
    kind = {"true": "u", "false": "i"}.get(text(attributes.get("_Unsigned", "")).lower())
    if kind is None or dtype.kind not in "iu":
        return dtype
    return np.dtype(f"{dtype.byteorder}{kind}{dtype.itemsize}")


def describe(stack: Stack, stored: np.dtype[Any], attributes: Mapping[str, Any]) -> None:
    """Set the stack's units and its marks of missing data. `stored` is the array's own type."""

    def numbers(name: str) -> list[Any]:
        return _numbers(attributes.get(name, ()))

    def as_value(number: Any) -> Any:
        """Under `_Unsigned`, attributes are written in the array's type too."""
        if stored == stack.values.dtype or not isinstance(number, int):
            return number
        return np.array(number).astype(stored).view(stack.values.dtype).item()

    slope = next(iter(numbers("scale_factor")), 1) or 1
    intercept = next(iter(numbers("add_offset")), 0)
    stack.scaling = (float(slope), float(intercept))
    stack.nodata = tuple(as_value(number) for name in _MISSING for number in numbers(name))
    stack.holds_labels = "flag_values" in attributes or "flag_masks" in attributes

    ends = numbers("valid_range") if len(numbers("valid_range")) == 2 else [-math.inf, math.inf]
    ends = [
        (numbers(name) or [end])[0]
        for name, end in zip(("valid_min", "valid_max"), ends, strict=True)
    ]
    # Limits in the type of the scale, and not in that of the array, are in real units.
    if stored.kind in "iu" and any(isinstance(end, float) and math.isfinite(end) for end in ends):
        ends = sorted((end - intercept) / slope for end in ends)
    if any(map(math.isfinite, ends)):
        stack.valid_range = (as_value(ends[0]), as_value(ends[1]))


def text(value: Any) -> str:
    """Return an attribute as text, however HDF5 stored it."""
    value = np.ravel(value)[0] if np.size(value) == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numbers(value: Any) -> list[Any]:
    array = np.ravel(value if isinstance(value, np.ndarray) else np.array(value, object))
    found: list[Any] = []
    for each in array.tolist():
        if isinstance(each, (str, bytes)):
            found += _parsed(text(each))
        elif isinstance(each, (int, float, np.number)):
            found.append(np.asarray(each).item())
    return found


def _parsed(written: str) -> list[float]:
    """Some writers give a number as text, and xarray gives a double in base64."""
    with contextlib.suppress(ValueError):
        return [float(written)]
    with contextlib.suppress(ValueError, struct.error):
        return list(struct.unpack("<d", base64.b64decode(written, validate=True)))
    return []
