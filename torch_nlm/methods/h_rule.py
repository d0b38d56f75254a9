"""A user's rule for h. Pickles name this module, so the class stays here."""

import json
import math
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path

_FORMAT, _VERSION = "torch_nlm.HRule", 1


@dataclass(frozen=True)
class HRule:
    """The rule ``h = slope * sigma + intercept``, to pass as a module's `h`.

    The intercept is in the units of the images that the rule was fitted on. A negative h counts
    as zero.

    Examples:
        >>> HRule(slope=0.5, intercept=4.0)(20.0)
        14.0
    """

    slope: float
    intercept: float = 0.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            is_number = isinstance(value, (int, float)) and not isinstance(value, bool)
            if not is_number or not math.isfinite(value):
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
