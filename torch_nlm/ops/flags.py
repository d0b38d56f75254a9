"""Branching on a tensor's values, which is the one way in which idle work is skipped.

A flag is a tensor that is nonzero somewhere if a step has work to do. A step must change nothing
where its flag is zero, because it runs anyway whenever the flag can't be read.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor

from ..backends import devices
from .modes import is_transformed

_may_wait = ContextVar("torch_nlm_may_wait", default=False)


@contextlib.contextmanager
def allow_waiting() -> Iterator[None]:
    """Let the code inside wait for a GPU in order to read its flags."""
    if torch.compiler.is_compiling():
        yield
        return
    token = _may_wait.set(True)
    try:
        yield
    finally:
        _may_wait.reset(token)


def can_read(x: Tensor) -> bool:
    """Return whether code may branch on the values of `x`.

    It may not while it is compiled, traced, captured or run under `torch.func`. Otherwise it may
    on the CPU, and on a GPU inside `allow_waiting`.
    """
    if torch.compiler.is_compiling() or is_transformed() or torch.jit.is_tracing():
        return False
    return x.is_cpu or (_may_wait.get() and not (x.is_meta or devices.is_capturing(x.device)))


def read_flags(*flags: Tensor) -> list[bool]:
    """Return whether each flag is set, with one wait for all. Unreadable flags count as set."""
    if not can_read(flags[0]):
        return [True] * len(flags)
    return torch.stack([flag.any() for flag in flags]).tolist()


def read_flag(flag: Tensor) -> bool:
    """Do the same for a single flag."""
    return not can_read(flag) or bool(flag.any())
