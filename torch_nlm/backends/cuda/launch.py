"""A kernel with its constants, and a launch of it with its arguments.

The struct that a kernel takes is written from the arguments' names and types, so the compiler
checks that both sides agree.
"""

import ctypes
import functools
import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..contract import Sides

LANES = 32
MOST_REGISTERS = 255
MOST_INT = 2**31 - 1
PACK_BYTES = 16
# A block may use this much shared memory without asking.
PLAIN_SHARED = 48 * 1024
# Of a multiprocessor of the smallest GPUs. With fewer warps on it, it waits for their results.
LEAST_SHARED, FEWEST_WARPS = 64 * 1024, 8

_NAMES = {torch.float32: "float", torch.float64: "double"}
_NAMES |= {torch.int32: "int32_t", torch.int64: "int64_t"}
_CTYPES: dict[str, Any] = {
    "float": ctypes.c_float,
    "double": ctypes.c_double,
    "int": ctypes.c_int32,
    "Int3": ctypes.c_int32 * 3,
}


class TooLarge(Exception):
    """No kernel takes a problem of these sizes."""


class Double(float):
    """An argument that keeps its precision in a kernel for float32."""


class Field(NamedTuple):
    """A member of the struct. `length` is zero unless it is an array."""

    name: str
    type: str
    length: int = 0


class Kernel(NamedTuple):
    """A file of csrc/cuda, and everything else that its machine code depends on.

    `label` says what a kernel computes, where the name of its file does not.
    """

    name: str
    real: str
    threads: int
    registers: int
    constants: tuple[tuple[str, Any], ...]
    fields: tuple[Field, ...]
    label: str = ""

    def symbol(self) -> str:
        """Return the name that a profiler shows. A digest tells the variants of a file apart."""
        digest = hashlib.sha256(repr(self).encode()).hexdigest()[:6]
        return "_".join(filter(None, ("nlm", self.name, self.label, digest)))

    def source(self) -> str:
        lines = [f"#define NLM_SYMBOL {self.symbol()}", '#include "platform.cuh"']
        lines.append(f"using T = {self.real};")
        for name, value in (("kThreads", self.threads), *self.constants):
            if isinstance(value, str):
                lines.append(f"#define {name} {value}")
            elif isinstance(value, tuple):
                lines.append(f"constexpr Int3 {name}{{{', '.join(map(str, value))}}};")
            else:
                lines.append(f"constexpr {type(value).__name__} {name} = {int(value)};")
        members = (f"{f.type} {f.name}{f'[{f.length}]' if f.length else ''};" for f in self.fields)
        lines.append(f"struct Arguments {{ {' '.join(members)} }};")
        return "\n".join([*lines, f'#include "{self.name}.cu"', ""])


class Launch(NamedTuple):
    kernel: Kernel
    blocks: int
    shared_bytes: int
    arguments: Mapping[str, Any]

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in self.arguments.items() if isinstance(value, Tensor)}

    def packed(self) -> ctypes.Structure:
        def plain(value: Any) -> Any:
            if isinstance(value, Tensor):
                return value.data_ptr()
            return tuple(value) if isinstance(value, list) else value

        return _structure(self.kernel.fields)(*map(plain, self.arguments.values()))


class Device(Protocol):
    """Where launches run."""

    shared_limit: int

    def is_compiled(self, kernel: Kernel) -> bool:
        """Whether `load` would find the kernel's code in the cache."""

    def load(self, kernel: Kernel) -> Any:
        """Compile it if need be. Raises `Unavailable` if it can't run."""

    def launch(self, loaded: Any, launch: Launch) -> None: ...


def launch_of(
    name: str,
    constants: Mapping[str, Any],
    inputs: Mapping[str, Any],
    outputs: Mapping[str, Tensor | None],
    *,
    blocks: int,
    threads: int,
    shared_bytes: int = 0,
    registers: int = MOST_REGISTERS,
) -> Launch:
    """Inputs are tensors or None, or else numbers, tuples of three integers, or lists of those.
    The first tensor of reals sets their type. An empty tensor is passed as null."""
    given = {**inputs, **outputs}
    tensors = [value for value in given.values() if isinstance(value, Tensor)]
    like = next((each for each in tensors if each.is_floating_point()), tensors[0])
    real, fields, arguments = _NAMES[like.dtype], [], {}
    for key, value in given.items():
        if isinstance(value, Tensor) and key in inputs:
            value = value.resolve_neg().contiguous()
        if isinstance(value, Tensor) and (value.device != like.device or not value.is_contiguous()):
            raise ValueError(f"{key} must be contiguous and on {like.device}")
        arguments[key] = None if isinstance(value, Tensor) and not value.numel() else value
        fields.append(_field(key, value, real, is_input=key in inputs))
    if max([blocks, *(value for value in inputs.values() if isinstance(value, int))]) > MOST_INT:
        raise TooLarge
    kernel = Kernel(name, real, threads, registers, tuple(constants.items()), tuple(fields))
    return Launch(kernel, blocks, shared_bytes, arguments)


def per_image(**tensors: Tensor | None) -> dict[str, Any]:
    """Inputs with a row for each image, and the step between their rows. A fit's one row, which
    is expanded over the batch, then needs no copy."""
    inputs: dict[str, Any] = {}
    for name, x in tensors.items():
        is_shared = x is None or x.stride(0) == 0
        inputs[name] = x[:1] if x is not None and is_shared else x
        inputs[f"{name}_step"] = 0 if x is None or is_shared else x.shape[1:].numel()
    return inputs


def _field(name: str, value: Any, real: str, *, is_input: bool) -> Field:
    if value is None or isinstance(value, Tensor):
        element = real if value is None else _NAMES[value.dtype]
        return Field(name, f"{'const ' * is_input}{element}*")
    if isinstance(value, list):
        return _field(name, value[0], real, is_input=True)._replace(length=len(value))
    if isinstance(value, float):
        return Field(name, "double" if isinstance(value, Double) else real)
    return Field(name, "Int3" if isinstance(value, tuple) else "int")


@functools.cache
def _structure(fields: tuple[Field, ...]) -> type[ctypes.Structure]:
    def ctype(field: Field) -> Any:
        element = _CTYPES.get(field.type, ctypes.c_void_p)
        return element * field.length if field.length else element

    members = [(field.name, ctype(field)) for field in fields]
    return type("Arguments", (ctypes.Structure,), {"_fields_": members})


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def tiles(size: Sides, height: int, width: int) -> int:
    """How many cover a volume, slice by slice: see `Place` in platform.cuh."""
    return size[0] * ceil_div(size[1], height) * ceil_div(size[2], width)
