"""Rules that give h from sigma. tools/fit_defaults.py fits the shipped ones."""

import json
import math
from dataclasses import asdict, dataclass
from itertools import pairwise
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor

_DEFAULTS = json.loads((Path(__file__).parent.parent / "defaults.json").read_text(encoding="utf-8"))

# Tasdizen's Table I, for 7x7 patches on a 0-255 scale: dimension, slope, intercept.
TASDIZEN_TABLE = ((6, 2.84, 13.81), (10, 3.15, 22.55), (20, 3.90, 29.31), (49, 5.43, 29.17))
PND_TABLES = {7: TASDIZEN_TABLE, **{int(side): rows for side, rows in _DEFAULTS["pnd"].items()}}

_FORMAT, _VERSION = "torch_nlm.HRule", 1


@dataclass(frozen=True)
class HRule:
    """The rule ``h = slope * sigma + intercept``, to pass as a module's `h`.

    The intercept is in the units of the images that the rule was fitted on. A negative h counts
    as zero.

    Example:
        >>> HRule(slope=0.5, intercept=4.0)(20.0)
        14.0
    """

    slope: float
    intercept: float = 0.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if (
                isinstance(value, bool)
                or not isinstance(value, (int, float))
                or not math.isfinite(value)
            ):
                raise ValueError(f"{name} must be a finite number, got {value!r}")

    def __call__(self, sigma: float) -> float:
        return max(self.slope * sigma + self.intercept, 0.0)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the rule as JSON."""
        record = {"format": _FORMAT, "version": _VERSION, **asdict(self)}
        Path(path).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "HRule":
        """Read a rule that `save` wrote."""
        try:
            record = json.loads(Path(path).read_bytes())
            if not isinstance(record, dict) or record.get("format") != _FORMAT:
                raise ValueError(f'expected a JSON object with "format": "{_FORMAT}"')
            if record.get("version") != _VERSION:
                raise ValueError(f"expected version {_VERSION}, got {record.get('version')!r}")
            return cls(record["slope"], record["intercept"])
        except (KeyError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} does not hold a rule for h: {cause}") from None


def _log(x: Tensor | float, least: float, most: float) -> Tensor | float:
    if isinstance(x, Tensor):
        return x.clamp(least, most).log()
    return math.log(min(max(x, least), most))


def strength_terms(
    dimension: Tensor | float, length: float, window: int, aggregate: int, channels: int
) -> list[Tensor | float]:
    """What the logarithm of the best h / sigma is modelled as linear in."""
    d, w = _log(dimension, 3, 243), _log(window, 9, 1331)
    reduction = _log(length / dimension, 1, 32)
    return [1.0, d, d * d, w, reduction, _log(aggregate, 1, 49), _log(channels, 1, 3)]


def default_strength(family: str, terms: list[Tensor | float]) -> Tensor | float:
    """A good h / sigma for a family of centre weights, from `strength_terms`."""
    weights = _DEFAULTS["strength"][family]
    total = sum([weight * term for weight, term in zip(weights, terms, strict=True)])
    return total.exp() if isinstance(total, Tensor) else math.exp(total)


def fitted_strength(name: str) -> float:
    """The h / sigma of a method with one setting."""
    return float(_DEFAULTS["single"][name])


def fitted_weights(name: str) -> list[list[float]]:
    """The weights of a quality level's members, per class of structure."""
    return list(_DEFAULTS["levels"][name])


def pnd_h(side: int, dimension: Tensor, sigma: Tensor, white: Tensor) -> Tensor:
    """Tasdizen's 6, interpolated in the dimension, in our notation. `white` is 255 on his scale."""
    table = PND_TABLES[side]
    d = dimension.clamp(table[0][0], table[-1][0])
    slope, intercept = (torch.full_like(d, value) for value in table[0][1:])
    for (d0, m0, c0), (d1, m1, c1) in pairwise(table):
        part = ((d - d0) / (d1 - d0)).clamp(0, 1)
        slope, intercept = slope + part * (m1 - m0), intercept + part * (c1 - c0)
    return (slope * sigma + intercept * white / 255).clamp_min(0) / d.sqrt()
