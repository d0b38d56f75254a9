"""Formulas and fused steps have no form of their own here: their callers hold the tensor code."""

from typing import Any


def declined(*_: Any, **__: Any) -> bool:
    return False
