"""Compiling all the kernels of a call in parallel.

A call finds out which kernels it needs only by running, so it would compile them one after another.
Instead, it stops at the first kernel that has never been compiled. A trial run on a small part of
the input then does its work in plain torch, and hands each kernel that it meets to a pool of
threads. When the pool has finished, the call starts again.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

_Result = TypeVar("_Result")
# The side of a trial run's input, by the number of spatial axes. At this size, a picture uses the
# same kernels as any larger one.
TRIAL_SIDE = {2: 192, 3: 40}


class NotCompiled(Exception):
    """Stops a call under `compile_in_parallel` at a kernel that has yet to be compiled."""


class TrialRun:
    """Loads the kernels that a trial run meets, each of them once, on a pool of threads."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool = pool
        self._jobs: dict[Any, Future[Any]] = {}

    def submit(self, key: Any, load: Callable[[], Any]) -> None:
        """Start `load`. If it fails, the real call meets the same fault and reports it."""
        if key not in self._jobs:
            self._jobs[key] = self._pool.submit(load)


may_stop: ContextVar[bool] = ContextVar("torch_nlm_may_stop", default=False)
trial_run: ContextVar[TrialRun | None] = ContextVar("torch_nlm_trial_run", default=None)


def compile_in_parallel(call: Callable[[], _Result], trial: Callable[[], object]) -> _Result:
    """Return `call()`, after compiling the kernels that `trial()` uses if any kernel is missing.

    `call` may be interrupted and repeated, so it must have no side effects. The results of `trial`
    are discarded. A kernel that only `call` uses is compiled when the call reaches it.
    """
    try:
        return _call_with(may_stop, True, call)
    except NotCompiled:
        pass  # Leaving this block frees the tensors of the interrupted call.
    pool = ThreadPoolExecutor(thread_name_prefix="torch_nlm-compile")
    try:
        _call_with(trial_run, TrialRun(pool), trial)
        pool.shutdown()
    finally:
        pool.shutdown(cancel_futures=True)  # An interrupt does not wait for the whole queue.
    return call()


def _call_with(variable: ContextVar[Any], value: Any, call: Callable[[], _Result]) -> _Result:
    token = variable.set(value)
    try:
        return call()
    finally:
        variable.reset(token)
