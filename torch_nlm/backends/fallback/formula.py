"""A formula has no form of its own here: the function that it was traced from is torch code."""

from collections.abc import Sequence

from torch import Tensor

from ..formula import Formula


def evaluate(formula: Formula, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> bool:
    return False
