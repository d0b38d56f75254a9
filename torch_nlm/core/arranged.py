"""Any kind of input that `denoise` takes, as a tensor in the modules' layout, and the way back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .axes import NamedAxes, letters_of
from .layout import ChannelAxis, Layout, as_tensor, is_array, is_chunked, is_pil_image, is_xarray


class Arranged(NamedTuple):
    """An input whose frames count as separate images. One that was in chunks has been loaded.

    Attributes:
        images, sigma, mask: The arguments for a module with `dims` spatial axes.
        restore: Gives a tensor like `images` the input's layout and kind.
        restore_level: Gives a tensor with one value for each image and channel the input's axes.
    """

    images: Tensor
    sigma: Any
    mask: Any
    dims: int
    restore: Callable[[Tensor], Any]
    restore_level: Callable[[Tensor], Any]


def arranged(
    x: Any, sigma: Any, mask: Any, channel_axis: ChannelAxis, axes: str | None, dims: int
) -> Arranged:
    """`dims` counts only if neither `axes` nor an xarray's dimensions name the axes."""
    if axes is not None and channel_axis != "torch":
        raise ValueError("give either axes or channel_axis; got both")
    if is_pil_image(x):
        from . import pil_images  # Importing torch_nlm doesn't load Pillow.

        planes = arranged(pil_images.colours(x), sigma, mask, 0, None, 2)
        return planes._replace(
            restore=lambda y: pil_images.filtered(x, lambda _: planes.restore(y))
        )
    if is_xarray(x):
        axes = axes or (axes_of_xarray(x) if channel_axis == "torch" else None)
        data = arranged(
            x.data, values_like(sigma, x), values_like(mask, x), channel_axis, axes, dims
        )
        return data._replace(restore=lambda y: x.copy(deep=False, data=data.restore(y)))
    if not isinstance(x, Tensor) and is_chunked(x):
        x, mask = np.asarray(x), np.asarray(mask) if is_chunked(mask) else mask
    if axes is not None:
        return _by_names(x, sigma, mask, NamedAxes.of(axes, getattr(x, "shape", ())))
    if channel_axis == "torch" and not is_array(x):
        return Arranged(x, as_tensor(sigma), as_tensor(mask), dims, _same, _same)
    images = as_tensor(x)
    layout = Layout.of(images, channel_axis, dims)

    def restore_level(level: Tensor) -> Any:
        return layout.outward(level, level.numpy() if is_array(x) else level)

    parts = layout.inward(images), layout.inward(sigma), layout.mask_of(x, mask)
    return Arranged(*parts, dims, lambda y: layout.outward(y, x), restore_level)


def _same(x: Tensor) -> Tensor:
    return x


def _by_names(x: Any, sigma: Any, mask: Any, named: NamedAxes) -> Arranged:
    named = named._replace(letters=named.letters.replace("T", "N"))
    x, sigma, mask = map(named.inward, ("x", "sigma", "mask"), (x, sigma, mask))
    inner = arranged(x, sigma, mask, 1, None, named.spatial_dims)
    lengths = zip(named.letters, named.shape, strict=True)
    of_level = named._replace(shape=tuple(1 if axis in "ZYX" else n for axis, n in lengths))
    return inner._replace(
        restore=lambda y: named.outward(inner.restore(y)),
        restore_level=lambda level: of_level.outward(inner.restore_level(level)),
    )


def axes_of_xarray(x: Any) -> str:
    letters = letters_of(x.dims)
    if letters.count("Y") == letters.count("X") == 1:
        return letters
    if letters == "NN":
        return "YX"
    raise ValueError(
        f"the dimensions {x.dims} don't say which are the rows and the columns; name those y "
        'and x, or pass axes, such as "NYX"'
    )


def values_like(part: Any, x: Any) -> Any:
    """Give an xarray the dimensions of `x`, in their order, and return its values."""
    if not is_xarray(part):
        return part
    import xarray

    xarray.align(part, x, join="exact", copy=False)  # This raises if their coordinates differ.
    return (
        part.expand_dims([name for name in x.dims if name not in part.dims]).transpose(*x.dims).data
    )
