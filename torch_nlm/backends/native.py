"""Passing tensors to a native library. The ops have already checked their shapes."""

import ctypes
from collections.abc import Sequence

import torch
from torch import Tensor

from . import interface
from .contract import Sides, SumGradients, Sums, Window, WindowGradients


class NativeBackend:
    """The calls that the CPU and CUDA libraries share."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self.library = library

    def context(self, device: torch.device) -> interface.Context:
        """Where and how the next call runs."""
        raise NotImplementedError

    def workspace(self, function: str, problem: ctypes.Structure, like: Tensor) -> Tensor | None:
        """Scratch memory for a call, where the library doesn't allocate its own."""
        return None

    def typed_context(self, like: Tensor) -> interface.Context:
        context = self.context(like.device)
        context.is_double = like.dtype == torch.float64
        return context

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
        context = self.typed_context(like)
        status = getattr(self.library, function)(ctypes.byref(context), ctypes.byref(problem))
        if status:
            kind = MemoryError if status == interface.OUT_OF_MEMORY else RuntimeError
            raise kind(f"{function}: {self.library.nlm_error(status).decode()}")

    def window_forward(self, window: Window, basis: Tensor | None, out: Sums) -> None:
        problem, inputs = _describe(window)
        if out.difference_slope.numel():
            problem.footprint = tuple(window.patch if basis is None else basis.shape[3:])
            inputs |= {"own": _own_plane(window, basis), "basis": basis}
        self.call("nlm_window_forward", problem, inputs, out._asdict())

    def window_backward(self, window: Window, grad: SumGradients, out: WindowGradients) -> None:
        problem, inputs = _describe(window)
        inputs |= {"grad_differences": grad.differences, "grad_weight": grad.weight}
        inputs |= {"grad_largest": grad.largest, "nearest": grad.nearest}
        outputs = {f"grad_{name}": tensor for name, tensor in out._asdict().items()}
        self.call("nlm_window_backward", problem, inputs, outputs)

    def project(self, image: Tensor, basis: Tensor, out: Tensor) -> None:
        sizes = (*image.shape[:2], basis.shape[1], tuple(out.shape[2:]), tuple(basis.shape[3:]))
        inputs: dict[str, Tensor | None] = {"image": image, "basis": basis}
        self.call("nlm_project", interface.Projection(*sizes), inputs, {"features": out})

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
        scratch = self.workspace("nlm_search_workspace", problem, coordinates)
        outputs = {"matches": matches, "distances": distances, "workspace": scratch}
        self.call(
            "nlm_pruned_search", problem, {"coordinates": coordinates, "start": start}, outputs
        )

    def match_patches(
        self, pilot: Tensor, references: Tensor, patch: Sides, search: Sides, matches: Tensor
    ) -> None:
        problem = describe_groups(pilot, matches, patch)
        problem.search = tuple(search)
        scratch = self.workspace("nlm_match_workspace", problem, pilot)
        outputs = {"matches": matches, "workspace": scratch}
        self.call("nlm_match_patches", problem, {"pilot": pilot, "references": references}, outputs)


def describe_groups(pilot: Tensor, matches: Tensor, patch: Sides) -> interface.Groups:
    """The sizes of a set of patch groups."""
    return interface.Groups(
        *pilot.shape[:2], *matches.shape[1:], tuple(pilot.shape[2:]), tuple(patch)
    )


def _describe(window: Window) -> tuple[interface.Window, dict[str, Tensor | None]]:
    values, guide, decay, valid = window[:4]
    problem = interface.Window(
        *values.shape[:2],
        guide.shape[1],
        len(window.searches),
        tuple(values.shape[2:]),
        tuple(window.patch),
        tuple(window.aggregate),
        decay_is_map=decay.shape[2:].numel() > 1,
        search=tuple(map(tuple, window.searches)),
        taps=tuple(map(tuple, window.taps)),
    )
    return problem, {"values": values, "guide": guide, "decay": decay, "valid": valid}


def _own_plane(window: Window, basis: Tensor | None) -> Tensor:
    """Each pixel's features times their slope in that pixel, leaving mirrored copies aside."""
    guide = window.guide
    if basis is not None:
        depth, height, width = basis.shape[3:]
        return basis[..., depth // 2, height // 2, width // 2].mT @ guide.flatten(2)
    tap = 1.0
    for axis, taps in enumerate(window.taps, start=2):
        guide = guide.narrow(axis, len(taps) // 2, window.values.shape[axis])
        tap *= taps[len(taps) // 2]
    return guide * tap
