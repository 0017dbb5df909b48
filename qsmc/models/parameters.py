"""A model's parameters: their defaults and the values that they may take."""

from dataclasses import dataclass
from typing import Any

from qsmc.errors import InputError
from qsmc.models.expressions import quoted
from qsmc.models.fields import finite, table, whole
from qsmc.models.operations import Tree, compute
from qsmc.models.scope import Scope


@dataclass(frozen=True)
class Parameter:
    """One entry of `[parameters]`."""

    name: str
    default: Tree | None
    """An expression of the other parameters, or None where the user must give a value."""
    written: int | float | str | None
    """The default as the file has it."""
    least: float | None = None
    most: float | None = None
    step: int | None = None
    """1 for a whole number and 2 for an even one."""

    def checked(self, given: Any) -> int | float:
        """The value, or an error that says which values are right."""
        value = number(given, self.name)
        rounded = whole(value) if self.step else value
        if (
            rounded is None
            or (self.step and rounded % self.step)
            or (self.least is not None and rounded < self.least)
            or (self.most is not None and rounded > self.most)
        ):
            raise InputError(f"{self.name} must be {self._range()}, not {value}")
        return rounded

    def _range(self) -> str:
        kind = {None: "a number", 1: "a whole number", 2: "an even number"}[self.step]
        if self.least is not None and self.most is not None:
            return f"{kind} from {self.least:g} to {self.most:g}"
        if self.least is not None:
            return f"{kind} of at least {self.least:g}"
        return kind if self.most is None else f"{kind} of at most {self.most:g}"


def read_parameter(name: str, entry: Any, scope: Scope) -> Parameter:
    """From `name = default` or `name = { default, min, max, whole, even }`."""
    if not isinstance(entry, dict):
        entry = {"default": entry}
    table(entry, name, ("default", "min", "max", "whole", "even"))
    for flag in ("whole", "even"):
        if not isinstance(entry.get(flag, False), bool):
            raise InputError(f"{flag} must be true or false")
    written = entry.get("default")
    least, most = (finite(entry[key], key) if key in entry else None for key in ("min", "max"))
    step = 2 if entry.get("even") else 1 if entry.get("whole") else None
    default = None if written is None else scope.read_constant(written)
    return Parameter(name, default, written, least, most, step)


def number(given: Any, what: str) -> int | float:
    """A finite number from a number, or from text such as `1e3` or `1/140`."""
    if not isinstance(given, str):
        return finite(given, what)
    for read in (int, float, _arithmetic):
        try:
            value = read(given)
        except ValueError:
            continue
        return finite(value, what)
    raise InputError(f"{what} must be a number, not {quoted(given)}")


def _arithmetic(text: str) -> float:
    return float(compute(Scope((), (), {}).read(text), {}))
