"""Every route to an op's derivatives.

The kernels give first derivatives in reverse mode. Forward mode and higher orders go through the
op's plain form: the same maths in ordinary tensor code, which torch can differentiate any way.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .modes import is_forward_mode, is_transformed

Tensors = Sequence[Any]  # some may be None

# Whether the op is being called by code that will supply the tangents itself.
tangents_supplied = ContextVar("torch_nlm_tangents_supplied", default=False)


class Rules(NamedTuple):
    """An op's gradient, as `torch.library.register_autograd` takes it, and its plain form."""

    save: Callable[[Any, Any, Any], None]
    backward: Callable[..., tuple[Any, ...]]
    plain: Callable[..., Any]


def differentiable(op: Any, rules: Rules) -> Callable[..., Any]:
    """`op`, with every kind of derivative."""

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
    """For a plain form that needs those of the op's outputs that have no derivative."""
    token = tangents_supplied.set(True)
    try:
        return op(*(value.detach() if isinstance(value, Tensor) else value for value in arguments))
    finally:
        tangents_supplied.reset(token)


def gradients(
    quick: Callable[..., Tensors], plain: Callable[..., Tensors], inputs: Tensors, rest: Tensors
) -> Tensors:
    """The result of a backward pass, `quick(*inputs, *rest)`, in a form that can be
    differentiated again. `plain` gives the same result, in tensor code."""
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
    """The gradients of `inputs`, given those of `function(*inputs)`."""
    return torch.func.vjp(lambda *moving: tuple(function(*moving)), *inputs)[1](tuple(grads))
