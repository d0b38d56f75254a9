"""Stand-ins for tensors, which record the arithmetic that is done on them."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from ..backends.formula import Step

_METHODS = (
    *("abs", "sqrt", "square", "exp", "log", "sigmoid", "lerp"),
    *("minimum", "maximum", "clamp", "clamp_min", "clamp_max", "to", "detach"),
)


def _binary(operation: str, *, swapped: bool = False) -> Callable[[Any, Any], "Value"]:
    return lambda a, b: Value(operation, b, a) if swapped else Value(operation, a, b)


def _unary(operation: str) -> Callable[[Any], "Value"]:
    return lambda a: Value(operation, a)


class Value:
    """Stands for one element, with the few of a tensor's methods that formulas need. True is 1."""

    dtype = None

    def __init__(self, operation: str, *inputs: "Value | float", **details: Any) -> None:
        self.step = Step(operation, **details)
        self.inputs: list[Value] = []
        for each in inputs:
            if not isinstance(each, (Value, int, float)):
                raise _refusal("a tensor that isn't one of its arguments, or None")
            self.inputs += [
                each if isinstance(each, Value) else Value("number", number=float(each))
            ]

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = __and__ = _binary("multiply")
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", swapped=True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", swapped=True)
    __lt__, __gt__ = _binary("less"), _binary("less", swapped=True)
    __le__, __ge__ = _binary("at_most"), _binary("at_most", swapped=True)
    __eq__ = _binary("equal")  # type: ignore[assignment]
    __hash__ = None  # type: ignore[assignment]
    maximum = clamp_min = __or__ = _binary("maximum")
    minimum = clamp_max = _binary("minimum")
    abs, sqrt, exp, log = _unary("absolute"), _unary("root"), _unary("exp"), _unary("log")

    def __bool__(self) -> bool:
        raise TypeError("a pointwise function can't branch on its values; use torch.where")

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("_") else _refusal(f".{name}")

    def __pow__(self, _: Any) -> NoReturn:
        raise _refusal("**")

    def __ne__(self, _: Any) -> NoReturn:
        raise _refusal("!=")

    def __getitem__(self, _: Any) -> NoReturn:
        raise _refusal("indexing")

    def __neg__(self) -> "Value":
        return self * -1

    def __invert__(self) -> "Value":
        return 1 - self

    def to(self, dtype: None) -> "Value":
        return self

    def detach(self) -> "Value":
        return self

    def square(self) -> "Value":
        return self * self

    def sigmoid(self) -> "Value":
        return 1 / (1 + (self * -1).exp())

    def clamp(self, least: "Value | float", most: "Value | float") -> "Value":
        return self.maximum(least).minimum(most)

    def lerp(self, end: "Value", weight: "Value") -> "Value":
        """This is exact at both ends, as torch's is."""
        span = end - self
        return Value("select", weight < 0.5, self + weight * span, end - (1 - weight) * span)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, arguments: Sequence[Any], keywords: Any = None
    ) -> "Value":
        if function.__name__ == "where" and not keywords:
            return Value("select", *arguments)
        if function.__name__ not in _METHODS or keywords:
            raise _refusal(f"torch.{function.__name__}" + " with keywords" * bool(keywords))
        return getattr(cls, function.__name__)(*arguments)


def _refusal(what: str) -> TypeError:
    return TypeError(
        f"a pointwise function can't use {what}. It may use + - * / & | ~, comparisons but !=, "
        f"numbers, torch.where, and with positional arguments {', '.join(_METHODS)}"
    )


def steps_of(stores: Sequence[Value]) -> tuple[Step, ...]:
    """List all the steps that the stores need, in order. A step that occurs twice is taken once."""
    places: dict[Step, int] = {}
    seen: dict[int, int] = {}

    waiting = list(reversed(stores))
    while waiting:
        value = waiting[-1]
        if missing := [each for each in value.inputs if id(each) not in seen]:
            waiting.append(missing[0])
            continue
        step = waiting.pop().step._replace(inputs=tuple(seen[id(each)] for each in value.inputs))
        seen[id(value)] = places.setdefault(step, len(places))
    return tuple(places)
