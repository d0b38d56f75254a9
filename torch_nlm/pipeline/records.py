"""A record as nested dicts of tensors, and back."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..noise.estimate import NoiseEstimate
from . import chain
from .stage import NOISE, Record, tensors_of

Tree = dict[str, Any]


def as_tree(record: Record) -> Tree:
    return {
        name: as_tree(part) if isinstance(part, dict) else tensors_of(part)
        for name, part in record.items()
    }


def from_tree(tree: Tree, change: Callable[[str, Tensor], Tensor | None]) -> Record:
    """With `change` made to every tensor, which is told the field's name."""
    record = {}
    for name, part in tree.items():
        kind: Any = NoiseEstimate if name == NOISE else chain.STAGES.get(name)
        if kind is None:
            record[name] = from_tree(part, change)
        else:
            record[name] = kind(**{key: change(key, tensor) for key, tensor in part.items()})
    return record
