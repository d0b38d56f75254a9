"""Letting a GPU skip work that the data shows to be needless, with no wait for it."""

import contextlib

import torch
from torch import Tensor

from ..backends.cuda import skipping
from .modes import is_traced


def only_if_any(need: Tensor | None, dtype: torch.dtype) -> contextlib.AbstractContextManager[None]:
    """If no `need` is above zero, the ops inside may give any values, and have no derivative.
    They work in this type. None is a need."""
    if need is None or need.is_cpu or is_traced():
        return contextlib.nullcontext()
    return skipping.only_if(need.amax().to(dtype))
