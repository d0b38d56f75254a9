"""Replaying a function's operations on small CPU tensors, whose time is mostly Python's.

This is the CPU's counterpart of a CUDA graph. A recording keeps every tensor that one call made.
A replay runs the same operations and kernels on that memory, so it gives the same bits, but makes
no views, allocations or plans.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_unflatten

from .. import backends
from ..backends import cpu
from .pointwise import can_fuse

_Function = TypeVar("_Function", bound=Callable[..., Any])
# A recording takes as long as several calls, so it is made only for a shape that keeps recurring.
# At most this many are kept, for inputs of at most this many values.
_CALLS_BEFORE, _RECORDINGS, _MOST_VALUES = 8, 4, 2**14
_aten = torch.ops.aten
_WITHOUT_WORK = (_aten.empty, _aten.new_empty, _aten.empty_like, _aten._unsafe_view)


def replayed(function: _Function) -> _Function:
    """Decorate a function whose positional arguments are tensors and hashable constants.

    It must have no side effect, and must not branch on a tensor's values. The structure of its
    result must be one that `torch.utils._pytree` can take apart.
    """
    slots = functools.lru_cache(_RECORDINGS)(lambda *_: _Slot())

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        tensors = [each for each in arguments if isinstance(each, Tensor)]
        if not _suits(tensors):
            return function(*arguments)
        forms = [(x.shape, x.stride(), x.dtype) if isinstance(x, Tensor) else x for x in arguments]
        slot = slots(id(backends.select(tensors[0].device)), torch.get_num_threads(), *forms)
        slot.calls += 1
        if slot.calls <= _CALLS_BEFORE or not slot.lock.acquire(blocking=False):
            return function(*arguments)
        try:
            with torch.inference_mode():
                slot.recording = slot.recording or _Recording(function, arguments)
                slot.recording.replay(tensors)
            return slot.recording.result()
        finally:
            slot.lock.release()

    return call  # type: ignore[return-value]


def _suits(tensors: list[Tensor]) -> bool:
    """A mode may want to see or change each operation, and the torch backend has too many."""
    if not can_fuse(tensors) or torch.jit.is_tracing():
        return False
    if torch._C._len_torch_dispatch_stack() or torch._C._len_torch_function_stack():
        return False
    is_small = all(type(x) is Tensor and x.is_cpu and x.numel() <= _MOST_VALUES for x in tensors)
    return is_small and isinstance(backends.select(tensors[0].device), cpu.CpuBackend)


class _Slot:
    """All calls share a recording's memory, so only one thread may use it at a time."""

    def __init__(self) -> None:
        self.calls, self.lock = 0, threading.Lock()
        self.recording: _Recording | None = None


class _Recording(TorchDispatchMode):
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        super().__init__()
        self.steps: list[Callable[[], Any]] = []
        own = [each.clone() if isinstance(each, Tensor) else each for each in arguments]
        self.inputs = [each for each in own if isinstance(each, Tensor)]
        with self, cpu.recording_to(self.steps):
            self.leaves, self.structure = tree_flatten(function(*own))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Spare the second that importing the compiler would take."""
        return False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with self:
            result = op.decompose(*args, **kwargs)
        if result is not NotImplemented:
            return result
        result = op(*args, **kwargs)
        if op._schema.is_mutable:
            self.steps.append(functools.partial(op, *args, **kwargs))
        elif not op.is_view and op.overloadpacket not in _WITHOUT_WORK:
            self.steps.append(_into(result, op, args, kwargs))
        return result

    def replay(self, tensors: list[Tensor]) -> None:
        for own, given in zip(self.inputs, tensors, strict=True):
            own.copy_(given)
        for step in self.steps:
            step()

    def result(self) -> Any:
        copies = [each.clone() if isinstance(each, Tensor) else each for each in self.leaves]
        return tree_unflatten(copies, self.structure)


def _into(result: Any, op: OpOverload, args: Any, kwargs: dict[str, Any]) -> Callable[[], Any]:
    """Return a function that repeats an operation, and writes into its earlier result."""
    outputs = tree_flatten(result)[0]
    if (variant := _out_variant(op)) is None:
        return lambda: torch._foreach_copy_(outputs, tree_flatten(op(*args, **kwargs))[0])
    names = [each.name for each in variant._schema.arguments if each.is_out]
    return functools.partial(variant._op, *args, **kwargs, **dict(zip(names, outputs, strict=True)))


@functools.cache
def _out_variant(op: OpOverload) -> OpOverload | None:
    for name in op.overloadpacket.overloads():
        other = getattr(op.overloadpacket, name)
        if any(each.is_out for each in other._schema.arguments) and _inputs(other) == _inputs(op):
            return other
    return None


def _inputs(op: OpOverload) -> list[str]:
    return [f"{each.type} {each.name}" for each in op._schema.arguments if not each.is_out]
