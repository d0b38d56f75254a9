"""Small tensors that depend on no image's values, and so are made once."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from .. import ops
from ..backends import devices
from ..backends.cuda import precompile

_Make = TypeVar("_Make", bound=Callable[..., Any])
_CACHE_SIZE = 128


def cached(make: _Make) -> _Make:
    """Cache a function of a device and other hashable arguments.

    No caller may change its result.
    """
    # A captured graph goes on reading the tensors that it was given, so they are kept for good.
    in_graphs: dict[tuple[Any, ...], Any] = {}

    @functools.lru_cache(_CACHE_SIZE)
    def by_stream(*arguments: Any) -> dict[int | None, Any]:
        """Each stream has its own copy, since only that stream is sure to find it finished."""
        return {}

    @functools.wraps(make)
    def call(device: torch.device, *arguments: Any) -> Any:
        # A tensor that an operator kept would lie in the memory of a compiled call's graph. A trial
        # run rounds differently, and real calls must not inherit that.
        if ops.is_traced() or ops.is_in_operator() or precompile.trial_run.get():
            return make(device, *arguments)
        key = (device, *arguments)
        made = by_stream(*key)
        if devices.is_capturing(device):  # A capture starts only when every stream is done.
            if made:
                in_graphs.setdefault(key, next(iter(made.values())))
            return in_graphs[key] if key in in_graphs else make(*key)
        stream = devices.current_stream(device.index) if devices.is_cuda(device) else None
        if stream not in made:
            with torch.inference_mode(False):
                made[stream] = make(*key)
        return made[stream]

    return call  # type: ignore[return-value]


@cached
def constant(device: torch.device, dtype: torch.dtype, numbers: tuple[Any, ...]) -> torch.Tensor:
    """Return `torch.tensor(numbers)`, without a wait for a GPU."""
    # A captured graph can't copy from the host, and it runs the steps that its warm-up skipped.
    if not torch.compiler.is_compiling() and devices.is_capturing(device):
        values = torch.tensor(numbers, dtype=dtype, device="cpu")
        filled = [torch.full((), n, dtype=dtype, device=device) for n in values.flatten().tolist()]
        return torch.stack(filled).view(values.shape)
    return torch.tensor(numbers, dtype=dtype, device="cpu").to(device, non_blocking=True)
