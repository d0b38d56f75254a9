"""Arithmetic that is the same for every element, as steps that a kernel runs in one pass."""

from dataclasses import dataclass
from typing import NamedTuple

AXES = 5
# In the order of `nlm_operation` in csrc/nlm.h, which defines them.
OPERATIONS = (
    "load",
    "store",
    "number",
    "add",
    "subtract",
    "multiply",
    "divide",
    "maximum",
    "minimum",
    "less",
    "at_most",
    "equal",
    "select",
    "absolute",
    "root",
    "exp",
    "log",
)


class Step(NamedTuple):
    """`inputs` are earlier steps. A load or a store names one of an operand's rows."""

    operation: str
    inputs: tuple[int, ...] = ()
    operand: int = 0
    row: int = 0
    number: float = 0.0


@dataclass(frozen=True, eq=False)
class Formula:
    """Steps, and where their operands lie. Backends keep what they make of one by its identity.

    Attributes:
        name: The module and the name of the function that was traced, for profilers.
        size: Of the AXES that the steps are repeated over.
        strides: Per operand, along those axes. The outputs come last.
        offsets: Per operand, where each of its rows starts.
    """

    name: str
    steps: tuple[Step, ...]
    size: tuple[int, ...]
    strides: tuple[tuple[int, ...], ...]
    offsets: tuple[tuple[int, ...], ...]
