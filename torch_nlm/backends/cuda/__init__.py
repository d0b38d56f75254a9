"""The CUDA kernels: compiled at first use for the sizes at hand, launched on torch's stream.

All memory, scratch too, comes from torch's allocator, and no kernel waits for the GPU.
"""

import functools
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import fallback
from ..contract import Groups, Matching, SumGradients, Sums, Window, WindowGradients
from ..formula import Formula
from ..interface import Signature
from ..library import Unavailable
from . import algebra, filters, formulas, fused, precompile, searches, windows
from .driver import Gpu
from .launch import Device, Kernel, Launch, TooLarge

# A fault may pass, as when memory was short. This many seconds later it is tried again.
RETRY_AFTER = 60.0


class _Fault(NamedTuple):
    cause: str
    time: float


class CudaBackend:
    """What a kernel can't do is done by the torch backend.

    Args:
        on_fault: Is told the cause first, and may raise.
        open_device: Makes the `Device` for tensors on a torch device.
    """

    def __init__(
        self,
        on_fault: Callable[[str], None],
        open_device: Callable[[torch.device], Device] = lambda where: Gpu(where.index),
    ) -> None:
        self._on_fault, self._open_device = on_fault, open_device
        self._made: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def window_forward(self, window: Window, basis: Tensor | None, out: Sums) -> None:
        if not self._ran(out.weight, lambda limit: [windows.forward(window, basis, out, limit)]):
            fallback.window_forward(window, basis, out)

    def window_backward(self, window: Window, grad: SumGradients, out: WindowGradients) -> None:
        if not self._ran(out.values, lambda limit: [windows.backward(window, grad, out, limit)]):
            fallback.window_backward(window, grad, out)

    def project(self, image: Tensor, basis: Tensor, out: Tensor) -> None:
        if not self._ran(out, lambda _: [algebra.project(image, basis, out)]):
            fallback.project(image, basis, out)

    def run(self, signature: Signature, tensors: Mapping[str, Any]) -> bool:
        return signature.kernel in fused.PLANS and self._ran(
            next(iter(tensors.values())), lambda _: [[fused.launch(signature, tensors)]]
        )

    def evaluate(
        self, formula: Formula, inputs: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> bool:
        return self._ran(outputs[0], lambda _: [formulas.evaluate(formula, inputs, outputs)])

    def eigenvectors(self, matrices: Tensor, values: Tensor, vectors: Tensor) -> None:
        arguments = (matrices, values, vectors)
        if not self._ran(values, lambda limit: [algebra.eigenvectors(*arguments, limit)]):
            fallback.eigenvectors(*arguments)

    def pruned_search(
        self,
        coordinates: Tensor,
        start: Tensor,
        first: int,
        keep: Sequence[int],
        matches: Tensor,
        distances: Tensor,
    ) -> None:
        arguments = (coordinates, start, first, keep, matches, distances)
        if not self._ran(matches, lambda limit: [searches.pruned_search(*arguments, limit)]):
            fallback.pruned_search(*arguments)

    def match_patches(self, matching: Matching, matches: Tensor) -> None:
        arguments = (matching, matches)
        if not self._ran(matches, lambda limit: [searches.match_patches(*arguments, limit)]):
            fallback.match_patches(*arguments)

    def filter_groups(self, groups: Groups, total: Tensor, weight: Tensor) -> None:
        if not self._ran(total, lambda limit: filters.filter_groups(groups, total, weight, limit)):
            fallback.filter_groups(groups, total, weight)

    def _ran(self, like: Tensor, plan: Callable[[int], Iterable[list[Launch]]]) -> bool:
        """`plan` takes the shared memory that a block can have, and gives rounds of launches."""
        where, trial = like.device, precompile.trial_run.get()
        try:
            device = self._once(where, self._open_device, where)
            for launches in plan(device.shared_limit):
                for launch in launches:
                    if trial is None:
                        device.launch(self._load(where, device, launch.kernel), launch)
                    else:
                        load = functools.partial(self._load, where, device, launch.kernel)
                        trial.submit((where, launch.kernel), load)
        except TooLarge:
            return False
        except Unavailable as error:
            self._on_fault(str(error))
            return False
        return trial is None

    def _load(self, where: torch.device, device: Device, kernel: Kernel) -> Any:
        def load(kernel: Kernel) -> Any:
            if precompile.may_stop.get() and not device.is_compiled(kernel):
                raise precompile.NotCompiled
            return device.load(kernel)

        return self._once((where, kernel), load, kernel)

    def _once(self, key: Any, make: Callable[[Any], Any], argument: Any) -> Any:
        """Return what `make` gave for this key. A fault is remembered only for a while.

        Each key has its own lock, so that different kernels compile at the same time.
        """
        made = self._made.get(key)
        if made is not None and not isinstance(made, _Fault):
            return made
        with self._locks.setdefault(key, threading.Lock()):
            made = self._made.get(key)
            is_stale = isinstance(made, _Fault) and time.monotonic() - made.time >= RETRY_AFTER
            if made is None or is_stale:
                try:
                    made = make(argument)
                except Unavailable as error:
                    made = _Fault(str(error), time.monotonic())
                self._made[key] = made
        if isinstance(made, _Fault):
            raise Unavailable(made.cause)
        return made
