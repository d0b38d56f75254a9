"""Replaying a function's operations on small CPU tensors, whose time is mostly Python's.

This is the CPU's counterpart of a CUDA graph. A recording keeps every tensor that one call made.
A replay runs the same operations and kernels on that memory, so it gives the same bits, but makes
no views, allocations or plans. Wherever the function reads a value into Python, the recording
branches, so the recordings of one shape form a tree.
"""

import functools
import threading
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_map_only

from .. import backends
from ..backends import cpu
from .modes import is_traced

_Function = TypeVar("_Function", bound=Callable[..., Any])
# A recording takes as long as ten calls, so it is made only for a path that keeps recurring. It is
# made for inputs of at most this many values.
_CALLS_BEFORE, _MOST_VALUES = 8, 2**14
# A function keeps the trees of this many shapes, and each tree stops growing at this many bytes.
_TREES, _MOST_BYTES = 4, 2**25
_aten = torch.ops.aten
_WITHOUT_WORK = (_aten.empty, _aten.new_empty, _aten.empty_like)
_CONSTANT = (_aten.arange, _aten.new_zeros, _aten.zeros_like, _aten.ones_like, _aten.full_like)


def replayed(function: _Function) -> _Function:
    """Decorate a function whose positional arguments are tensors and hashable constants.

    It must have no side effect. The structure of its result must be one that
    `torch.utils._pytree` can take apart.
    """
    trees = functools.lru_cache(_TREES)(lambda *_: _Tree())

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        tensors = [each for each in arguments if isinstance(each, Tensor)]
        if not can_replay(*tensors):
            return function(*arguments)
        forms = [(x.shape, x.dtype) if isinstance(x, Tensor) else x for x in arguments]
        tree = trees(id(backends.select(tensors[0].device)), torch.get_num_threads(), *forms)
        if not tree.lock.acquire(blocking=False):
            return function(*arguments)
        try:
            return tree.run(function, arguments, tensors)
        finally:
            tree.lock.release()

    return call  # type: ignore[return-value]


def can_replay(*tensors: Tensor) -> bool:
    """Return whether a call on these tensors may be recorded.

    A mode may want to see or change each operation, and the torch backend has too many.
    """
    if not tensors or is_traced() or torch.jit.is_tracing() or torch.autograd._profiler_enabled():
        return False
    if torch._C._len_torch_dispatch_stack() or torch._C._len_torch_function_stack():
        return False
    for x in tensors:
        is_small = type(x) is Tensor and x.is_cpu and 0 < x.numel() <= _MOST_VALUES
        if not is_small or (x.requires_grad and torch.is_grad_enabled()):
            return False
    return isinstance(backends.select(tensors[0].device), cpu.CpuBackend)


class _Segment:
    """The steps up to the next read of a value, or up to the function's result.

    Attributes:
        steps: None until the segment is recorded.
        made: What its operations returned. A branch that is recorded later shares that memory.
        read: Returns the value that selects one of the `branches`. The last segment has none.
        misses: How many calls have reached it while it was not recorded.
    """

    def __init__(self) -> None:
        self.steps: list[Callable[[], Any]] | None = None
        self.made: list[Any] = []
        self.read: Callable[[], Any] | None = None
        self.branches: dict[str, _Segment] = defaultdict(_Segment)
        self.result: Any = None
        self.misses, self.is_repeatable = 0, True


class _Tree:
    """All calls share a tree's memory, so only one thread may use it at a time."""

    def __init__(self) -> None:
        self.lock, self.root, self.bytes = threading.Lock(), _Segment(), 0
        self.inputs: list[Tensor] = []

    def run(self, function: Callable[..., Any], arguments: Any, tensors: list[Tensor]) -> Any:
        with torch.inference_mode():
            last = self._replay(tensors)
        if last.steps is not None:
            return tree_map_only(Tensor, Tensor.clone, last.result)
        result = function(*arguments)  # This also fills the caches that the function uses.
        last.misses += 1
        if last.misses > _CALLS_BEFORE and last.is_repeatable and self.bytes < _MOST_BYTES:
            try:
                with torch.inference_mode():
                    self._record(function, arguments, tensors)
            except _Unrepeatable:
                last.is_repeatable = False
        return result

    def _replay(self, tensors: list[Tensor]) -> _Segment:
        """Return the segment that holds the result, or the first one that is not recorded."""
        for own, given in zip(self.inputs, tensors, strict=False):
            own.copy_(given)
        segment = self.root
        while segment.steps is not None:
            for step in segment.steps:
                step()
            if segment.read is None:
                break
            segment = segment.branches[repr(segment.read())]
        return segment

    def _record(self, function: Callable[..., Any], arguments: Any, tensors: list[Tensor]) -> None:
        self.inputs = self.inputs or [x.new_empty(x.shape) for x in tensors]
        own = (each.copy_(given) for each, given in zip(self.inputs, tensors, strict=True))
        arguments = [next(own) if isinstance(each, Tensor) else each for each in arguments]
        recorder = _Recorder(self)
        with _Reads(recorder), recorder, cpu.recording_to(recorder.steps):
            recorder.segment_ends(None, function(*arguments))


class _Unrepeatable(Exception):
    """The shape of a result depends on the values, or the values have left torch."""


class _Recorder(TorchDispatchMode):
    """Follows the recorded segments of a tree, and records those that come after them."""

    def __init__(self, tree: _Tree) -> None:
        super().__init__()
        self.tree, self.segment = tree, tree.root
        self.steps: list[Callable[[], Any]] = []
        self.made: list[Any] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Spare the second that importing the compiler would take."""
        return False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with self:
            if op.namespace == "torch_nlm":
                return op._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
            result = op.decompose(*args, **kwargs)
        if result is not NotImplemented:
            return result
        if _has_dynamic_shape(op, args):
            raise _Unrepeatable
        result, again = op(*args, **kwargs), functools.partial(op._op, *args, **kwargs)
        if torch.Tag.data_dependent_output in op.tags:
            self.segment_ends(again, result)
        elif op._schema.is_mutable:
            self.steps.append(again)
        elif not op.is_view and op.overloadpacket is not _aten._unsafe_view:
            result = self._kept(result)
            if op.overloadpacket not in _WITHOUT_WORK:
                self.steps.append(_into(result, op, args, kwargs))
        return result

    def _kept(self, result: Any) -> Any:
        """In a segment that is recorded already, move the result to where a replay has it."""
        tensors = tree_flatten(result)[0]
        if self.segment.steps is None:
            self.tree.bytes += sum(each.nbytes for each in tensors)
        else:
            result = self.segment.made[len(self.made)]
            torch._foreach_copy_(tree_flatten(result)[0], tensors)
        self.made.append(result)
        return result

    def segment_ends(self, read: Callable[[], Any] | None, value: Any) -> None:
        segment = self.segment
        if segment.steps is None:
            segment.steps, segment.made, segment.read = [*self.steps], self.made, read
            segment.result = value
        self.steps.clear()
        self.made = []
        if read is not None:
            self.segment = segment.branches[repr(value)]


class _Reads(TorchFunctionMode):
    """These ways of reading a tensor are not operations, so the recorder would miss them."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (Tensor.numpy, Tensor.__array__):
            raise _Unrepeatable
        result = function(*args, **kwargs or {})
        if function is Tensor.tolist:
            self.recorder.segment_ends(args[0].tolist, result)
        return result


def _has_dynamic_shape(op: OpOverload, args: Any) -> bool:
    if op is _aten.index.Tensor:
        return any(each is not None and each.dtype == torch.bool for each in args[1])
    return torch.Tag.dynamic_output_shape in op.tags


def _into(result: Any, op: OpOverload, args: Any, kwargs: dict[str, Any]) -> Callable[[], Any]:
    """Return a function that repeats an operation, and writes into its earlier result."""
    outputs = tree_flatten(result)[0]
    if op.overloadpacket is _aten._to_copy:
        return functools.partial(result.copy_, args[0])
    if op.overloadpacket in _CONSTANT:
        return functools.partial(result.copy_, result.clone())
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
