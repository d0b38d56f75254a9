"""The vectorised, threaded C++ kernels."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..context import set_to
from . import fallback, interface
from .contract import Groups, Matching, SumGradients, Sums, Window, WindowGradients
from .formula import OPERATIONS, Formula
from .interface import Signature
from .library import Unavailable
from .own_plane import own_plane

INSTRUCTION_SET_VARIABLE = "TORCH_NLM_ISA"
_LARGEST_REUSED_BLOCK = 31 * 2**20
_CACHED_STRUCTURES = 4096
_Context, _Step, _Formula = (
    interface.declaration(f"nlm_{name}").structure for name in ("context", "step", "formula")
)
_recording: ContextVar[list[Callable[[], Any]] | None] = ContextVar("recording", default=None)


def recording_to(steps: list[Callable[[], Any]]) -> contextlib.AbstractContextManager[None]:
    """Append to `steps` a function that repeats each kernel's call, on the same memory."""
    return set_to(_recording, steps)


class CpuBackend:
    """Runs the widest instruction set that the processor has, unless told another."""

    def __init__(self, library: ctypes.CDLL, instruction_set: str | None = None) -> None:
        self.library = library
        # glibc hands freed blocks back to the system, and so faults every temporary in anew, until
        # it has seen a larger one freed. This one is never touched.
        torch.empty(_LARGEST_REUSED_BLOCK, dtype=torch.uint8, device="cpu")
        library.nlm_instruction_set.restype = ctypes.c_char_p
        names = (library.nlm_instruction_set(ctypes.c_int64(i)) for i in range(3))
        self.instruction_sets = [name.decode() for name in names if name]
        wanted = instruction_set or os.environ.get(INSTRUCTION_SET_VARIABLE)
        self.instruction_set = wanted or self.instruction_sets[-1]
        if self.instruction_set not in self.instruction_sets:
            raise Unavailable(
                f"{INSTRUCTION_SET_VARIABLE} must be one of {self.instruction_sets} "
                f"on this processor, got {wanted!r}"
            )

    def run(self, signature: Signature, tensors: Mapping[str, Any]) -> bool:
        """Point the kernel's structure at dense copies of its inputs, and at its outputs."""
        structure, arrays = interface.KERNELS[signature.kernel]
        problem = structure.from_buffer_copy(_with_numbers(signature))
        dense: list[Tensor] = []  # This keeps the copies alive during the call.
        for name, value in tensors.items():
            parts = value if isinstance(value, tuple) else (value,)
            if arrays[name].is_input:
                parts = tuple([each.resolve_neg().contiguous() for each in parts])
            elif not value.is_contiguous():
                raise ValueError(f"{name} must be contiguous")
            addresses = tuple([each.data_ptr() for each in parts])
            setattr(problem, name, addresses if isinstance(value, tuple) else addresses[0])
            dense += parts
        self._call(signature.kernel, problem, signature.dtype, dense)
        return True

    def _call(self, kernel: str, problem: ctypes.Structure, dtype: torch.dtype, used: Any) -> None:
        """`used` holds all that `problem` points to, which a recording has to keep alive."""
        index = self.instruction_sets.index(self.instruction_set)
        context = _Context(dtype == torch.float64, torch.get_num_threads(), index, _torch_pool())
        arguments = kernel, ctypes.byref(context), ctypes.byref(problem), used
        self._launch(*arguments)
        if (steps := _recording.get()) is not None:
            steps.append(functools.partial(self._launch, *arguments))

    def _launch(self, kernel: str, context: Any, problem: Any, used: Any) -> None:
        if status := getattr(self.library, f"nlm_{kernel}")(context, problem):
            kind = MemoryError if status == interface.OUT_OF_MEMORY else RuntimeError
            raise kind(f"nlm_{kernel}: {self.library.nlm_error(status).decode()}")

    def window_forward(self, window: Window, basis: Tensor | None, out: Sums) -> None:
        arguments = _window_arguments(window) | out._asdict()
        if out.difference_slope.numel():
            own = own_plane(window, basis).reshape(window.values.shape)
            footprint = tuple(window.patch if basis is None else basis.shape[3:])
            arguments |= {"own": own, "basis": basis, "footprint": footprint}
        self.run(*interface.bind("window_forward", arguments))

    def window_backward(self, window: Window, grad: SumGradients, out: WindowGradients) -> None:
        arguments = _window_arguments(window)
        arguments |= {
            f"grad_{name}": each for name, each in (grad._asdict() | out._asdict()).items()
        }
        nearest = arguments.pop("grad_nearest")
        arguments["nearest"] = None if nearest is None else nearest[:, None].contiguous()
        self.run(*interface.bind("window_backward", arguments))

    def project(self, image: Tensor, basis: Tensor, out: Tensor) -> None:
        self.run(*interface.bind("project", {"image": image, "basis": basis, "features": out}))

    def evaluate(
        self, formula: Formula, inputs: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> bool:
        addresses = [tensor.data_ptr() for tensor in (*inputs, *outputs)]
        operands = (ctypes.c_void_p * len(addresses))(*addresses)
        steps, strides = _arrays_of(formula)
        pointers = map(ctypes.addressof, (steps, strides, operands))
        problem = _Formula(len(steps), len(addresses), formula.size, *pointers)
        self._call(
            "evaluate", problem, inputs[0].dtype, (inputs, outputs, operands, steps, strides)
        )
        return True

    def eigenvectors(self, matrices: Tensor, values: Tensor, vectors: Tensor) -> None:
        """Leave this to torch, whose own routine is fast on a CPU."""
        fallback.eigenvectors(matrices, values, vectors)

    def pruned_search(
        self,
        coordinates: Tensor,
        start: Tensor,
        first: int,
        keep: Sequence[int],
        matches: Tensor,
        distances: Tensor,
    ) -> None:
        arguments = {
            "coordinates": coordinates,
            "start": start,
            "first": first,
            "stages": len(keep),
        }
        arguments |= {"keep": tuple(keep), "matches": matches, "distances": distances}
        self.run(*interface.bind("pruned_search", arguments))

    def match_patches(self, matching: Matching, matches: Tensor) -> None:
        sides = {"patch": tuple(matching.patch), "search": tuple(matching.search)}
        self.run(
            *interface.bind("match_patches", matching._asdict() | sides | {"matches": matches})
        )

    def filter_groups(self, groups: Groups, total: Tensor, weight: Tensor) -> None:
        arguments = groups._asdict() | {"total": total.zero_(), "weight": weight.zero_()}
        arguments |= {"patch": tuple(groups.patch), "matches": groups.matches.contiguous()}
        self.run(*interface.bind("filter_groups", arguments))


@functools.lru_cache(_CACHED_STRUCTURES)
def _with_numbers(signature: Signature) -> ctypes.Structure:
    structure = interface.KERNELS[signature.kernel].structure
    return structure(**{k: n for k, n in signature.numbers.items() if hasattr(structure, k)})


@functools.lru_cache(_CACHED_STRUCTURES)
def _arrays_of(formula: Formula) -> tuple[Any, Any]:
    """Return a formula's steps and strides as C arrays."""
    steps = [
        _Step(OPERATIONS.index(name), inputs, operand, formula.offsets[operand][row], number)
        for name, inputs, operand, row, number in formula.steps
    ]
    strides = [stride for along in formula.strides for stride in along]
    return (_Step * len(steps))(*steps), (ctypes.c_int64 * len(strides))(*strides)


def _window_arguments(window: Window) -> dict[str, Any]:
    values, guide, decay, valid, patch, taps, searches, aggregate = window
    arguments: dict[str, Any] = {"values": values, "guide": guide, "decay": decay, "valid": valid}
    arguments |= {"patch": tuple(patch), "aggregate": tuple(aggregate)}
    return arguments | {"search": tuple(map(tuple, searches)), "taps": tuple(map(tuple, taps))}


@functools.cache
def _torch_pool() -> int | None:
    """The address of torch_parallel_for, which lends torch's threads to the kernels."""
    # The pool's threads don't exist in a forked child, where any parallel torch op would wait
    # for them for ever. Such a child runs on one thread, as DataLoader's workers do.
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
    for name in ("libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll"):
        with contextlib.suppress(OSError, AttributeError):
            library = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / name))
            return ctypes.cast(library.torch_parallel_for, ctypes.c_void_p).value
    return None
