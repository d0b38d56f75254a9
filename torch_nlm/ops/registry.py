"""Defining an operator, and the checks made before a pointer reaches native code."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .derivatives import Rules, differentiable, tangents_supplied
from .modes import is_forward_mode, is_onnx_export, is_transformed
from .precision import full_precision

LIBRARY = torch.library.Library("torch_nlm", "DEF")

NOT_IN_ONNX = (
    "can't be exported to ONNX. What can: NLM with h or sigma given, PCANLM with those and a "
    'basis, and a fitted Denoise("fast"). For the rest use torch.export.export'
)

_DIFFERENTIABLE: set[Any] = set()
_in_operator = ContextVar("torch_nlm_in_operator", default=False)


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
    """A measurement of each image, without a derivative, as one step for compilers and `vmap`.
    They then need not follow its sampling, which depends on the images' size."""
    op = define(schema, allocate, function)

    def call(*arguments: Any) -> Any:
        if is_onnx_export():
            raise RuntimeError(f"measuring each image {NOT_IN_ONNX}")
        constants = [v.detach() if isinstance(v, Tensor) else v for v in arguments]
        return (op if torch.compiler.is_compiling() or is_transformed() else function)(*constants)

    return call


def composite(schema: str, function: Callable[..., Any]) -> Any:
    """A function of other operators as one step of a trace. Derivatives pass through it."""
    name = LIBRARY.define(schema)
    LIBRARY.impl(name, function, "CompositeImplicitAutograd")
    return getattr(torch.ops.torch_nlm, name).default


def with_derivatives(op: Any, rules: Rules) -> Callable[..., Any]:
    """Register an op's gradient. The result is to be called in the op's place."""
    torch.library.register_autograd(op, rules.backward, setup_context=rules.save, lib=LIBRARY)
    _DIFFERENTIABLE.add(op)
    return differentiable(op, rules)


def _folded(x: Tensor, axis: int | None, count: int) -> Tensor:
    return (x.expand(count, *x.shape) if axis is None else x.movedim(axis, 0)).flatten(0, 1)


def expect_real(name: str, tensor: Tensor, axes: int) -> None:
    """The leading argument of an op, which sets the type and device of the others."""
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
    """An argument, if present, has this shape, and the type and device of `like`."""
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
