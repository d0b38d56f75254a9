"""The kernels' declarations, read from csrc/nlm.h, and the checks that follow from them.

That header is the only place that declares a kernel. This file derives a ctypes structure from each
of its structs, and takes the shape of each array from the comment beside it.
"""

import ctypes
import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

PACKAGE = Path(__file__).resolve().parent.parent
# An installed package holds the native source, and a checkout has it beside the package.
CSRC = PACKAGE / "csrc" if (PACKAGE / "csrc").is_dir() else PACKAGE.parent / "csrc"
OUT_OF_MEMORY = -2

_HEADER = (CSRC / "nlm.h").read_text(encoding="utf-8")
_NUMBERS = {"int64_t": ctypes.c_int64, "double": ctypes.c_double}
_MEMBER = re.compile(r"\s*(.*?) ?((?:\w+(?:\[\w+\])*(?:,\s+)?)+);(?: +/\*(.*?)\*/)?", re.DOTALL)
_CACHED_SIGNATURES = 4096

CONSTANTS = {name: int(n) for name, n in re.findall(r"#define (NLM_\w+) (\d+)\n", _HEADER)}
VERSION = CONSTANTS["NLM_INTERFACE_VERSION"]


class Array(NamedTuple):
    """A member that points to a tensor. Each of its `axes` is a name, a number or a sum."""

    axes: list[str]
    holds_indices: bool
    is_input: bool
    is_optional: bool


class Declaration(NamedTuple):
    structure: Any
    arrays: dict[str, Array]


@functools.cache
def declaration(struct: str) -> Declaration:
    """Parse a struct of the header."""
    (body,) = re.findall(rf"typedef struct {{([^{{}}]*)}} {struct};", _HEADER)
    members, arrays = [], {}
    for kind, names, comment in _MEMBER.findall(re.sub(r"(?ms)^ */\*.*?\*/", "", body)):
        for name, *lengths in (re.findall(r"\w+", each) for each in names.split(",")):
            ctype: Any = _NUMBERS.get(kind, ctypes.c_void_p)
            for length in reversed(lengths):
                ctype = ctype * int(CONSTANTS.get(length, length))
            members.append((name, ctype))
            if shape := re.match(r" \((.*?)\)", comment):
                properties = "int64_t" in kind, kind.startswith("const"), "optional" in comment
                arrays[name] = Array(shape[1].split(", "), *properties)
    return Declaration(type(struct, (ctypes.Structure,), {"_fields_": members}), arrays)


KERNELS = {name: declaration(struct) for name, struct in re.findall(r"X\((\w+), (\w+)\)", _HEADER)}


@dataclass(frozen=True, eq=False)
class Signature:
    """All that a call depends on but its data. A backend may cache by its identity.

    Attributes:
        numbers: The arguments that are no tensors, and the sizes that the tensors imply.
        shapes: The shape of every array whose axes are known.
    """

    kernel: str
    dtype: torch.dtype
    numbers: dict[str, Any]
    shapes: dict[str, tuple[int, ...]]


def bind(kernel: str, arguments: Mapping[str, Any]) -> tuple[Signature, dict[str, Any]]:
    """Check the arguments against the kernel's declaration, and work out its sizes.

    The first array to use the name of an axis sets its length, and later inputs are broadcast to
    that. An array that is None or empty is left out. Other arguments must be hashable.

    Returns:
        The signature, and the tensors in their declared shapes.
    """
    arrays, tensors, key = KERNELS[kernel].arrays, {}, []
    for name, value in arguments.items():
        if name not in arrays:
            key.append((name, value))
        elif isinstance(value, tuple):
            tensors[name] = value
            key.extend((name, (each.shape, each.dtype, each.device)) for each in value)
        elif value is not None and value.numel():
            tensors[name] = value
            key.append((name, (value.shape, value.dtype, value.device)))
    signature = _signature(kernel, tuple(key))
    for name, value in tensors.items():
        if isinstance(value, Tensor) and value.shape != signature.shapes[name]:
            tensors[name] = value.expand(signature.shapes[name])
    return signature, tensors


@functools.lru_cache(_CACHED_SIGNATURES)
def _signature(kernel: str, arguments: tuple[tuple[str, Any], ...]) -> Signature:
    structure, arrays = KERNELS[kernel]
    members = dict(structure._fields_)
    numbers, shapes = {name: value for name, value in arguments if name not in arrays}, {}
    given: list[Any] = [(name, *form) for name in arrays for key, form in arguments if key == name]
    _, _, real, device = given[0]
    for name, shape, dtype, where in given:
        array, rest = arrays[name], tuple(shape)
        for axis in array.axes:
            rank = getattr(members.get(axis), "_length_", 3 if axis.endswith("size") else 0)
            if axis.isidentifier() and axis not in CONSTANTS and len(rest) >= max(rank, 1):
                numbers.setdefault(axis, rest[:rank] if rank else rest[0])
            rest = rest[max(rank, 1) :]
        wanted = _shape_of(array, numbers)
        if f"{name}_is_map" in members:  # It has one value for each pixel, or one for all.
            is_map = numbers[f"{name}_is_map"] = shape[-3:].numel() > 1
            wanted = wanted and (wanted if is_map else (*wanted[:-3], 1, 1, 1))
        may_broadcast = array.is_input and not hasattr(members[name], "_length_")
        if (
            wanted is None
            or len(shape) != len(wanted)
            or any(
                n != m and not (n == 1 and may_broadcast)
                for n, m in zip(shape, wanted, strict=True)
            )
            or (dtype, where) != (torch.int64 if array.holds_indices else real, device)
        ):
            raise ValueError(
                f"{kernel}'s {name} must have the shape ({', '.join(array.axes)}) = {wanted}, and "
                f"suit {real} on {device}, got {tuple(shape)} and {dtype} on {where}"
            )
        shapes[name] = wanted
    for name, array in arrays.items():
        if name not in shapes and (wanted := _shape_of(array, numbers)) is not None:
            shapes[name] = wanted
    return Signature(kernel, real, numbers, shapes)


def _shape_of(array: Array, numbers: Mapping[str, Any]) -> tuple[int, ...] | None:
    """Return None if an axis is still unknown."""
    known = CONSTANTS | dict(numbers)
    shape: list[int] = []
    for axis in array.axes:
        terms: list[Any] = [int(x) if x.isdigit() else known.get(x) for x in axis.split(" + ")]
        if None in terms:
            return None
        shape += terms[0] if isinstance(terms[0], tuple) else [sum(terms)]
    return tuple(shape)
