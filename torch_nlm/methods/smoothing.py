"""Where h comes from: the user, a rule in sigma, or a default that was fitted."""

import math
from typing import TypeVar

from torch import Tensor
from torch.nn import Parameter

from ..core import checks
from ..core.batch import ImageBatch
from ..core.checks import Level
from ..core.defaults import FITTED
from .h_rule import HRule

Smoothing = Level | HRule | None
_Level = TypeVar("_Level", bound=Smoothing)

# In units of the image's peak. Below it the gradient of 1 / h^2 would overflow.
SMALLEST_H = 1e-12


def check(h: Smoothing, strength: Level | None) -> None:
    if h is not None and strength is not None:
        raise ValueError(f"give either h or strength, not both; got h={h} and strength={strength}")
    for name, value in (("h", h), ("strength", strength)):
        # A level may be pushed below zero while it is learnt; only its size counts.
        is_learnt = isinstance(value, Tensor) and (
            value.requires_grad or isinstance(value, Parameter)
        )
        if value is not None and not is_learnt and not (name == "h" and isinstance(value, HRule)):
            checks.level(name, value)


def size_of(level: _Level) -> _Level:
    """Of a module's own h or strength, which a state_dict may have set to a learnt value."""
    return level.abs() if isinstance(level, Tensor) else level  # type: ignore[return-value]


def given_h(batch: ImageBatch, h: Smoothing, strength: Level | None) -> Tensor | None:
    """h in the batch's units, if the user has fixed it in one of the three ways."""
    if isinstance(h, HRule):
        return (h.slope * batch.sigma + h.intercept / batch.unit).clamp_min(0)
    if h is not None:
        return batch.level("h", size_of(h))
    if strength is None:
        return None
    if isinstance(strength, Tensor):
        return batch.level("strength", strength.abs()) * batch.unit * batch.sigma
    return strength * batch.sigma


def strength_terms(
    dimension: Tensor | float, length: float, window: int, aggregate: int, channels: int
) -> list[Tensor | float]:
    """What the logarithm of the best h / sigma is modelled as linear in. Each is held to the range
    that the fit saw."""
    log_dimension = _log(dimension, 3, 243)
    return [
        1.0,
        log_dimension,
        log_dimension * log_dimension,
        _log(window, 9, 1331),
        _log(length / dimension, 1, 32),
        _log(aggregate, 1, 49),
        _log(channels, 1, 3),
    ]


def default_strength(family: str, terms: list[Tensor | float]) -> Tensor | float:
    """A good h / sigma for a family of centre weights, from `strength_terms`."""
    weights = FITTED["strength"][family]
    total = sum([weight * term for weight, term in zip(weights, terms, strict=True)])
    return total.exp() if isinstance(total, Tensor) else math.exp(total)


def _log(x: Tensor | float, least: float, most: float) -> Tensor | float:
    if isinstance(x, Tensor):
        return x.clamp(least, most).log()
    return math.log(min(max(x, least), most))
