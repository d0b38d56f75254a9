"""Checks of what users pass. Each error names the argument, what was expected and what came."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..backends.contract import MAX_AXIS, MAX_PATCH, MAX_WINDOW

Size = int | Sequence[int]
Size3 = tuple[int, ...]
Level = float | Tensor

MAX_SEARCH = 1023
MAX_PATCH_VALUES = 4096

_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
_INTEGERS = (
    torch.uint8,
    torch.uint16,
    torch.uint32,
    torch.int8,
    torch.int16,
    torch.int32,
    torch.int64,
)
_LAYOUTS = {2: "(B, C, H, W), (C, H, W) or (H, W)", 3: "(B, C, D, H, W), (C, D, H, W) or (D, H, W)"}


NO_TORCHSCRIPT = (
    "this can't be converted to TorchScript, which has no way to hold the choices that torch_nlm "
    "makes from the data; only NLM, without a guide function, can go through torch.jit.trace. Use "
    "torch.export.export and load the result where torch_nlm is imported, or torch.onnx.export "
    "with dynamo=True"
)


def deployment() -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(NO_TORCHSCRIPT)


def choice(name: str, value: Any, options: Sequence[Any]) -> None:
    if isinstance(value, Tensor) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def integer(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if int(value) > most:
        raise ValueError(f"{name} must be at most the limit of {most}, got {value}")
    return int(value)


def number(name: str, value: Any, most: float = math.inf) -> float:
    """Check for a finite number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, (int, float, numbers.Real)):
        raise TypeError(f"{name} must be a number, got {type(value).__name__}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and non-negative, got {value}")
    if float(value) > most:
        raise ValueError(f"{name} must be at most {most}, got {value}")
    return float(value)


def level(name: str, value: Any) -> Level:
    """Check a noise level or an h. A tensor's values are checked if they can be read."""
    if not isinstance(value, Tensor):
        if isinstance(value, bool) or not isinstance(value, (int, float, numbers.Real)):
            raise TypeError(f"{name} must be a number or a tensor, got {type(value).__name__}")
        return number(name, value)
    if value.is_complex() or value.dtype == torch.bool:
        raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
    if ops.can_read(value):
        values = value.detach() if value.is_floating_point() else value.double()
        bad = values[~(values.isfinite() & (values >= 0))]
        if bad.numel():
            raise ValueError(f"{name} must be finite and non-negative, got {bad[0].item()}")
    return value


def sides(name: str, size: Size, dims: int, limit: int = MAX_PATCH, *, odd: bool = True) -> Size3:
    """Turn one side length, or one for each axis, into (depth, height, width)."""
    each = list(size) if isinstance(size, (tuple, list)) else [size] * dims
    if len(each) != dims:
        raise ValueError(f"{name} must be one side length or {dims} of them, got {size!r}")
    result = tuple(integer(name, side, most=limit) for side in each)
    if odd and any(side % 2 == 0 for side in result):
        raise ValueError(f"{name} must be odd (a side length, not a radius), got {size!r}")
    if math.prod(result) > MAX_WINDOW:
        raise ValueError(
            f"{name} must cover at most the limit of {MAX_WINDOW} pixels, got {size!r}"
        )
    return (1,) * (3 - dims) + result


def tensor(name: str, x: Any) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, got {type(x).__name__}. torch_nlm.denoise takes NumPy "
            "arrays. For a module, convert one with torch.from_numpy(array), adding "
            ".permute(2, 0, 1) if it is (H, W, C). Convert a PIL image with "
            "torchvision.transforms.v2.functional.pil_to_tensor(image)"
        )
    if x.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor, got layout {x.layout}")


def image(name: str, x: Any, dims: int) -> None:
    tensor(name, x)
    if x.dtype == torch.uint64:
        raise TypeError(f"{name} can't be uint64, which torch hardly supports; convert it to int64")
    if x.dtype not in _FLOATS and x.dtype not in _INTEGERS:
        raise TypeError(f"{name} must hold real floats or integers, got {x.dtype}")
    if not dims <= x.ndim <= dims + 2:
        raise ValueError(
            f"{name} must have shape {_LAYOUTS[dims]} with spatial_dims={dims}, "
            f"got {tuple(x.shape)}"
        )
    if any(n < 1 or n > MAX_AXIS for n in x.shape[-dims - 1 :]):
        raise ValueError(
            f"{name} must have at least one channel, row and column, and at most the limit of "
            f"{MAX_AXIS} on an axis, got shape {tuple(x.shape)}"
        )
    if _looks_channels_last(x.shape, dims):
        raise ValueError(
            f"{name} must have its channels first, {_LAYOUTS[dims]}, but shape {tuple(x.shape)} "
            f"looks channels-last: permute it with {name}.movedim(-1, {-dims - 1}), "
            "or give torch_nlm.denoise channel_axis=-1. "
            f"If it really is only {x.shape[-1]} wide, transpose its last two axes"
        )


def _looks_channels_last(shape: Sequence[int], dims: int) -> bool:
    if len(shape) == dims:
        return False
    channels, rows, last = shape[-dims - 1], shape[-dims], shape[-1]
    many = 5 if len(shape) == dims + 1 else 8
    if min(channels, rows, shape[-2]) < many:
        return False
    return last in (3, 4) or (last == 1 and (channels == rows or channels >= 32))
