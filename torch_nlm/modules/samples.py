"""What `fit` takes: one batch, or any iterable of them."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ..core.layout import (
    ChannelAxis,
    Layout,
    as_tensor,
    either_mask,
    is_array,
    own_mask,
    tensors_channel_axis,
)
from ..pipeline.pool import Pool
from . import sliceable


def items(samples: Any) -> Iterator[Any]:
    """Yield the tensors and arrays.

    Of a tuple or list the first item counts, since labels follow it.
    """
    is_one = isinstance(samples, Tensor) or is_array(samples)
    for item in [samples] if is_one else _iterated(samples):
        batch = item[0] if isinstance(item, (tuple, list)) and item else item
        if not (hasattr(batch, "shape") and hasattr(batch, "dtype")):
            raise TypeError(
                "samples must yield tensors or arrays, or tuples that start with one, "
                f"got {type(batch).__name__}; pass a generator that takes the images out"
            )
        yield batch


def pooled(samples: Any, mask: Any, channel_axis: ChannelAxis, dims: int) -> Pool:
    """Sample each batch. Of an array on disk, only the crops that are kept are read."""
    pool = Pool(dims)
    for batch in items(samples):
        x = as_tensor(batch)
        if not isinstance(x, Tensor):
            axis = tensors_channel_axis(x, dims) if channel_axis == "torch" else channel_axis
            sliceable.offer(pool, x, sliceable.broadcast(mask, x), sliceable.Axes.of(x, axis, dims))
        elif channel_axis != "torch":
            layout = Layout.of(x, channel_axis, dims)
            pool.add(layout.inward(x), layout.mask_of(batch, mask))
        else:
            pool.add(x, either_mask(as_tensor(own_mask(batch)), as_tensor(mask)))
    return pool


def _iterated(samples: Any) -> Iterator[Any]:
    try:
        return iter(samples)
    except TypeError:
        raise TypeError(
            "samples must be a tensor, an array or an iterable of them, "
            f"got {type(samples).__name__}"
        ) from None
