"""NumPy arrays and `channel_axis`: to the modules' layout, and back."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import checks
from .batch import like

ChannelAxis = int | Literal["torch"] | None

_MOST_CHANNELS = 4


def is_array(x: Any) -> bool:
    return isinstance(x, np.ndarray)


def is_dask(x: Any) -> bool:
    return _is_from(x, ("dask",))


def is_xarray(x: Any) -> bool:
    return not isinstance(x, Tensor) and _is_from(x, ("xarray",))


def is_pil_image(x: Any) -> bool:
    """This doesn't import Pillow."""
    return any(kind.__module__ == "PIL.Image" for kind in type(x).__mro__)


def is_chunked(x: Any) -> bool:
    """Whether it is an array that is read or computed on demand."""
    return _is_from(x, ("dask", "zarr", "h5py"))


def _is_from(x: Any, packages: tuple[str, ...]) -> bool:
    is_theirs = any(kind.__module__.partition(".")[0] in packages for kind in type(x).__mro__)
    return is_theirs and hasattr(x, "chunks") and hasattr(x, "dtype")


def tensors_channel_axis(x: Any, dims: int) -> int | None:
    """Where an array has it that is laid out as a tensor."""
    checks.image("x", torch.empty(x.shape, device="meta"), dims)
    return -dims - 1 if len(x.shape) > dims else None


def as_tensor(x: Any) -> Any:
    """An array as a tensor, and anything else as it is."""
    if not is_array(x):
        return x
    if x.dtype.kind not in "biufc":
        raise TypeError(f"expected an array of numbers, got {x.dtype}")
    return torch.from_numpy(x.__array__().astype(x.dtype.newbyteorder("="), order="C"))


def same_kind(x: Any, output: Tensor) -> Any:
    """Of x's class: an array of its type if it is one."""
    if not is_array(x):
        return like(x, output.contiguous())
    array = output.detach().contiguous().numpy().astype(x.dtype, copy=False)
    return type(x)(array, mask=x.mask, fill_value=x.fill_value) if hasattr(x, "mask") else array


def looks_narrow(shape: Sequence[int]) -> bool:
    """Whether the last axis may well be channels."""
    return shape[-1] <= _MOST_CHANNELS < shape[-2]


class Layout(NamedTuple):
    """Where an input of `ndim` axes has its channels, if it has any.

    `is_narrow` inputs are transposed, since the modules would take their last axis for channels.
    """

    ndim: int
    dims: int
    channel_axis: int | None
    is_narrow: bool

    @classmethod
    def of(cls, x: Tensor, channel_axis: ChannelAxis, dims: int) -> "Layout":
        checks.tensor("x", x)
        checks.choice("spatial_dims", dims, (2, 3))
        shape = list(x.shape)
        if channel_axis == "torch" and x.ndim > dims:
            raise ValueError(
                f"an array of shape {tuple(shape)} is ambiguous. Pass channel_axis=-1 if its last "
                "axis is channels, or channel_axis=None if it has none; and spatial_dims=3 if it "
                "is a volume, not a stack of separate pictures"
            )
        axis = None
        if channel_axis not in (None, "torch"):
            axis = checks.integer("channel_axis", channel_axis, -x.ndim, x.ndim - 1) % x.ndim
            del shape[axis]
        if not dims <= len(shape) <= dims + 1:
            raise ValueError(
                f"x must have {dims} spatial axes, and perhaps one for a batch before them, "
                f"besides its channel_axis of {channel_axis!r}; got shape {tuple(x.shape)}"
            )
        is_narrow = looks_narrow(shape)
        if axis is None and len(shape) > dims and is_narrow:
            raise ValueError(
                f"shape {tuple(shape)} looks as if it had channels last; pass channel_axis=-1. If "
                f"its pictures really are {shape[-1]} wide, transpose its last two axes"
            )
        return cls(x.ndim, dims, axis, is_narrow)

    def inward(self, x: Any) -> Any:
        """The input, or a mask or a sigma with its axes, with or without the channels'."""
        x = as_tensor(x)
        if not isinstance(x, Tensor) or x.ndim < self.dims:
            return x
        if self.channel_axis is not None and x.ndim == self.ndim:
            x = x.movedim(self.channel_axis, -self.dims - 1)
        else:
            x = x.unsqueeze(-self.dims - 1)
        return x.mT if self.is_narrow else x

    def outward(self, output: Tensor, x: Any) -> Any:
        """As `x` is: in its layout, and an array of its type if it is one."""
        output = output.mT if self.is_narrow else output
        if self.channel_axis is None:
            output = output.squeeze(-self.dims - 1)
        else:
            output = output.movedim(-self.dims - 1, self.channel_axis)
        return same_kind(x, output)

    def mask_of(self, x: Any, mask: Any) -> Any:
        """The given mask, and a masked array's own."""
        return either_mask(self.inward(own_mask(x)), self.inward(mask))


def own_mask(x: Any) -> Any:
    """A masked array's, and None for anything else."""
    return x.mask if is_array(x) and hasattr(x, "mask") and x.mask.shape == x.shape else None


def either_mask(one: Any, other: Any) -> Any:
    return other if one is None else one if other is None else one | other


_FLOAT_NAMES = ("float16", "bfloat16", "float32", "float64")


class ResultType(NamedTuple):
    """The floating type that a user asks for. It converts tensors, and NumPy and dask arrays.

    Without a `name` it changes nothing.
    """

    name: str | None

    @classmethod
    def of(cls, dtype: Any) -> "ResultType":
        if dtype is None:
            return cls(None)
        name = str(dtype).removeprefix("torch.")
        name = np.dtype(dtype).name if isinstance(dtype, (type, np.dtype)) else name
        if name not in _FLOAT_NAMES:
            raise ValueError(f"dtype must be a floating type, such as float32, got {dtype!r}")
        return cls(name)

    def widened(self, x: Any) -> Any:
        """Return the input in a type that neither its values nor the result need be rounded to."""
        if self.name is None or not hasattr(x, "dtype"):
            return x
        own = str(x.dtype)
        if "complex" in own or "bool" in own:
            raise TypeError(f"dtype is for real numbers, but x is {x.dtype}")
        is_wide = self.name == "float64" or x.dtype.itemsize > (4 if "float" in own else 2)
        return ResultType("float64" if is_wide else "float32").cast(x)

    def cast(self, x: Any) -> Any:
        if self.name is None:
            return x
        return x.to(getattr(torch, self.name)) if isinstance(x, Tensor) else x.astype(self.name)
