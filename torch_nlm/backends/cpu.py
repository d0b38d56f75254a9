"""The vectorised, threaded C++ kernels."""

import contextlib
import ctypes
import functools
import os
from pathlib import Path

import torch
from torch import Tensor

from . import interface
from .contract import Groups
from .library import Unavailable
from .native import NativeBackend, describe_groups

INSTRUCTION_SET_VARIABLE = "TORCH_NLM_ISA"
_LARGEST_REUSED_BLOCK = 31 * 2**20


class CpuBackend(NativeBackend):
    """Runs the widest instruction set that the processor has, unless told another."""

    def __init__(self, library: ctypes.CDLL, instruction_set: str | None = None) -> None:
        super().__init__(library)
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

    def context(self, device: torch.device) -> interface.Context:
        index = self.instruction_sets.index(self.instruction_set)
        return interface.Context(0, torch.get_num_threads(), index, _torch_pool())

    def filter_groups(self, groups: Groups, total: Tensor, weight: Tensor) -> None:
        problem, inputs = (
            describe_groups(groups.pilot, groups.matches, groups.patch),
            groups._asdict(),
        )
        del inputs["patch"]
        self.call("nlm_filter_groups", problem, inputs, {"total": total, "weight": weight})


@functools.cache
def _torch_pool() -> int | None:
    """The address of torch_parallel_for, which lends torch's threads to the kernels."""
    # The pool's threads don't exist in a forked child, where any parallel torch op would wait
    # for them for ever. Such a child runs on one thread, as DataLoader's workers do.
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
    for name in ("libtorch_cpu.so", "libtorch_cpu.dylib"):
        with contextlib.suppress(OSError, AttributeError):
            library = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / name))
            return ctypes.cast(library.torch_parallel_for, ctypes.c_void_p).value
    return None
