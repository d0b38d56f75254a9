"""A call of `NLM`, which `torch.jit.trace` records as one operator.

A trace of the steps themselves would hold the branches that its example took, such as having no
NaN. The operator makes the whole call anew for each input. Saved traces hold its schema and its
JSON, so neither may change.
"""

import json
from dataclasses import asdict, fields
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..core import checks
from ..core.checks import Level
from ..noise import white
from .call import denoise_with
from .center_weights import JamesStein
from .h_rule import HRule
from .nlm_settings import NLMSettings

# The arguments that may be tensors, in the operator's order.
_OPERANDS = ("sigma", "mask", "h", "strength", "basis", "guide")


def denoise_windowed(
    settings: NLMSettings, x: Tensor, sigma: Level | None, mask: Tensor | None, dims: int
) -> Tensor:
    if _is_under_dispatch_mode() and not callable(settings.guide):
        return _as_one_operator(settings, x, sigma, mask, dims)
    estimator = white.one_per_image if settings.needs_sigma else None
    # torch 2.10 can't compile a call of the dataclass itself.
    return denoise_with(settings.__call__, x, sigma, mask, dims, estimator)


def _is_under_dispatch_mode() -> bool:
    return torch.jit.is_tracing() and not torch.onnx.is_in_onnx_export()


def _as_one_operator(
    settings: NLMSettings, x: Tensor, sigma: Level | None, mask: Tensor | None, dims: int
) -> Tensor:
    checks.tensor("x", x)
    given = {field.name: getattr(settings, field.name) for field in fields(settings)}
    given |= {"sigma": sigma, "mask": mask, "dims": dims}
    operands = [given.pop(name) if isinstance(given[name], Tensor) else None for name in _OPERANDS]
    return _operator(x, *operands, json.dumps(given, default=_as_json))


def _as_json(value: Any) -> Any:
    return asdict(value) if isinstance(value, (HRule, JamesStein)) else float(value)


def _run_operator(x: Tensor, *arguments: Any) -> Tensor:
    *operands, text = arguments
    given = json.loads(text, object_hook=_with_tuples)
    given |= {name: t for name, t in zip(_OPERANDS, operands, strict=True) if t is not None}
    for name, kind in (("h", HRule), ("center", JamesStein)):
        if isinstance(given[name], dict):
            given[name] = kind(**given[name])
    sigma, mask, dims = given.pop("sigma"), given.pop("mask"), given.pop("dims")
    return denoise_windowed(NLMSettings(**given), x, sigma, mask, dims)


def _with_tuples(found: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in found.items()}


_SCHEMA = ", ".join(["Tensor x", *(f"Tensor? {name}" for name in _OPERANDS), "str settings"])
_operator = ops.composite(f"windowed_call({_SCHEMA}) -> Tensor", _run_operator)
