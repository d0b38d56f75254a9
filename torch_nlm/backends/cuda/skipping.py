"""Work that only the data can show to be needless. The host doesn't wait to see: it launches the
kernels all the same, and they return at once."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from torch import Tensor

# One real number on the device, which is zero if the work is needless. None if it is needed.
wanted: ContextVar[Tensor | None] = ContextVar("torch_nlm_wanted", default=None)


@contextlib.contextmanager
def only_if(is_wanted: Tensor | None) -> Iterator[None]:
    """If that is zero, the ops inside may give any values, NaN too, and have no derivative."""
    token = wanted.set(is_wanted)
    try:
        yield
    finally:
        wanted.reset(token)
