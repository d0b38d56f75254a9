"""Defining an operator with every kind of derivative, and checking its arguments.

The kernels give first derivatives in reverse mode. Forward mode and higher orders go through the
operator's plain form, which is the same maths in ordinary tensor code.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .modes import is_forward_mode, is_onnx_export, is_transformed
from .precision import full_precision

LIBRARY = torch.library.Library("torch_nlm", "DEF")

NOT_IN_ONNX = (
    "can't be exported to ONNX. What can: NLM with h or sigma given, PCANLM with those and a "
    'basis, and a fitted Denoise("fast"). For the rest use torch.export.export'
)

_DIFFERENTIABLE: set[Any] = set()
_in_operator = ContextVar("torch_nlm_in_operator", default=False)
Tensors = Sequence[Any]  # Some of them may be None.

# This is set while the operator is called by code that will supply the tangents itself.
tangents_supplied = ContextVar("torch_nlm_tangents_supplied", default=False)


class Rules(NamedTuple):
    """An op's gradient, as `torch.library.register_autograd` takes it, and its plain form."""

    save: Callable[[Any, Any, Any], None]
    backward: Callable[..., tuple[Any, ...]]
    plain: Callable[..., Any]


def is_in_operator() -> bool:
    return _in_operator.get()


def define(
    schema: str,
    allocate: Callable[..., Any],
    compute: Callable[..., Any],
    *,
    shared: Sequence[int] = (),
) -> Any:
    """Register an operator. `allocate` checks the arguments and makes its empty outputs.

    Every tensor has the batch as its first axis, but for the arguments at the places in `shared`.
    """

    def fake(*arguments: Any) -> Any:
        if is_onnx_export():
            raise RuntimeError(f"{name} {NOT_IN_ONNX}")
        return allocate(*arguments)

    def run(*arguments: Any) -> Any:
        if is_forward_mode() and op in _DIFFERENTIABLE and not tangents_supplied.get():
            raise RuntimeError(
                f"{name} has no forward-mode derivative in an exported program; "
                "differentiate the module that it was exported from"
            )
        token = _in_operator.set(True)
        try:
            with full_precision(arguments[0]):
                return compute(*arguments)
        finally:
            _in_operator.reset(token)

    def mapped(info: Any, axes: Sequence[Any], *arguments: Any) -> tuple[Any, int]:
        """vmap's axis joins the batch."""
        folded = [
            _folded(value, axis, info.batch_size)
            if isinstance(value, Tensor) and at not in shared
            else value
            for at, (value, axis) in enumerate(zip(arguments, axes, strict=True))
        ]
        outputs = op(*folded)
        if isinstance(outputs, Tensor):
            return outputs.unflatten(0, (info.batch_size, -1)), 0
        return tuple(
            each.unflatten(0, (info.batch_size, len(each) // info.batch_size)) for each in outputs
        ), 0

    name = LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torch_nlm::{name}", fake, lib=LIBRARY)
    op = getattr(torch.ops.torch_nlm, name).default
    torch.library.register_vmap(op, mapped, lib=LIBRARY)
    return op


def opaque(
    schema: str, allocate: Callable[..., Any], function: Callable[..., Any]
) -> Callable[..., Any]:
    """Define a measurement without a derivative as one step for compilers and `vmap`.

    They then need not follow its sampling, which depends on the images' size.
    """
    op = define(schema, allocate, function)

    def call(*arguments: Any) -> Any:
        if is_onnx_export():
            raise RuntimeError(f"measuring each image {NOT_IN_ONNX}")
        constants = [v.detach() if isinstance(v, Tensor) else v for v in arguments]
        return (op if torch.compiler.is_compiling() or is_transformed() else function)(*constants)

    return call


def composite(schema: str, function: Callable[..., Any]) -> Any:
    """Define a function of other operators as one step of a trace. Derivatives pass through it."""
    name = LIBRARY.define(schema)
    LIBRARY.impl(name, function, "CompositeImplicitAutograd")
    return getattr(torch.ops.torch_nlm, name).default


def with_derivatives(op: Any, rules: Rules) -> Callable[..., Any]:
    """Register an op's gradient. The result is to be called in the op's place."""
    torch.library.register_autograd(op, rules.backward, setup_context=rules.save, lib=LIBRARY)
    _DIFFERENTIABLE.add(op)
    return _differentiable(op, rules)


def _differentiable(op: Any, rules: Rules) -> Callable[..., Any]:
    """Wrap `op` so that it has every kind of derivative."""

    # `torch.func` can't use the gradient that is registered for an op.
    class Transformable(torch.autograd.Function):
        generate_vmap_rule = True

        @staticmethod
        def forward(*arguments: Any) -> Any:
            return op(*_unwrapped(arguments))

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            rules.save(ctx, _unwrapped(inputs), output)

        backward = staticmethod(rules.backward)

    def call(*arguments: Any) -> Any:
        if is_forward_mode():
            return rules.plain(*arguments)
        if torch.compiler.is_compiling() or not is_transformed():
            return op(*arguments)
        return Transformable.apply(*(_Sizes(v) if isinstance(v, list) else v for v in arguments))

    return call


@dataclass
class _Sizes:
    """Hides a list from `torch.func`, which would want a gradient for each of its items."""

    values: list[Any]


def _unwrapped(arguments: Sequence[Any]) -> list[Any]:
    return [value.values if isinstance(value, _Sizes) else value for value in arguments]


def without_tangents(op: Any, *arguments: Any) -> Any:
    """Call `op` for those of its outputs that have no derivative, from inside its plain form."""
    token = tangents_supplied.set(True)
    try:
        return op(*(value.detach() if isinstance(value, Tensor) else value for value in arguments))
    finally:
        tangents_supplied.reset(token)


def gradients(
    quick: Callable[..., Tensors], plain: Callable[..., Tensors], inputs: Tensors, rest: Tensors
) -> Tensors:
    """Run the backward pass `quick(*inputs, *rest)` in a form that can be differentiated again.

    `plain` gives the same result in tensor code.
    """
    if is_forward_mode():
        return plain(*inputs, *rest)
    if not torch.is_grad_enabled():
        return quick(*inputs, *rest)
    return _Gradients.apply(quick, plain, len(inputs), *inputs, *rest)


class _Gradients(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(quick: Callable[..., Tensors], plain: Any, count: int, *tensors: Any) -> Any:
        return tuple(quick(*tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, ctx.plain, ctx.count, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
        saved = ctx.saved_tensors
        inputs, rest = saved[: ctx.count], saved[ctx.count :]
        found = pulled_back(lambda *moving: ctx.plain(*moving, *rest), inputs, grads)
        return None, None, None, *found, *[None] * len(rest)


def pulled_back(function: Callable[..., Tensors], inputs: Tensors, grads: Tensors) -> Tensors:
    """Return the gradients of `inputs`, given those of `function(*inputs)`."""
    return torch.func.vjp(lambda *moving: tuple(function(*moving)), *inputs)[1](tuple(grads))


def _folded(x: Tensor, axis: int | None, count: int) -> Tensor:
    return (x.expand(count, *x.shape) if axis is None else x.movedim(axis, 0)).flatten(0, 1)


def expect_real(name: str, tensor: Tensor, axes: int) -> None:
    """Check the leading argument of an operator, which sets the type and device of the others."""
    if tensor.dtype not in (torch.float32, torch.float64) or tensor.ndim != axes:
        raise ValueError(
            f"{name} must be float32 or float64 with {axes} axes, "
            f"got {tensor.dtype} with shape {tuple(tensor.shape)}"
        )


def expect(
    name: str,
    tensor: Tensor | None,
    shape: Sequence[int],
    like: Tensor,
    dtype: torch.dtype | None = None,
) -> None:
    """Check that an argument, if present, has this shape, and the type and device of `like`."""
    wanted = (tuple(shape), dtype or like.dtype, like.device)
    if (
        tensor is not None
        and (found := (tuple(tensor.shape), tensor.dtype, tensor.device)) != wanted
    ):
        raise ValueError(f"{name} must have shape, dtype and device {wanted}, got {found}")


def expect_sides(name: str, sides: Sequence[int], limit: int, *, odd: bool) -> None:
    if len(sides) != 3 or any(not 1 <= side <= limit or (odd and side % 2 == 0) for side in sides):
        kind = "odd sides" if odd else "sides"
        raise ValueError(f"{name} must be three {kind} from 1 to {limit}, got {tuple(sides)}")
