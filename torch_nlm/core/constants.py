"""Small tensors that depend on no image's values, and so are made once."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from .. import ops

_Make = TypeVar("_Make", bound=Callable[..., Any])
_REMEMBERED = 128


def remembered(make: _Make) -> _Make:
    """For a function of a device and other hashable arguments. No caller may change its result."""

    @functools.lru_cache(_REMEMBERED)
    def once(stream: int | None, *arguments: Any) -> Any:
        with torch.inference_mode(False):
            return make(*arguments)

    @functools.wraps(make)
    def call(device: torch.device, *arguments: Any) -> Any:
        if ops.is_watched():
            return make(device, *arguments)
        if device.type != "cuda":
            return once(None, device, *arguments)
        # A captured graph would go on reading one that has been dropped. And only the stream that
        # made one is sure to find it finished.
        if torch.cuda.is_current_stream_capturing():
            return make(device, *arguments)
        return once(torch.cuda.current_stream(device).cuda_stream, device, *arguments)

    return call  # type: ignore[return-value]


@remembered
def constant(device: torch.device, dtype: torch.dtype, numbers: tuple[Any, ...]) -> torch.Tensor:
    """`torch.tensor`, without a wait for a GPU."""
    return torch.tensor(numbers, dtype=dtype, device="cpu").to(device, non_blocking=True)
