"""The launch of a formula. Its steps are compiled in, and its sizes and strides are arguments."""

import functools
import math
import re
from collections.abc import Sequence

import torch
from torch import Tensor

from ..formula import AXES, Formula, Step
from .launch import MOST_INT, Launch, TooLarge, ceil_div, launch_of

_THREADS = 128
# With few loads for each element, a thread takes several elements, which keeps the memory busy.
_FEW_ACCESSES, _ITEMS = 8, 4
_CACHE_SIZE = 2048
# Every GPU takes 4 KB of arguments.
_MOST_WORDS = 1000


def evaluate(formula: Formula, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> list[Launch]:
    return [_template(formula, len(inputs), inputs[0].dtype).on((*inputs, *outputs))]


@functools.lru_cache(_CACHE_SIZE)
def _template(formula: Formula, inputs: int, dtype: torch.dtype) -> Launch:
    """Plan the launch with stand-ins for the operands."""
    spans = [
        1 + max(offsets) + sum((n - 1) * s for n, s in zip(formula.size, strides, strict=True))
        for offsets, strides in zip(formula.offsets, formula.strides, strict=True)
    ]
    offsets = [formula.offsets[s.operand][s.row] for s in formula.steps if _is_access(s)]
    if max(spans) > MOST_INT or len(offsets) + (AXES + 2) * len(spans) > _MOST_WORDS:
        raise TooLarge
    count, items = math.prod(formula.size), _ITEMS if len(offsets) <= _FEW_ACCESSES else 1
    sizes = {
        "count": count,
        "size": list(formula.size),
        "strides": [stride for strides in formula.strides for stride in strides],
        "offsets": offsets,
    }
    stand_in = torch.empty(1, dtype=dtype, device="meta")
    names = [f"operand{o}" for o in range(len(spans))]
    launch = launch_of(
        "formula",
        {
            "kAxes": AXES,
            "kItems": items,
            "kOperands": len(spans),
            "NLM_STEPS": _source(formula.steps),
        },
        sizes | dict.fromkeys(names[:inputs], stand_in),
        dict.fromkeys(names[inputs:], stand_in),
        blocks=ceil_div(count, items * _THREADS),
        threads=_THREADS,
    )
    label = re.sub("[^A-Za-z0-9]+", "_", formula.name).strip("_")
    return launch._replace(kernel=launch.kernel._replace(label=label))


def _is_access(step: Step) -> bool:
    return step.operation in ("load", "store")


def _source(steps: Sequence[Step]) -> str:
    """Return the steps as C++ statements."""
    accesses = [place for place, step in enumerate(steps) if _is_access(step)]

    def statement(place: int, inputs: Sequence[int]) -> str:
        step, values = steps[place], ", ".join(f"v{each}" for each in inputs)
        if step.operation == "number":
            # C++ has no literal for infinity, and NVRTC has no header that names it.
            number = repr(step.number).replace("inf", "1 * -operation::log(T(0))")
            return f"const T v{place} = T({number});"
        if not _is_access(step):
            return f"const T v{place} = operation::{step.operation}({values});"
        element = (
            f"a.operand{step.operand}[at[{step.operand}] + a.offsets[{accesses.index(place)}]]"
        )
        if inputs:
            return f"if (is_stored) {element} = {values};"
        return f"const T v{place} = __ldg(&{element});"

    return " ".join(statement(place, step.inputs) for place, step in enumerate(steps))
