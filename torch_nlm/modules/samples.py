"""What `fit` takes: one batch, or any iterable of them."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ..core.layout import ChannelAxis, Layout, as_tensor, either_mask, is_array, own_mask


def items(samples: Any) -> Iterator[Any]:
    """Yield the tensors and arrays.

    Of a tuple or list the first item counts, since labels follow it.
    """
    is_one = isinstance(samples, Tensor) or is_array(samples)
    for item in [samples] if is_one else _iterated(samples):
        batch = item[0] if isinstance(item, (tuple, list)) and item else item
        if not (isinstance(batch, Tensor) or is_array(batch)):
            raise TypeError(
                "samples must yield tensors or arrays, or tuples that start with one, "
                f"got {type(batch).__name__}; pass a generator that takes the images out"
            )
        yield batch


def batches(
    samples: Any, mask: Any, channel_axis: ChannelAxis, dims: int
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Yield each batch in the modules' layout, with its mask."""
    for batch in items(samples):
        x = as_tensor(batch)
        if channel_axis != "torch":
            layout = Layout.of(x, channel_axis, dims)
            yield layout.inward(x), layout.mask_of(batch, mask)
        else:
            yield x, either_mask(as_tensor(own_mask(batch)), as_tensor(mask))


def _iterated(samples: Any) -> Iterator[Any]:
    try:
        return iter(samples)
    except TypeError:
        raise TypeError(
            "samples must be a tensor, an array or an iterable of them, "
            f"got {type(samples).__name__}"
        ) from None
