"""A kernel with its constants, and a launch of it with its arguments.

The struct that a kernel takes is written from the arguments' names and types, so the compiler
checks that both sides agree.
"""

import hashlib
import itertools
import struct
from collections.abc import Mapping, Sequence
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
# The letters by which `struct` packs each type of number.
_LETTERS = {"float": "f", "double": "d", "int": "i", "Int3": "iii"}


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
    registers: int | None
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
    """The kernel's struct holds the addresses of `tensors`, and then `numbers`.

    So a launch can be planned once, and repeated with other tensors of the same shapes.
    """

    kernel: Kernel
    blocks: int
    shared_bytes: int
    tensors: Sequence[Tensor | None]
    numbers: bytes

    def on(self, tensors: Sequence[Tensor | None]) -> "Launch":
        return Launch(self.kernel, self.blocks, self.shared_bytes, tensors, self.numbers)

    def packed(self) -> bytes:
        addresses = [0 if x is None else x.data_ptr() for x in self.tensors]
        return struct.pack(f"{len(addresses)}P", *addresses) + self.numbers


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
    registers: int | None = None,
) -> Launch:
    """Plan a launch of the kernel in the file `name`.

    Inputs are tensors or None, or else numbers, tuples of three integers, or lists of those. The
    first tensor of reals sets their type, and an empty tensor is passed as null. `registers` limits
    a thread's registers. Given a limit, the compiler tends to use all of it.
    """
    given = {**inputs, **outputs}
    arrays = {key: x for key, x in given.items() if x is None or isinstance(x, Tensor)}
    present = [x for x in arrays.values() if x is not None]
    like = next((x for x in present if x.is_floating_point()), present[0])
    real, device, tensors, fields = _NAMES[like.dtype], like.device, [], []
    for key, x in arrays.items():
        if x is not None and key in inputs:
            x = x.resolve_neg().contiguous()
        if x is not None and (x.device != device or not x.is_contiguous()):
            raise ValueError(f"{key} must be contiguous and on {device}")
        tensors.append(x if x is not None and x.numel() else None)
        element = real if x is None else _NAMES[x.dtype]
        fields.append(Field(key, f"{'const ' * (key in inputs)}{element}*"))
    letters = ""
    numbers: list[float] = []
    for key, value in inputs.items():
        if key not in arrays:
            items = value if isinstance(value, list) else [value]
            kind = _type_of(items[0], real)
            fields.append(Field(key, kind, len(value) if items is value else 0))
            letters += _LETTERS[kind] * len(items)
            numbers += itertools.chain(*items) if kind == "Int3" else items
    if max([blocks, *(value for value in inputs.values() if type(value) is int)]) > MOST_INT:
        raise TooLarge
    packed = struct.pack(f"{letters}0P", *numbers)  # A struct is as long as whole pointers.
    kernel = Kernel(name, real, threads, registers, tuple(constants.items()), tuple(fields))
    return Launch(kernel, blocks, shared_bytes, tensors, packed)


def registers_for(reals: int, like: Tensor) -> int:
    """Return the registers that hold this many values of a tensor's type."""
    return min(reals * like.element_size() // 4, MOST_REGISTERS)


def per_image(**tensors: Tensor | None) -> dict[str, Any]:
    """Inputs with a row for each image, and the step between their rows. A fit's one row, which
    is expanded over the batch, then needs no copy."""
    inputs: dict[str, Any] = {}
    for name, x in tensors.items():
        is_shared = x is None or x.stride(0) == 0
        inputs[name] = x[:1] if x is not None and is_shared else x
        inputs[f"{name}_step"] = 0 if x is None or is_shared else x.shape[1:].numel()
    return inputs


def _type_of(number: Any, real: str) -> str:
    if isinstance(number, float):
        return "double" if isinstance(number, Double) else real
    return "Int3" if isinstance(number, tuple) else "int"


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def tiles(size: Sides, height: int, width: int) -> int:
    """How many cover a volume, slice by slice: see `Place` in platform.cuh."""
    return size[0] * ceil_div(size[1], height) * ceil_div(size[2], width)
