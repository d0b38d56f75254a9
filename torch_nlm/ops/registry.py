"""Defining an operator, and the checks made before a pointer reaches native code."""

import contextlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

LIBRARY = torch.library.Library("torch_nlm", "DEF")


def full_precision(x: Any) -> AbstractContextManager[Any]:
    """Turn autocast off: distances and covariances don't survive half precision."""
    if (
        isinstance(x, Tensor)
        and x.device.type in ("cpu", "cuda")
        and torch.is_autocast_enabled(x.device.type)
    ):
        return torch.autocast(x.device.type, enabled=False)
    return contextlib.nullcontext()


def define(schema: str, allocate: Callable[..., Any], compute: Callable[..., Any]) -> Any:
    """Register an operator. `allocate` checks the arguments and makes its empty outputs."""

    def run(*arguments: Any) -> Any:
        with full_precision(arguments[0]):
            return compute(*arguments)

    name = LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torch_nlm::{name}", allocate, lib=LIBRARY)
    return getattr(torch.ops.torch_nlm, name).default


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
