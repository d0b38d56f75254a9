"""Which of a fit's stages have work to do. The host has to know that without waiting for a GPU."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import ops
from ..core import checks

FIELD = "is_active"


class _Seen(NamedTuple):
    """`version` is torch's count of the writes to the tensor."""

    version: int
    is_any: bool
    is_all: bool


class Switches:
    """Each stage's `is_active`, as it was when the fit was made, loaded or moved."""

    def __init__(self, record: nn.Module) -> None:
        named = ((*name.rpartition("."), each) for name, each in record.named_buffers())
        self.__setstate__({"tensors": {stage: x for stage, _, field, x in named if field == FIELD}})

    def __getstate__(self) -> dict[str, Any]:
        return {"tensors": self._tensors}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._tensors: dict[str, Tensor] = state["tensors"]
        self._seen = {
            id(each): _Seen(each._version, bool(each.any()), bool(each.all()))
            for each in self._tensors.values()
            if not (each.is_meta or each.is_inference())
        }

    def simplified(self, switch: Tensor) -> Tensor | None:
        """None if it is on for all, and on the host if it is off for all. One that has been
        written to since it was seen, or that stands in for a buffer, is left as it is."""
        if ops.is_traced():
            return switch
        if checks.can_read(switch):
            return None if switch.all() else switch
        seen = self._seen.get(id(switch))
        if seen is None or seen.version != switch._version or seen.is_any != seen.is_all:
            return switch
        return None if seen.is_all else torch.zeros(switch.shape, dtype=torch.bool, device="cpu")

    def idle(self) -> set[str]:
        """The stages' names, for an exporter, which puts stand-ins without values in the buffers'
        places. They are read in another thread, to which its tracing doesn't extend."""
        with ThreadPoolExecutor(1) as thread:
            found = thread.map(lambda each: bool(each.any()), self._tensors.values())
        return {stage for stage, is_on in zip(self._tensors, found, strict=True) if not is_on}
