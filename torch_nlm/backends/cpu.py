"""The vectorised, threaded C++ kernels. The ops have already checked the tensors' shapes."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from . import fallback, interface
from .contract import (
    Band,
    Blending,
    BlockMeans,
    Groups,
    Matching,
    OutlierSearch,
    PatchMeans,
    PixelMeans,
    Sides,
    SumGradients,
    Sums,
    Window,
    WindowGradients,
    is_map,
)
from .formula import OPERATIONS, Formula
from .library import Unavailable
from .own_plane import own_plane

INSTRUCTION_SET_VARIABLE = "TORCH_NLM_ISA"
_LARGEST_REUSED_BLOCK = 31 * 2**20
_CACHED_FORMULAS = 2048


class CpuBackend:
    """Runs the widest instruction set that the processor has, unless told another."""

    eigenvectors = staticmethod(fallback.eigenvectors)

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

    def call(
        self,
        function: str,
        problem: ctypes.Structure,
        inputs: dict[str, Tensor | None],
        outputs: dict[str, Tensor | None],
    ) -> None:
        """Point `problem` at the tensors and run it. The first input sets type and device."""
        dense = {k: t.resolve_neg().contiguous() for k, t in inputs.items() if t is not None}
        like = next(iter(dense.values()))
        for name, tensor in (dense | outputs).items():
            if tensor is None or not tensor.numel():
                continue
            if tensor.device != like.device or not tensor.is_contiguous():
                raise ValueError(f"{name} must be contiguous and on {like.device}")
            setattr(problem, name, tensor.data_ptr())
        self._run(function, problem, like.dtype)

    def _run(self, function: str, problem: ctypes.Structure, dtype: torch.dtype) -> None:
        index = self.instruction_sets.index(self.instruction_set)
        is_double = dtype == torch.float64
        context = interface.Context(is_double, torch.get_num_threads(), index, _torch_pool())
        status = getattr(self.library, function)(ctypes.byref(context), ctypes.byref(problem))
        if status:
            kind = MemoryError if status == interface.OUT_OF_MEMORY else RuntimeError
            raise kind(f"{function}: {self.library.nlm_error(status).decode()}")

    def window_forward(self, window: Window, basis: Tensor | None, out: Sums) -> None:
        problem, inputs = _describe(window)
        if out.difference_slope.numel():
            problem.footprint = tuple(window.patch if basis is None else basis.shape[3:])
            inputs |= {"own": own_plane(window, basis), "basis": basis}
        self.call("nlm_window_forward", problem, inputs, out._asdict())

    def window_backward(self, window: Window, grad: SumGradients, out: WindowGradients) -> None:
        problem, inputs = _describe(window)
        inputs |= {"grad_differences": grad.differences, "grad_weight": grad.weight}
        inputs |= {"grad_largest": grad.largest, "nearest": grad.nearest}
        outputs = {f"grad_{name}": tensor for name, tensor in out._asdict().items()}
        self.call("nlm_window_backward", problem, inputs, outputs)

    def project(
        self, image: Tensor, basis: Tensor, out: Tensor, *, is_mirrored: bool = False
    ) -> None:
        sizes = (*image.shape[:2], basis.shape[1], tuple(out.shape[2:]), tuple(basis.shape[3:]))
        problem = interface.Projection(*sizes, is_mirrored=is_mirrored)
        self.call("nlm_project", problem, {"image": image, "basis": basis}, {"features": out})

    def project_mirrored(self, image: Tensor, basis: Tensor, out: Tensor) -> bool:
        self.project(image, basis, out, is_mirrored=True)
        return True

    def average_patches(self, problem: PatchMeans, out: Tensor) -> bool:
        image, searches, decays = problem.image, tuple(problem.searches), tuple(problem.decays)
        _, components, matched, _, _, patch = problem.basis.shape
        counts = (*image.shape[:2], matched, components, len(searches), patch)
        sizes = interface.PatchMeansStruct(*counts, tuple(image.shape[2:]), searches, decays)
        self.call("nlm_average_patches", sizes, _tensors_of(problem), {"means": out})
        return True

    def average_pixels(self, problem: PixelMeans, out: Tensor) -> bool:
        values, sigma, _, matched, passes = problem
        searches, spacings, decays = zip(*passes, strict=True)
        counts = (*values.shape[:2], matched, len(passes), is_map(sigma))
        sizes = interface.PixelMeansStruct(
            *counts, tuple(values.shape[2:]), searches, spacings, decays
        )
        self.call("nlm_average_pixels", sizes, _tensors_of(problem), {"means": out})
        return True

    def blend(self, problem: Blending, out: Tensor) -> bool:
        outputs = [each.contiguous() for each in problem.outputs]
        flags = (is_map(problem.sigma), problem.is_volume, problem.includes_input)
        sizes = interface.BlendingStruct(
            *out.shape[:2], len(outputs), *flags, tuple(out.shape[2:]), tuple(problem.classes)
        )
        sizes.outputs = tuple(each.data_ptr() for each in outputs)
        self.call("nlm_blend", sizes, _tensors_of(problem), {"blended": out})
        return True

    def find_outliers(self, problem: OutlierSearch, out: Tensor) -> bool:
        limits = (problem.spreads, problem.sigmas, problem.by_skew)
        sizes = interface.Outliers(*problem.variance.shape, tuple(out.shape[2:]), *limits)
        self.call("nlm_find_outliers", sizes, _tensors_of(problem), {"kept": out})
        return True

    def measure_blocks(self, problem: BlockMeans, out: Tensor) -> bool:
        sizes = interface.BlockMeasures(out[0].numel(), len(problem.ends))
        self.call("nlm_measure_blocks", sizes, _tensors_of(problem), {"measures": out})
        return True

    def halve(self, image: Tensor, out: Tensor) -> bool:
        sizes = interface.Halving(image.shape[:2].numel(), tuple(image.shape[2:]))
        self.call("nlm_halve", sizes, {"image": image}, {"halved": out})
        return True

    def fade_band(self, problem: Band, out: Tensor) -> bool:
        flags = (is_map(problem.variance), problem.subtracts)
        sizes = interface.BandStruct(
            *out.shape[:2], *flags, tuple(out.shape[2:]), problem.limit, problem.by_blur
        )
        self.call("nlm_fade_band", sizes, _tensors_of(problem), {"result": out})
        return True

    def warp(self, image: Tensor, flow: Tensor, taps: int, out: Tensor) -> None:
        cell = image.shape[2] // flow.shape[2]
        problem = interface.Warping(*image.shape[:2], tuple(flow.shape[2:]), cell, taps)
        self.call("nlm_warp", problem, {"image": image, "flow": flow}, {"warped": out})

    def fill_gaps(
        self, image: Tensor, valid: Tensor, reach: Sides, filler: Tensor, out: Tensor
    ) -> None:
        problem = interface.Gaps(*image.shape[:2], tuple(image.shape[2:]), tuple(reach))
        inputs: dict[str, Tensor | None] = {"image": image, "valid": valid, "fillers": filler}
        self.call("nlm_fill_gaps", problem, inputs, {"filled": out})

    def evaluate(
        self, formula: Formula, inputs: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> bool:
        addresses = [tensor.data_ptr() for tensor in (*inputs, *outputs)]
        operands = (ctypes.c_void_p * len(addresses))(*addresses)
        shared = _describe_formula(formula)
        problem = interface.FormulaStruct.from_buffer_copy(shared)
        problem.operands = ctypes.addressof(operands)
        self._run("nlm_evaluate", problem, inputs[0].dtype)
        return True

    def pruned_search(
        self,
        coordinates: Tensor,
        start: Tensor,
        first: int,
        keep: Sequence[int],
        matches: Tensor,
        distances: Tensor,
    ) -> None:
        batch, features, points = coordinates.shape
        sizes = (batch, features, points, first, start.shape[1], len(keep), tuple(keep))
        problem = interface.Search(*sizes)
        outputs: dict[str, Tensor | None] = {"matches": matches, "distances": distances}
        self.call(
            "nlm_pruned_search", problem, {"coordinates": coordinates, "start": start}, outputs
        )

    def match_patches(self, matching: Matching, matches: Tensor) -> None:
        pilot, references, patch, search, centres, variance, flat = matching
        problem = _describe_groups(pilot, matches, patch)
        problem.search, problem.windows, problem.flat = tuple(search), matching.windows, flat
        inputs = {"pilot": pilot, "references": references, "centres": centres}
        inputs["variance"] = variance
        self.call("nlm_match_patches", problem, inputs, {"matches": matches})

    def filter_groups(self, groups: Groups, total: Tensor, weight: Tensor) -> None:
        problem = _describe_groups(groups.pilot, groups.matches, groups.patch)
        inputs = groups._asdict()
        del inputs["patch"]
        sums: dict[str, Tensor | None] = {"total": total.zero_(), "weight": weight.zero_()}
        self.call("nlm_filter_groups", problem, inputs, sums)


def _tensors_of(problem: Any) -> dict[str, Tensor | None]:
    return {name: each for name, each in problem._asdict().items() if isinstance(each, Tensor)}


@functools.lru_cache(_CACHED_FORMULAS)
def _describe_formula(formula: Formula) -> interface.FormulaStruct:
    """Without its operands. It owns the arrays that it points to."""
    steps = [
        interface.StepStruct(
            OPERATIONS.index(name), inputs, operand, formula.offsets[operand][row], number
        )
        for name, inputs, operand, row, number in formula.steps
    ]
    strides = [stride for along in formula.strides for stride in along]
    arrays = (interface.StepStruct * len(steps))(*steps), (ctypes.c_int64 * len(strides))(*strides)
    return interface.FormulaStruct(len(steps), len(formula.strides), formula.size, *arrays)


def _describe_groups(pilot: Tensor, matches: Tensor, patch: Sides) -> interface.GroupsStruct:
    """The sizes of a set of patch groups."""
    return interface.GroupsStruct(
        *pilot.shape[:2], *matches.shape[1:], tuple(pilot.shape[2:]), tuple(patch)
    )


def _describe(window: Window) -> tuple[interface.WindowStruct, dict[str, Tensor | None]]:
    values, guide, decay, valid = window[:4]
    problem = interface.WindowStruct(
        *values.shape[:2],
        guide.shape[1],
        len(window.searches),
        tuple(values.shape[2:]),
        tuple(window.patch),
        tuple(window.aggregate),
        decay_is_map=is_map(decay),
        search=tuple(map(tuple, window.searches)),
        taps=tuple(map(tuple, window.taps)),
    )
    return problem, {"values": values, "guide": guide, "decay": decay, "valid": valid}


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
