"""Running tensor code as one kernel, where no derivative or graph is wanted.

Each of torch's own operations is a pass over memory and, on a GPU, a launch. A function under
`pointwise` is written in a small part of torch, and runs as it stands wherever a derivative or a
graph is wanted. Elsewhere it is traced once, and a backend runs all its steps in one pass.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .. import backends
from ..backends import interface
from ..backends.formula import AXES, Formula, Step
from .modes import is_traced
from .tracing import Value, steps_of

_Function = TypeVar("_Function", bound=Callable[..., Any])
_CACHED_PLANS = 2048


class _Rows(NamedTuple):
    tensor: Tensor
    axes: tuple[int, ...]


class _Stacked(NamedTuple):
    values: Sequence[Any]
    axis: int


def rows(tensor: Tensor, *axes: int) -> list[Tensor]:
    """Mark an argument, so that a pointwise function gets the list of its slices along these axes.

    The default is the last axis.
    """
    return _Rows(tensor, tuple(axis % tensor.ndim for axis in axes or (-1,)))  # type: ignore[return-value]


def stacked(values: Sequence[Tensor], axis: int = -1) -> Tensor:
    """Stand in for `torch.stack` in the result of a pointwise function."""
    return _Stacked(values, axis)  # type: ignore[return-value]


def total(values: Sequence[Tensor]) -> Tensor:
    """Add up a list of tensors, such as an argument's rows. The next few reduce them likewise."""
    return functools.reduce(operator.add, values)


def mean(values: Sequence[Tensor]) -> Tensor:
    return total(values) / len(values)


def dot(values: Sequence[Tensor], weights: Sequence[Tensor | float]) -> Tensor:
    return total([value * weight for value, weight in zip(values, weights, strict=True)])


def greatest(values: Sequence[Tensor]) -> Tensor:
    return functools.reduce(torch.maximum, values)


def least(values: Sequence[Tensor]) -> Tensor:
    return functools.reduce(torch.minimum, values)


def pointwise(function: _Function) -> _Function:
    """Decorate a function of positional arguments that returns a tensor or a tuple of them.

    Arguments are tensors of one floating type, `rows`, tuples of those, or constants, for each of
    which it is traced anew. Shapes are aligned at their first axes. Every result has the shape that
    all arguments broadcast to, and their type.

    It may use arithmetic, comparisons, `torch.where` and the methods that `tracing` lists. Anything
    else raises a TypeError when it is traced: reductions, indexing, powers, or a branch on a value.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _holds_list(arguments):  # Another pointwise function has sliced them already.
            return function(*arguments)
        if torch.compiler.is_compiling():
            return _in_torch(function, arguments)
        tensors: list[Tensor] = []
        forms = _forms(arguments, tensors)
        if not tensors:  # Another pointwise function is being traced.
            return function(*arguments)
        plan = _plan(function, forms) if can_fuse(tensors) else None
        results = None if plan is None else _run(plan, tensors)
        return _in_torch(function, arguments) if results is None else results

    return call  # type: ignore[return-value]


def _holds_list(arguments: tuple[Any, ...]) -> bool:
    for each in arguments:
        if type(each) is list or (type(each) is tuple and _holds_list(each)):
            return True
    return False


def _in_torch(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    rank = _rank(arguments)
    tensors: list[Tensor] = []
    results = function(*_aligned(arguments, rank, tensors))
    shape = torch.broadcast_shapes(*[x.shape for x in tensors])
    if _is_many(results):
        return tuple(_whole(result, shape, tensors[0].dtype) for result in results)
    return _whole(results, shape, tensors[0].dtype)


def _aligned(argument: Any, rank: int, tensors: list[Tensor]) -> Any:
    """Slice each tensor of the argument, give it this rank, and add it to the list."""
    if isinstance(argument, _Rows):
        count = len(argument.axes)
        moved = argument.tensor.movedim(argument.axes, tuple(range(count)))
        slices = [moved[(..., *[None] * (rank + count - moved.ndim))]]
        for _ in range(count):
            slices = [row for part in slices for row in part.unbind()]
        return [_aligned(row, rank, tensors) for row in slices]
    if isinstance(argument, tuple):
        return tuple(_aligned(part, rank, tensors) for part in argument)
    if not isinstance(argument, Tensor):
        return argument
    missing = rank - argument.ndim
    tensors.append(argument[(..., *[None] * missing)] if missing > 0 else argument)
    return tensors[-1]


def _whole(result: Any, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    if isinstance(result, _Stacked):
        return torch.stack([_whole(value, shape, dtype) for value in result.values], result.axis)
    return result.to(dtype).expand(shape)


def _rank(argument: Any) -> int:
    if isinstance(argument, _Rows):
        return argument.tensor.ndim - len(argument.axes)
    if isinstance(argument, tuple):
        return max([0, *[_rank(part) for part in argument]])
    return argument.ndim if isinstance(argument, Tensor) else 0


def _is_many(results: Any) -> bool:
    return isinstance(results, tuple) and not isinstance(results, _Stacked)


class _Form(NamedTuple):
    """The properties of a tensor that a plan depends on.

    `axes` are those that it is sliced along.
    """

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    axes: tuple[int, ...]


def _forms(argument: Any, tensors: list[Tensor]) -> Any:
    """Replace each tensor of the argument by its `_Form`, and add the tensor to the list."""
    if isinstance(argument, Tensor):
        tensors.append(argument)
        return _Form(argument.shape, argument.stride(), ())
    if isinstance(argument, _Rows):
        tensors.append(argument.tensor)
        return _Form(argument.tensor.shape, argument.tensor.stride(), argument.axes)
    if isinstance(argument, tuple):
        return tuple([_forms(part, tensors) for part in argument])
    return argument


def run_fused(kernel: str, **arguments: Any) -> Tensor | None:
    """Run a kernel of csrc/nlm.h on arguments that are named as its members are.

    Such a kernel does a whole step that looks at neighbours. Like a formula it has no derivative,
    so its caller also has tensor code, which is the step's definition.

    Sizes are taken from the tensors. The kernel's one output is allocated unless it is given.

    Returns:
        That output, or None if the caller has to run its tensor code.
    """
    reals: list[Tensor] = []
    for name, array in interface.KERNELS[kernel].arrays.items():
        if not array.is_input:
            output = name
        elif not array.holds_indices and not (array.is_optional and arguments.get(name) is None):
            reals += arguments[name] if isinstance(arguments[name], tuple) else [arguments[name]]
    if not (can_fuse(reals) and all(each.numel() for each in reals)):
        return None
    signature, tensors = interface.bind(kernel, arguments)
    if output not in tensors:
        tensors[output] = reals[0].new_empty(signature.shapes[output])
    return tensors[output] if backends.select(reals[0].device).run(signature, tensors) else None


def can_fuse(tensors: Sequence[Tensor]) -> bool:
    """Return whether the tensors may go to a kernel that has no derivative and can't be traced."""
    dtype, device, has_grad = tensors[0].dtype, tensors[0].device, torch.is_grad_enabled()
    if dtype not in (torch.float32, torch.float64) or is_traced():
        return False
    for x in tensors:
        is_alike = x.dtype == dtype and x.device == device and not x.is_neg()
        if not is_alike or (has_grad and x.requires_grad):
            return False
    return True


class _Plan(NamedTuple):
    formula: Formula
    shapes: list[tuple[int, ...]]
    is_many: bool


def _run(plan: _Plan, inputs: list[Tensor]) -> Any:
    """Return None if the backend has no kernel for the plan."""
    outputs = [inputs[0].new_empty(shape) for shape in plan.shapes]
    if not backends.select(inputs[0].device).evaluate(plan.formula, inputs, outputs):
        return None
    return tuple(outputs) if plan.is_many else outputs[0]


@functools.lru_cache(_CACHED_PLANS)
def _plan(function: Callable[..., Any], forms: tuple[Any, ...]) -> _Plan | None:
    operands: list[_Form] = []

    def loads(form: Any) -> Any:
        if not isinstance(form, _Form):
            return tuple(map(loads, form)) if isinstance(form, tuple) else form
        operands.append(form)
        count = len(_offsets(form))
        return _Loads(len(operands) - 1, count if form.axes else None)

    steps, stacks, is_many = _traced(function, loads(forms))
    kept = [_without_rows(form) for form in operands]
    rank = max(len(form.shape) for form in kept)
    shape = np.broadcast_shapes(*[_padded(form.shape, rank, 1) for form in kept])
    outputs = [_output(shape, stack) for stack in stacks]
    kept += map(_without_rows, outputs)
    size, strides = _joined(shape, [_broadcast_strides(form, rank) for form in kept])
    if len(size) > AXES or 0 in size:
        return None
    offsets = tuple(map(_offsets, operands + outputs))
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    formula = Formula(name, steps, size, strides, offsets)
    return _Plan(formula, [each.shape for each in outputs], is_many)


class _Loads(NamedTuple):
    """The properties of a tensor that a trace depends on. `rows` is None unless it is sliced."""

    operand: int
    rows: int | None


@functools.cache
def _traced(
    function: Callable[..., Any], arguments: tuple[Any, ...]
) -> tuple[tuple[Step, ...], list[tuple[int, int] | None], bool]:
    """Return the steps, the length and axis of each stacked result, and whether there are
    several."""
    operands = itertools.count()

    def values(argument: Any) -> Any:
        if not isinstance(argument, _Loads):
            return tuple(map(values, argument)) if isinstance(argument, tuple) else argument
        operand = next(operands)
        each = [Value("load", operand=operand, row=row) for row in range(argument.rows or 1)]
        return each[0] if argument.rows is None else each

    results = function(*values(arguments))
    stores, stacks = [], []
    for result, operand in zip(results if _is_many(results) else [results], operands, strict=False):
        is_stack = isinstance(result, _Stacked)
        stacks.append((len(result.values), result.axis) if is_stack else None)
        for row, value in enumerate(result.values if is_stack else [result]):
            stores.append(Value("store", value, operand=operand, row=row))
    return steps_of(stores), stacks, _is_many(results)


def _output(shape: tuple[int, ...], stack: tuple[int, int] | None) -> _Form:
    axes: tuple[int, ...] = ()
    if stack is not None:
        axis = stack[1] % (len(shape) + 1)
        shape, axes = (*shape[:axis], stack[0], *shape[axis:]), (axis,)
    return _Form(shape, tuple(math.prod(shape[i + 1 :]) for i in range(len(shape))), axes)


def _offsets(form: _Form) -> tuple[int, ...]:
    along = [[i * form.strides[axis] for i in range(form.shape[axis])] for axis in form.axes]
    return tuple(map(sum, itertools.product(*along)))


def _without_rows(form: _Form) -> _Form:
    kept = [axis for axis in range(len(form.shape)) if axis not in form.axes]
    return _Form(tuple(form.shape[i] for i in kept), tuple(form.strides[i] for i in kept), ())


def _padded(numbers: Sequence[int], length: int, filler: int) -> tuple[int, ...]:
    return (*numbers, *[filler] * (length - len(numbers)))


def _broadcast_strides(form: _Form, rank: int) -> tuple[int, ...]:
    return _padded([s * (n > 1) for n, s in zip(form.shape, form.strides, strict=True)], rank, 0)


def _joined(
    shape: tuple[int, ...], strides: list[tuple[int, ...]]
) -> tuple[tuple[int, ...], tuple[tuple[int, ...], ...]]:
    """Merge neighbouring axes wherever every operand allows it, and pad with leading ones."""
    axes: list[tuple[int, tuple[int, ...]]] = []
    for length, along in zip(shape, zip(*strides, strict=True), strict=True):
        if length == 1:
            continue
        follows = axes and axes[-1][1] == tuple(length * stride for stride in along)
        axes.append((length * (axes.pop()[0] if follows else 1), along))
    axes = [(1, (0,) * len(strides))] * (AXES - len(axes)) + axes
    return tuple(length for length, _ in axes), tuple(zip(*(a for _, a in axes), strict=True))
