"""The launch of a formula. Its steps are compiled in, and its sizes and strides are arguments."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..formula import AXES, Formula, Step
from .launch import MOST_INT, Launch, TooLarge, ceil_div, launch_of
from .skipping import wanted

_THREADS = 128
_REMEMBERED = 2048
# Every GPU takes 4 KB of arguments.
_MOST_WORDS = 1000


def evaluate(formula: Formula, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> list[Launch]:
    launch, spans = _template(formula, len(inputs), inputs[0].dtype)
    operands = enumerate(zip((*inputs, *outputs), spans, strict=True))
    flat = {f"operand{o}": tensor.as_strided((span,), (1,)) for o, (tensor, span) in operands}
    return [launch._replace(arguments={**launch.arguments, **flat, "wanted": wanted.get()})]


@functools.lru_cache(_REMEMBERED)
def _template(formula: Formula, inputs: int, dtype: torch.dtype) -> tuple[Launch, list[int]]:
    """With stand-ins for the operands; and how many values each spans."""
    spans = [
        1 + max(offsets) + sum((n - 1) * s for n, s in zip(formula.size, strides, strict=True))
        for offsets, strides in zip(formula.offsets, formula.strides, strict=True)
    ]
    offsets = [formula.offsets[s.operand][s.row] for s in formula.steps if _is_access(s)]
    if max(spans) > MOST_INT or len(offsets) + (AXES + 2) * len(spans) > _MOST_WORDS:
        raise TooLarge
    count = math.prod(formula.size)
    sizes = {
        "count": count,
        "size": list(formula.size),
        "strides": [stride for strides in formula.strides for stride in strides],
        "offsets": offsets,
        "wanted": None,
    }
    stand_in = torch.empty(1, dtype=dtype, device="meta")
    names = [f"operand{o}" for o in range(len(spans))]
    launch = launch_of(
        "formula",
        {"kAxes": AXES, "kOperands": len(spans), "NLM_STEPS": _source(formula.steps)},
        sizes | dict.fromkeys(names[:inputs], stand_in),
        dict.fromkeys(names[inputs:], stand_in),
        blocks=ceil_div(count, _THREADS),
        threads=_THREADS,
    )
    return launch, spans


def _is_access(step: Step) -> bool:
    return step.operation in ("load", "store")


def _source(steps: Sequence[Step]) -> str:
    statements, accesses = [], 0
    for place, step in enumerate(steps):
        inputs = ", ".join(f"v{each}" for each in step.inputs)
        element = f"a.operand{step.operand}[at[{step.operand}] + a.offsets[{accesses}]]"
        accesses += _is_access(step)
        if step.operation == "store":
            statements.append(f"{element} = {inputs};")
            continue
        given = {"load": element, "number": f"T({step.number!r})"}
        value = given.get(step.operation, f"operation::{step.operation}({inputs})")
        statements.append(f"const T v{place} = {value};")
    return " ".join(statements)
